"""The equations of one step: their assembly, and their solution by PETSc."""

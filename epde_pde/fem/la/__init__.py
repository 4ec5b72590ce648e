"""Linear algebra on PETSc: options, default solvers, scaling and null spaces."""

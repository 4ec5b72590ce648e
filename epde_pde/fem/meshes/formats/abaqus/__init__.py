"""Abaqus's .inp. meshio's reader knows few element types, and no parts or surfaces."""

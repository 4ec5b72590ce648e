"""The problem as the user states it: Dt, the residual, and initial, boundary and moving data."""

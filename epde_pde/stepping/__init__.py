"""Time stepping of the lifted system, shared by the ODE and PDE solvers."""

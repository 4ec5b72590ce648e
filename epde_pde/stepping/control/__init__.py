"""The choice of steps: along a grid, or from the error."""

"""The loops that take steps: on a given grid, or as the error allows."""

"""The equations of one step, linear or not: their assembly and their solution."""

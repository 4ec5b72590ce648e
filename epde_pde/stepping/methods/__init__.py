"""Implicit methods on the lifted system. Each takes a step and estimates its error."""

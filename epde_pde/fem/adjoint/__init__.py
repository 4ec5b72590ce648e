"""Gradients of a misfit, by the adjoint of the steps. docs/method.md has the equations."""

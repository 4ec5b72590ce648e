"""Derivatives and integrals of given data: samples, or a function of time."""

"""Meshes in; series, probes and checkpoints out."""

"""Fractional operators, and the θ-rules that turn their memory into local equations."""

"""Fractional equations without a mesh."""

"""The part of a gradient that needs no mesh: the steps, replayed and transposed."""

"""The memory of a run: the modes of each term, and the few vectors that span them."""

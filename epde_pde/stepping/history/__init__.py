"""The modes of a term under BDF, and the few vectors that span them."""

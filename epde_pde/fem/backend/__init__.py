"""What the rest needs of MPI, of DOLFINx's spaces and of the operating system."""

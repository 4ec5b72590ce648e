"""From a mesh file to a distributed DOLFINx mesh, with its groups."""

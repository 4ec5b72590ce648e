"""One reader for each kind of mesh file. Each returns a `Content`."""

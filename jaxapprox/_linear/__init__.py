"""Hat functions on simplicial meshes."""

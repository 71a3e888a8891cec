"""Cubic Hermite elements on simplicial meshes."""

"""Choosing the mesh: hierarchies and simplification. The loops run on the host, in NumPy."""

"""Grids and meshes, with point location and quadrature."""

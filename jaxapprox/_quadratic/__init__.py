"""Quadratic C¹ splines on the type-2 triangulation, after Sorokina and Zeilfelder."""

"""Differentiable approximation on meshes, scattered data and grids, in JAX."""

from jaxapprox._core.approximant import Approximant
from jaxapprox._core.outside import Fill
from jaxapprox._domains.grid import Grid
from jaxapprox._domains.quadrature import simplex_quadrature
from jaxapprox._quadratic.spline import QuadraticSpline, quadratic_spline

__all__ = [
    "Approximant",
    "Fill",
    "Grid",
    "QuadraticSpline",
    "quadratic_spline",
    "simplex_quadrature",
]

"""Differentiable approximation on meshes, scattered data and grids, in JAX."""

from jaxapprox._core.approximant import Approximant
from jaxapprox._core.outside import Fill
from jaxapprox._domains.grid import Grid
from jaxapprox._domains.quadrature import simplex_quadrature
from jaxapprox._learning.constraints import positive, simplex
from jaxapprox._learning.loop import Result
from jaxapprox._learning.tune import tune
from jaxapprox._quadratic.spline import QuadraticSpline, quadratic_spline

__all__ = [
    "Approximant",
    "Fill",
    "Grid",
    "QuadraticSpline",
    "Result",
    "positive",
    "quadratic_spline",
    "simplex",
    "simplex_quadrature",
    "tune",
]

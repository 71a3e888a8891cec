"""Differentiable approximation on meshes, scattered data and grids, in JAX."""

from jaxapprox import kernels, operators, theory
from jaxapprox._core.approximant import Approximant
from jaxapprox._core.outside import Fill
from jaxapprox._domains.grid import Grid
from jaxapprox._domains.quadrature import simplex_quadrature
from jaxapprox._learning.constraints import positive, simplex
from jaxapprox._learning.loop import Result
from jaxapprox._learning.tune import tune
from jaxapprox._quadratic.spline import QuadraticSpline, quadratic_spline
from jaxapprox._quasi.approximant import QuasiInterpolant
from jaxapprox._quasi.quasi_interpolate import quasi_interpolate

__all__ = [
    "Approximant",
    "Fill",
    "Grid",
    "QuadraticSpline",
    "QuasiInterpolant",
    "Result",
    "kernels",
    "operators",
    "positive",
    "quadratic_spline",
    "quasi_interpolate",
    "simplex",
    "simplex_quadrature",
    "theory",
    "tune",
]

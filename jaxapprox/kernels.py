"""Generating functions for `quasi_interpolate`."""

from jaxapprox._quasi.anisotropic import Anisotropic
from jaxapprox._quasi.bspline import BSpline
from jaxapprox._quasi.custom import Custom
from jaxapprox._quasi.gaussians import Gaussian, GaussianCosine
from jaxapprox._quasi.kernel import Kernel
from jaxapprox._quasi.sech import Sech
from jaxapprox._quasi.sincs import ApproximateSinc, Sinc

__all__ = [
    "Anisotropic",
    "ApproximateSinc",
    "BSpline",
    "Custom",
    "Gaussian",
    "GaussianCosine",
    "Kernel",
    "Sech",
    "Sinc",
]

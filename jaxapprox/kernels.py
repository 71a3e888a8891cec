"""Generating functions for `quasi_interpolate`."""

from jaxapprox._quasi.gaussians import Gaussian, GaussianCosine
from jaxapprox._quasi.kernel import Kernel

__all__ = ["Gaussian", "GaussianCosine", "Kernel"]

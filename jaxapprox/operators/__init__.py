"""Integral operators of Gaussian quasi-interpolants.

Each is applied exactly to the sum of kernels, so its only error is that of the quasi-interpolant.
"""

from jaxapprox.operators._evolution import heat, wave
from jaxapprox.operators._field import Field
from jaxapprox.operators._helmholtz import helmholtz
from jaxapprox.operators._hilbert import hilbert
from jaxapprox.operators._potentials import newton, yukawa

__all__ = ["Field", "heat", "helmholtz", "hilbert", "newton", "wave", "yukawa"]

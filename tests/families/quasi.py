import jaxapprox as jx
from tests.families import Family


def _builder(kernel, **options):
    def build(f, grid, dtype, outside):
        samples = jx.quasi_interpolate(f, grid, kernel, **options).coefficients.astype(dtype)
        return jx.quasi_interpolate(samples, grid, kernel, outside=outside, **options)

    return build


FAMILIES = [Family("gaussian", _builder(jx.kernels.Gaussian(), D=4.0, tol=1e-15), tolerance=1e-11)]

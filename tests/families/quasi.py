import jax

import jaxapprox as jx
from tests.families import Family


def _builder(kernel, **options):
    def build(f, grid, dtype, outside):
        samples = jax.vmap(jax.vmap(f))(grid.points).astype(dtype)
        return jx.quasi_interpolate(samples, grid, kernel, outside=outside, **options)

    return build


FAMILIES = [
    Family("gaussian", _builder(jx.kernels.Gaussian(), D=3.2, max_D=3.2), tolerance=1e-10),
    Family("bspline", _builder(jx.kernels.BSpline(3, prefilter=True))),
]

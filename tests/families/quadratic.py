import jax

import jaxapprox as jx
from tests.families import Family


def _build(f, grid, dtype, outside):
    samples = jax.vmap(jax.vmap(f))(grid.points).astype(dtype)
    return jx.quadratic_spline(samples, grid, outside=outside)


FAMILIES = [Family("quadratic", _build)]

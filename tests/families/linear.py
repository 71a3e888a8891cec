import jaxapprox as jx
from tests.families import Family


def _build(f, grid, dtype, outside):
    return jx.interpolate(f, jx.Mesh.from_grid(grid, dtype=dtype), outside=outside)


FAMILIES = [Family("linear", _build)]

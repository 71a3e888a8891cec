import jaxapprox as jx
from tests.families import Family


def _build(f, grid, dtype, outside):
    return jx.hermite(f, jx.Mesh.from_grid(grid, dtype=dtype), outside=outside)


FAMILIES = [Family("hermite", _build)]

"""The families on meshes against numba-celltree, SciPy and scikit-fem."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import interpolate, sparse, spatial

import jaxapprox as jx
from experiments.benchmark.work import Contest, Side, Work, evaluation
from experiments.functions import franke
from jaxapprox._core.checks import import_extra


def _smooth(x: np.ndarray) -> np.ndarray:
    return franke(x) + np.sin(x[..., 2:]).sum(axis=-1)


def _celltree(sites: np.ndarray, values: np.ndarray) -> Callable[..., Any]:
    cells = spatial.Delaunay(sites).simplices
    tree = import_extra("numba_celltree", "benchmark").CellTree2d(sites, cells, -1)
    corner_values = values[cells]

    def linear(x: np.ndarray) -> np.ndarray:
        cell, weights = tree.compute_barycentric_weights(x)
        return np.where(cell < 0, np.nan, np.einsum("nk,nk->n", weights, corner_values[cell]))

    return linear


def _scattered(
    operator: Callable[..., Any],
    theirs: Callable[..., Any],
    d: int,
    raster: bool,
    dtype: Any,
    scale: float,
) -> Contest:
    rng = np.random.default_rng(0)
    counts = [max(500, round(n * scale)) for n in ((1e5, 1e6) if d == 2 else (2e4, 1e5))]
    sites, x = (rng.random((count, d)) for count in counts)
    if raster:
        x = np.asarray(jx.Grid(0, 1, (round(len(x) ** 0.5),) * 2).points).reshape(-1, 2)
    values = _smooth(sites)
    # The hull's slivers have large errors on both sides, and would hide any others.
    inner = (np.abs(x - 0.5) < 0.3).all(axis=1)

    def error(result: Any) -> float:
        return float(np.abs(np.asarray(result) - _smooth(x))[inner].max())

    def ours() -> Side:
        a = operator(values.astype(dtype), jx.Mesh.delaunay(sites.astype(dtype)))
        return Side(evaluation, (a, jnp.asarray(x, dtype)), error)

    def peer() -> Side:
        return Side(theirs(sites, values), (x,), error)

    tolerance = 100 * len(sites) ** (-2 / d)
    return Contest(ours, peer, tolerance, 1e-9 if operator is jx.interpolate else None)


def _on_square(scale: float) -> tuple[jx.Grid, Callable[[Any], float], float]:
    """A grid, the error of values at its nodes, and how large that may be."""
    grid = jx.Grid(0, 1, (max(33, round(501 * scale**0.5)),) * 2)
    truth = franke(np.asarray(grid.points)).ravel()
    return grid, lambda u: float(np.abs(np.asarray(u) - truth).max()), 20 * grid.step[0] ** 2


def _our_projection(grid: jx.Grid, dtype: Any, error: Callable[[Any], float]) -> Side:
    tol = 1e-10 if dtype == np.float64 else None
    project = jax.jit(lambda mesh: jx.project(franke, mesh, tol=tol).coefficients)
    return Side(project, (jx.Mesh.from_grid(grid, dtype=dtype),), error)


def _projection(dtype: Any, scale: float) -> Contest:
    grid, error, tolerance = _on_square(scale)

    def peer() -> Side:
        skfem = import_extra("skfem", "benchmark")

        def project(mesh: Any) -> np.ndarray:
            basis = skfem.Basis(mesh, skfem.ElementTriP1(), intorder=5)
            values = franke(np.moveaxis(np.asarray(basis.global_coordinates()), 0, -1))
            mass = skfem.BilinearForm(lambda u, v, _: u * v).assemble(basis)
            load = skfem.LinearForm(lambda v, _: values * v).assemble(basis)
            jacobi = sparse.diags_array(1 / mass.diagonal())
            return sparse.linalg.cg(mass, load, rtol=1e-10, M=jacobi)[0]

        mesh = jx.Mesh.from_grid(grid)
        arrays = (np.ascontiguousarray(np.asarray(a).T) for a in (mesh.vertices, mesh.cells))
        return Side(project, (skfem.MeshTri(*arrays),), error)

    return Contest(lambda: _our_projection(grid, dtype, error), peer, tolerance, agreement=1e-6)


def _orthogonal(dtype: Any, scale: float) -> Contest:
    grid, error, tolerance = _on_square(scale)

    def ours() -> Side:
        orthogonal = jax.jit(lambda mesh: jx.orthogonal(franke, mesh).coefficients)
        return Side(orthogonal, (jx.Mesh.from_grid(grid, dtype=dtype),), error)

    return Contest(ours, lambda: _our_projection(grid, dtype, error), tolerance)


WORKS = [
    Work(
        number=1,
        name="linear",
        description="Linear spline, Delaunay mesh of 1e5 random points, 1e6 random queries",
        peer="numba-celltree",
        target=6,
        goal=20,
        prepare=functools.partial(_scattered, jx.interpolate, _celltree, 2, False),
    ),
    Work(
        number=2,
        name="linear_raster",
        description="The same, queries in raster order",
        peer="SciPy LinearNDInterpolator",
        target=1.5,
        goal=5,
        prepare=functools.partial(
            _scattered, jx.interpolate, interpolate.LinearNDInterpolator, 2, True
        ),
    ),
    Work(
        number=3,
        name="clough_tocher",
        description="Clough–Tocher, the same mesh, raster order",
        peer="SciPy CloughTocher2DInterpolator",
        target=2,
        goal=6,
        prepare=functools.partial(
            _scattered, jx.hermite, interpolate.CloughTocher2DInterpolator, 2, True
        ),
    ),
    Work(
        number=8,
        name="project",
        description="L2 projection of a function, 501² vertices, residual 1e-10",
        peer="scikit-fem, SciPy CG",
        target=6,
        goal=20,
        prepare=_projection,
    ),
    Work(
        number=9,
        name="orthogonal",
        description="orthogonal on the same mesh",
        peer="our project",
        target=4,
        goal=10,
        prepare=_orthogonal,
    ),
    Work(
        number=10,
        name="linear_3d",
        description="Linear spline in 3-D, 2e4 random points, 1e5 random queries",
        peer="SciPy LinearNDInterpolator",
        target=5,
        goal=30,
        prepare=functools.partial(
            _scattered, jx.interpolate, interpolate.LinearNDInterpolator, 3, False
        ),
    ),
]

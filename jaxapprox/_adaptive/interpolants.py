"""The interpolants that turn samples into the function whose best approximation is sought."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial import KDTree

from jaxapprox._adaptive.fields import Compiled, Field, Raster
from jaxapprox._adaptive.problem import Problem
from jaxapprox._core.checks import default_float, to_device
from jaxapprox._core.functions import PointFunction
from jaxapprox._domains.mesh import Mesh
from jaxapprox._linear.spline import interpolate

INTERPOLANTS = ("linear", "multiquadric")

# Hardy's constant, over the radius of a stencil. More is more accurate, but worse conditioned.
_FLATNESS = 0.4


def field_of(problem: Problem, interpolant: str) -> Field:
    """The user's function, or else the named interpolant of the samples."""
    if problem.function is not None:
        return problem.function
    samples = problem.samples
    if problem.present is not None and interpolant == "linear":
        return Raster(samples, problem.present)
    points = samples.frame.physical(samples.sites.T)
    values = samples.channels.physical(samples.values).reshape(len(samples), -1)
    mesh = Mesh.delaunay(points) if problem.mesh is None else Mesh(points, problem.mesh.cells)
    function: Any
    if interpolant == "multiquadric":
        function = Multiquadric(mesh, values, samples.frame.metric / np.abs(samples.frame.unit))
    else:
        spline = interpolate(values, mesh)
        function = PointFunction(spline, mesh, default_float(), "data")
    return Compiled(function, samples, has_gaps=True)


class Multiquadric(eqx.Module):
    """Hardy's multiquadric interpolant, localised.

    Each site has its own interpolant Σⱼ cⱼ √(|x − xⱼ|² + R²) + affine on its nearest sites, and
    the hat functions of the mesh blend those. `stretch` multiplies the axes before distances are
    taken.
    """

    mesh: Mesh
    stencils: Array
    scales: Array
    coefficients: Array

    def __init__(self, mesh: Mesh, values: np.ndarray, stretch: np.ndarray) -> None:
        points = mesh._on_host()[0].astype(float)
        count, d = points.shape
        size, scaled = min(count, 4 * 2**d), (points - points[:1]) * stretch[None]
        distances, stencils = KDTree(scaled).query(scaled, size)
        scales = stretch[None] / distances[:, -1:]
        coefficients = []
        for rows in np.array_split(np.arange(count), 1 + count // 4096):
            local = (points[stencils[rows]] - points[rows, None]) * scales[rows, None]
            upper = _basis(local[:, :, None] - local[:, None], local, np)
            matrix = np.pad(upper, [(0, 0), (0, d + 1), (0, 0)])
            matrix[:, size:, :size] = upper[:, :, size:].swapaxes(1, 2)
            # Sites that nearly coincide, or a stencil that lies in a plane, leave it singular.
            matrix += np.diag(np.repeat([-1e-13, 1e-10], [size, d + 1]))[None]
            rises = values[stencils[rows]] - values[rows, None]
            solution = np.linalg.solve(matrix, np.pad(rises, [(0, 0), (0, d + 1), (0, 0)]))
            solution[:, size] += values[rows]
            coefficients.append(solution)
        self.mesh, self.stencils = mesh, to_device(stencils, np.int32)
        self.scales, self.coefficients = to_device(scales), to_device(np.concatenate(coefficients))

    def __call__(self, x: Array) -> Array:
        at, points = self.mesh.locate(x), self.mesh._points
        corners = self.mesh.cells[at.cell]
        scales = self.scales[corners]
        offsets = (x[:, None, None] - points[self.stencils[corners]]) * scales[:, :, None]
        basis = _basis(offsets, (x[:, None] - points[corners]) * scales, jnp)
        weighted = at.barycentric[:, :, None] * basis
        return jnp.einsum("nij,nijc->nc", weighted, self.coefficients[corners], precision="highest")


def _basis(offsets: Any, position: Any, xp: Any) -> Any:
    """The multiquadrics at these offsets from a stencil's sites, then 1 and the position."""
    radial = xp.sqrt((offsets**2).sum(axis=-1) + _FLATNESS**2)
    return xp.concatenate([radial, xp.ones_like(position[..., :1]), position], axis=-1)

"""Moving vertices and their values downhill on the weighted squared error at the samples."""

import numpy as np

from jaxapprox._adaptive.geometry import LEAST_QUALITY, Geometry
from jaxapprox._adaptive.groups import mask_of, max_by, sum_by
from jaxapprox._adaptive.triangulation import Triangulation

# By experiment, on terrain and photographs.
_MOMENTUM = 0.75
_DAMPING = 2.0
_OVERSHOOT = 0.25
# Each cell counts this many more samples, which steadies vertices whose cells hold few.
_EXTRA_MASS = 0.05


def value_bounds(mesh: Triangulation) -> tuple[np.ndarray, np.ndarray]:
    """The range of the samples round each vertex, widened by `_OVERSHOOT` at each end.

    Without bounds a vertex would hide between the samples and take any value that suits them.
    """
    corners, size, count = mesh.cells.T, len(mesh.cells), len(mesh)
    per_cell = np.tile(np.bincount(mesh.home, minlength=size), len(corners))
    # So few samples may all lie to one side of the vertex: look one ring further.
    few = np.bincount(corners.ravel(), per_cell, count) < 2 * len(corners)

    def round_vertices(cells: np.ndarray) -> np.ndarray:
        return max_by(corners.ravel(), np.tile(cells, len(corners)), count, -np.inf)

    def highest(column: np.ndarray, current: np.ndarray) -> np.ndarray:
        near = round_vertices(max_by(mesh.home, column, size, -np.inf))
        result = np.where(few, round_vertices(near[corners].max(axis=0)), near)
        return np.where(result > -np.inf, result, current)

    high = np.array(list(map(highest, mesh.samples.values, mesh.values)))
    low = -np.array(list(map(highest, -mesh.samples.values, -mesh.values)))
    return low - _OVERSHOOT * (high - low), high + _OVERSHOOT * (high - low)


class Relaxation:
    """Gradient steps with momentum on a mesh whose cells stay as they are.

    Moving vertex i by δv and its value by δc changes the spline by λᵢ (δc − ∇f · δv). Each vertex
    takes the Gauss–Newton step of that model with the mass matrix lumped, which bounds the true
    matrix, so that all vertices can step at once.
    """

    def __init__(self, mesh: Triangulation, lock_border: bool) -> None:
        self.mesh, self.projectors = mesh, mesh.projectors(lock_border)
        self.free = ~(mesh.on_border() & lock_border)
        self.bounds = value_bounds(mesh)
        self.shift, self.rise = np.zeros_like(mesh.points), np.zeros_like(mesh.values)

    def step(self, residuals: np.ndarray, weights: np.ndarray | None) -> None:
        mesh = self.mesh
        corners, count, d = mesh.cells.T, len(mesh), mesh.dimension
        hats = mesh.barycentric if weights is None else mesh.barycentric * weights
        squares = np.einsum("cn,cn->n", residuals, residuals)
        energy = sum_by(
            mesh.home, squares if weights is None else squares * weights, len(corners.T)
        )
        pull = sum_by(mesh.home, residuals[:, None] * hats, len(energy))
        mass = sum_by(mesh.home, hats, len(energy)) + _EXTRA_MASS
        total = sum_by(corners, mass, count)

        slopes = mesh.slopes()[:, :, None]
        mean_slope = sum_by(corners, slopes * mass, count) / total
        kinks = slopes - mean_slope.take(corners, axis=2)
        force = -sum_by(corners, np.einsum("ckim,cim->kim", kinks, pull), count)
        # The model fails once a vertex has crossed a good part of its cells: damp in their metric.
        gradients = mesh.geometry.gradients
        damping = _DAMPING * (energy / (d + 1) + 1e-20 * mass)
        stiffness = np.einsum("ckim,clim->klim", kinks * mass, kinks)
        stiffness += np.einsum("ikm,ilm->klim", gradients * damping[:, None], gradients)
        shift = self._solve(sum_by(corners, stiffness, count).T, force.T)

        wanted = shift + _MOMENTUM * self.shift
        fraction = self._safe_fractions(wanted)
        self.shift = wanted * fraction[:, None]
        settle = sum_by(corners, pull, count) / total
        self.rise = (settle + _MOMENTUM * self.rise) * self.free
        values = mesh.values + self.rise + np.einsum("ckn,nk->cn", mean_slope, self.shift)
        mesh.values = np.where(self.free, np.clip(values, *self.bounds), mesh.values)
        mesh.move(mesh.points + self.shift)

    def _solve(self, stiffness: np.ndarray, force: np.ndarray) -> np.ndarray:
        """Each vertex's Newton step among the moves that it may make."""
        along, identity = self.projectors, np.eye(force.shape[1])[None]
        size = np.einsum("nkk->n", stiffness)[:, None, None] + 1e-300
        matrix = along @ (stiffness / size) @ along + (1 + 1e-9) * identity - along
        return (along @ np.linalg.solve(matrix, along @ force[..., None] / size))[..., 0]

    def _safe_fractions(self, shift: np.ndarray) -> np.ndarray:
        """Shorten the moves round each cell that they would crush, until there is none."""
        mesh = self.mesh
        before, resolution = mesh.geometry, mesh.samples.frame.resolution
        least_quality = np.minimum(before.quality, LEAST_QUALITY)
        most_blur = np.maximum(before.blur(resolution), 0.05)
        fraction, suspects = np.ones(len(mesh)), np.arange(len(mesh.cells))
        while True:
            after = Geometry(mesh.points + shift * fraction[:, None], mesh.cells[suspects])
            fine = after.determinant > 0.3 * before.determinant[suspects]
            fine &= after.quality >= least_quality[suspects]
            fine &= after.blur(resolution) <= most_blur[suspects]
            held = mask_of(mesh.cells[suspects[~fine]], len(mesh)) & (fraction > 0)
            if not held.any():
                return fraction
            fraction[held] = np.where(fraction[held] > 0.2, 0.4 * fraction[held], 0)
            suspects = np.flatnonzero(sum(held[mesh.cells.T]))

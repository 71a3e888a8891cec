"""The fewest vertices that meet a tolerance at every sample.

Inserting the worst samples gives a first answer. Moving the vertices then makes room to remove
most of them, with the samples reweighted as in Lawson's algorithm for the maximum norm.
"""

import math
from collections.abc import Callable

import numpy as np

from jaxapprox._adaptive import moves
from jaxapprox._adaptive.groups import any_by, argmax_by, largest_first
from jaxapprox._adaptive.insertion import insert_samples
from jaxapprox._adaptive.relaxation import Relaxation
from jaxapprox._adaptive.search import Search

# By experiment, on terrain and photographs.
_CYCLES = 16
_TRADE = 0.1
_SHAPE = 0.4
_FAILING_SHARE = 0.15
_AIM = 0.95  # a sample's weight grows while its error is above this share of the tolerance
_HEAVIEST = 40


def fewest_vertices(
    search: Search, tol: float, give_up: float, effort: float, tick: Callable[[int], None]
) -> Search | None:
    """The smallest mesh found that is within `tol`, or as close as rounding lets it come.

    The result is None if the first answer needs more than `give_up` vertices.
    """
    aim = _Aim(search, tol, tick)
    if not aim.repair(give_up) and len(search) > give_up:
        return None
    aim.prune()
    best, cycles = search.copy(), math.ceil(_CYCLES * effort)
    if cycles and aim.tol > 16 * search.samples.noise:
        aim.thin()
        for cycle in range(1, cycles + 1):
            aim.trade(1 - cycle / cycles)
            if len(search) < len(best) and aim.excess().max() <= 1:
                best = search.copy()
        if aim.repair(len(best)):
            aim.prune()
            best = search if len(search) < len(best) else best
        best = aim.whittle(best, cycles)
    polished = best.copy()
    polished.polish(min(30, 4 * cycles))
    if (polished.errors() <= _allowed(polished, tol)).all():
        return polished
    best.look(0.0)
    return best


class _Aim:
    """The steps towards a tolerance, and the weights of the samples."""

    def __init__(self, search: Search, tol: float, tick: Callable[[int], None]) -> None:
        self.search, self.tick = search, tick
        # Keep a few digits, so that a change of units changes nothing, and leave room for the view.
        self.tol = 2 ** (math.floor(256 * math.log2(tol) - 1.4) / 256) if tol else 0.0
        search.look(self.tol / 1024)
        self.weights = np.ones(len(search.samples))

    def excess(self) -> np.ndarray:
        """Each sample's error over the error that is allowed."""
        return self.search.errors() / _allowed(self.search, self.tol)

    def loss(self, residuals: np.ndarray) -> np.ndarray:
        """A smooth stand-in for the largest error."""
        scaled = moves.squares(residuals) / max(self.tol, self.search.samples.noise) ** 2
        return scaled * (0.02 + scaled * scaled)

    def repair(self, give_up: float) -> bool:
        """Insert the worst samples until all are within the tolerance, and say whether they are."""
        search, mesh = self.search, self.search.mesh
        barred = np.zeros(len(mesh.samples), bool)
        while len(mesh) <= give_up:
            vertex, sample = mesh.vertex_samples()
            wrong = self.excess()[sample] > 1
            mesh.values = mesh.values.copy()
            mesh.values[:, vertex[wrong]] = mesh.samples.values[:, sample[wrong]]
            excess = self.excess()
            rows = np.flatnonzero((excess > 1) & ~barred)
            if not len(rows):
                return bool(excess.max() <= 1)
            worst = argmax_by(mesh.home[rows], excess[rows], len(mesh.cells))
            worst = rows[worst[worst >= 0]]
            worst = worst[largest_first(excess[worst])][: len(mesh) + 4]
            count = len(mesh)
            barred[insert_samples(mesh, worst, count // 3 + 1)] = True
            fresh = mesh.cells.max(axis=1) >= count
            moves.flip_edges(mesh, self.loss, 3 * _SHAPE, 2, fresh)
            self.tick(len(search))
        return False

    def prune(self) -> None:
        """Remove the vertices that the tolerance does not need, with the rest as they are."""
        search, mesh = self.search, self.search.mesh
        idle = 0
        for seed in range(100):
            count = len(mesh)
            faults = np.count_nonzero(self.excess() > 1)
            allowed = _allowed(self.search, self.tol)
            moves.remove_unneeded(mesh, allowed, search.lock_border, seed)
            if np.count_nonzero(self.excess() > 1) > faults:  # steeper cells round worse
                self.repair(np.inf)
            idle += count - len(mesh) <= len(mesh) // 100
            self.tick(len(search))
            if idle == 2:
                return

    def thin(self) -> None:
        """Remove vertices by least squares until a good part of the cells miss the tolerance."""
        search, count = self.search, math.inf
        while len(search) < count:
            count = len(search)
            search.relax(3)
            search.flip(_SHAPE, passes=1)
            if self._failing_cells().mean() > _FAILING_SHARE:
                return
            search.shrink(int(0.85 * count), self.loss)
            self.tick(len(search))

    def trade(self, heat: float) -> None:
        """Remove some vertices, settle the rest, and add new ones where the tolerance is missed."""
        search, mesh = self.search, self.search.mesh
        search.shrink(len(search) - math.ceil(_TRADE * heat * len(search)), self.loss)
        self._settle()
        failing = np.flatnonzero(self._failing_cells())
        if heat and len(failing):
            count = math.ceil(len(failing) / 3)
            moves.split_edges(mesh, count, search.lock_border, self.weights, failing)
            self._relax(3)
            moves.flip_edges(mesh, self.loss, _SHAPE, passes=1)
        self.tick(len(search))

    def whittle(self, search: Search, attempts: int) -> Search:
        """Take vertices from a mesh within the tolerance for as long as the rest can make up."""
        count = 1
        for _ in range(attempts):
            self.search = trial = search.copy()
            trial.shrink(len(search) - count, self.loss)
            self._settle()
            self.tick(len(trial))
            if len(trial) < len(search) and self.excess().max() <= 1:
                search, count = trial, count + 1
            elif not (count := count // 2):
                break
        return search

    def _settle(self) -> None:
        mesh = self.search.mesh
        self._relax(6)
        moves.flip_edges(mesh, self.loss, _SHAPE, passes=2)
        for _ in range(12):  # data that are nearly piecewise linear keep rewarding patience
            before = self.loss(mesh.residuals()).sum()
            self._relax(6)
            if self.loss(mesh.residuals()).sum() > before / 2 or self.excess().max() <= 1:
                return

    def _relax(self, steps: int) -> None:
        mesh = self.search.mesh
        relaxation = Relaxation(mesh, self.search.lock_border)
        target = _AIM * _allowed(self.search, self.tol)
        for _ in range(steps):
            residuals = mesh.residuals()
            change = np.clip(mesh.samples.channels.largest(residuals) / target, 0.5, 2)
            self.weights = np.clip(self.weights * change, 1, _HEAVIEST)
            relaxation.step(residuals, self.weights)

    def _failing_cells(self) -> np.ndarray:
        mesh = self.search.mesh
        return any_by(mesh.home, self.excess() > 1, len(mesh.cells))


def _allowed(search: Search, tol: float) -> np.ndarray:
    return search.mesh.allowed_errors(tol).take(search.mesh.home)

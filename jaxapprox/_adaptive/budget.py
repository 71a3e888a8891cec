"""The least RMS error for a number of vertices.

The mesh grows to twice its budget and shrinks back, and then trades its least useful vertices for
new ones. As in annealing, the trades and the liking for well-shaped cells fade to nothing.
"""

import math
from collections.abc import Callable

import numpy as np

from jaxapprox._adaptive import moves
from jaxapprox._adaptive.search import Search

# By experiment, on terrain and photographs.
_CYCLES = 24
_GROWTH = 0.25
_TRADE = 0.15
_SHAPE = 0.5


def least_error(search: Search, budget: int, effort: float, tick: Callable[[int], None]) -> Search:
    """The best mesh found with at most `budget` vertices. `tick` hears the count of each round."""
    cycles = math.ceil(_CYCLES * effort)
    _grow(search, budget, tick)
    best = search.copy()
    if cycles and not _is_exact(search):
        _grow(search, min(2 * budget, len(search.samples) // 2), tick)
        best = _trade(search, best, budget, cycles, tick)
    best.polish(min(20, 4 + 2 * cycles))
    return best


def _grow(search: Search, count: int, tick: Callable[[int], None]) -> None:
    while len(search) < count and not _is_exact(search):
        search.look(search.rms() / 32, per_vertex=12)
        more = min(count - len(search), math.ceil(_GROWTH * len(search)))
        if not moves.split_edges(search.mesh, more, search.lock_border):
            return
        search.relax(3)
        search.flip(_SHAPE, passes=2)
        tick(len(search))


def _trade(
    search: Search, best: Search, budget: int, cycles: int, tick: Callable[[int], None]
) -> Search:
    surplus, least = max(len(search) - budget, 0), np.inf
    for cycle in range(1, cycles + 1):
        heat = 1 - cycle / cycles
        if heat > 0.25:
            search.look(search.rms() / 32, per_vertex=24)
        elif least == np.inf:  # from here on the view stays, so that errors can be compared
            precision = search.rms() / 32
            search.look(precision)
            best.look(precision)
            least = best.rms()
        if heat:
            moves.split_edges(search.mesh, math.ceil(_TRADE * heat * budget), search.lock_border)
            search.relax(4)
            search.flip(_SHAPE * heat, passes=1)
        search.shrink(budget + int(surplus * max(2 * heat - 1, 0)))
        search.relax(4)
        search.flip(_SHAPE * heat, passes=2)
        if heat <= 0.25 and len(search) <= budget and search.rms() < least:
            best, least = search.copy(), search.rms()
        tick(len(search))
    return best


def _is_exact(search: Search) -> bool:
    """Whether the fit is exact to rounding. If it only seems so, all samples come into view."""
    if search.errors().max() <= search.samples.noise:
        search.look(0.0)
    return bool(search.errors().max() <= search.samples.noise)

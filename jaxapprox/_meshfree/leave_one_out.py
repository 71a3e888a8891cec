"""Predicting sites from the others, to tune shape parameters and to scale the error variance."""

import abc
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Inexact, Int

from jaxapprox._core import (
    LeaveOneOut,
    PyTree,
    accumulate_chunks,
    assembled,
    bounded_jit,
    first_rows,
    is_traced,
    or_nan,
    over_rows,
    promoting,
    rows_at_once,
    take,
    to_device,
    total,
    with_fields,
)
from jaxapprox._domains import Neighbourhoods, inverse_size, mapped, spread_rows
from jaxapprox._meshfree.approximant import CloudApproximant
from jaxapprox._meshfree.steering import Steering, exponential

Free = dict[str, PyTree]

_MOST_SITES = 6144
_FOLDS = 8
# Slopes are taken over this part of the spacing, to either side.
_STEP = 1 / 16
# With fewer rows, or more dimensions, the data cannot tell how their anisotropy varies.
_STEERED_ROWS, _STEERED_DIMENSIONS = 192, 3
# Above this many dimensions, the axes are stretched but not turned.
_TURNED_DIMENSIONS = 4


class HeldOut(NamedTuple):
    """Some distinct sites, which of them exist, and the nearest others to each."""

    rows: Int[Array, " m"]
    exists: Bool[Array, " m"]
    found: Int[Array, "m k+1"]


class Residuals(NamedTuple):
    """The errors of predicting sites from the others, which are zero where they are not `known`.

    `variance` and `activity` are those of `Solution` and `Steering`, if there are any.
    """

    errors: Inexact[Array, "m channels"]
    known: Bool[Array, "m channels"]
    counts: Float[Array, " m"]
    variance: Float[Array, " m"] | None
    activity: Float[Array, " m"] | None


def held_out(a: CloudApproximant, most: int) -> HeldOut:
    counts = a.neighbourhoods.counts
    rows, exists = spread_rows(counts > 0, min(most, len(counts)))
    rows = jnp.minimum(rows, len(a.coefficients) - 1)
    found = a.neighbourhoods.find(_sites(a, rows), a.patch_size + 2)
    is_past = jnp.cumsum(found == rows[:, None], axis=1)[:, :-1] > 0
    found = jnp.where(is_past, found[:, 1:], found[:, :-1])
    return HeldOut(rows, exists & (found[:, 0] >= 0), found)


def residuals(a: CloudApproximant, held: HeldOut, shifts: Array | None = None) -> Residuals:
    """`shifts` are added to the rows at which each site's patch reads the steering tensors."""

    def kernel(a: CloudApproximant, *parts: Array) -> Residuals:
        rows, exists, found, shifts = parts
        patch = a.neighbourhoods.patch(a.cloud.local_points, _sites(a, rows), found)
        shifted = patch._replace(rows=patch.rows + shifts[None])
        weights, variance = a.solve(shifted)
        errors = a.summed(patch, weights) - take(a.table, rows)
        known = exists[:, None] & jnp.isfinite(errors)
        counts = jnp.maximum(take(a.neighbourhoods.counts, rows), 1).astype(weights.dtype)
        activity = None if a.steering is None else a.steering.activity(shifted)
        return Residuals(jnp.where(known, errors, 0), known, counts, variance, activity)

    shifts = jnp.zeros_like(held.rows) if shifts is None else shifts
    return over_rows(kernel, a, *held, shifts, bytes_per_row=a.bytes_per_query, cached_share=1)


def squared(values: Array) -> Array:
    return jnp.real(values * jnp.conj(values))


def deviations(table: Array, present: Bool[Array, " n"]) -> Float[Array, " channels"]:
    """The standard deviation of each channel, over the samples that exist."""
    known = present[:, None] & jnp.isfinite(table)
    values = jnp.where(known, table, 0)
    scale = jax.vmap(inverse_size, 1)(values)
    values, count = values * scale[None], jnp.maximum(known.sum(axis=0), 1).astype(scale.dtype)
    centred = jnp.where(known, values - (values.sum(axis=0) / count)[None], 0)
    squares = squared(centred).sum(axis=0) / count
    return jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0) / scale


def _sites(a: CloudApproximant, rows: Array) -> Array:
    return take(a.cloud.local_points, rows).astype(a.precision)


class CloudTuning(LeaveOneOut):
    """The leave-one-out error of a family on a cloud, under a weak prior.

    The neighbours of the held-out sites stay fixed until the problem is `refined`. The steering
    tensors come from the data too, so each site reads those that were found without its fold.

    Attributes:
        a: The approximant, padded, with the neighbourhoods of `start`.
        rows: How many rows it had.
        shape: Its first `shape_map`, which the free anisotropy multiplies.
        spacing: The typical distance between sites after that map.
        spreads: That of each channel.
        tensors: For each fold and then for none, end to end; or None without steering.
        evidence: The number of errors, counted down if a few outweigh the rest.
    """

    start: Free
    a: CloudApproximant
    rows: int
    shape: Float[Array, "d d"]
    spacing: Float[Array, ""]
    spreads: Float[Array, " channels"]
    held: HeldOut
    tensors: Float[Array, "rows 2 d d"] | None
    evidence: Float[Array, ""]
    folds: int = eqx.field(static=True)

    @abc.abstractmethod
    def own_starts(self) -> list[Free]:
        """Values of the family's own parameters, of which the best becomes the start."""

    @abc.abstractmethod
    def with_own(self, a: CloudApproximant, free: Free) -> CloudApproximant:
        """`a` with those parameters."""

    @abc.abstractmethod
    def own_penalty(self, free: Free) -> Array:
        """Their squares, each over its prior variance."""

    def calibrated(self, a: CloudApproximant, found: Residuals) -> CloudApproximant:
        """`a` with what the errors tell beyond their size."""
        return a

    @classmethod
    def of(cls, given: CloudApproximant) -> Self:
        a = with_fields(given.canonical(), steering=None)
        if not is_traced(a) and (sites := np.count_nonzero(a.neighbourhoods.counts)) < 3:
            raise ValueError(f"autotune needs at least 3 distinct sites, got {sites}.")
        size, d = a.cloud.points.shape
        is_steered = size > _STEERED_ROWS and d <= _STEERED_DIMENSIONS
        folds = -(-_FOLDS * min(size, _MOST_SITES) // size) * is_steered
        held = _held_out(a, _MOST_SITES)
        fields = {"a": a, "rows": len(given.coefficients), "held": held, "folds": folds}
        problem = assembled(cls, fields | _measures(a, held) | {"start": None})
        if folds:  # Zeros do not steer, and let the trials share a program with the result.
            blank = np.zeros(((folds + 1) * size, 2, d, d), a.precision)
            problem = with_fields(problem, tensors=to_device(blank))
        starts = _starts(problem)
        trials = [_residuals(problem, start) for start in starts]
        start, evidence = _best(problem, starts, trials)
        return with_fields(problem, evidence=evidence)._set_up(start, is_new=False)

    def loss(self, free: Free) -> Array:
        return self.penalised(*_mean_square(self, free), free)

    def refined(self, free: Free) -> Self:
        return self._set_up(free, is_new=True)

    def approximant(self, free: Free) -> CloudApproximant:
        a = _finished(self, free, _residuals(with_fields(self, start=None), free))
        cropped = first_rows(a.coefficients, self.rows)
        return a.indexed(cloud=a.cloud.cropped(self.rows), coefficients=cropped)

    def _set_up(self, free: Free, is_new: bool) -> Self:
        new = with_fields(self, start=free)
        if is_new:
            shape = _anisotropy(self.shape, free["anisotropy"])
            a = with_fields(self.a, neighbourhoods=Neighbourhoods(self.a.cloud, shape))
            new = with_fields(new, a=a, held=_held_out(a, _MOST_SITES))
        return with_fields(new, tensors=_fold_tensors(new)) if self.folds else new

    def model(self, free: Free) -> CloudApproximant:
        """`a` with these parameters, and with its present neighbourhoods."""
        steering = None
        if self.tensors is not None:
            *strengths, decay, floor, exponent = free["steering"]
            rest = 2 * jnp.exp(decay), jnp.exp(floor) / 4, exponent / 8, jnp.ones_like(floor)
            steering = Steering(self.tensors, jnp.stack(strengths), *rest)
        anisotropy = _anisotropy(self.shape, free["anisotropy"])
        return self.with_own(with_fields(self.a, anisotropy=anisotropy, steering=steering), free)

    def residuals_at(self, free: Free) -> Residuals:
        return residuals(self.model(free), self.held, self.shifts())

    def shifts(self) -> Array | None:
        return self.fold_numbers() * len(self.a.coefficients) if self.folds else None

    def fold_numbers(self) -> Array:
        """They are scrambled, so that the rows of a lattice give no fold of whole lines."""
        scrambled = jnp.arange(len(self.held.rows), dtype=jnp.uint32) * np.uint32(2654435769)
        return ((scrambled >> 16) * self.folds >> 16).astype(jnp.int32)

    def squares(self, found: Residuals) -> Float[Array, " m"]:
        """Each site's part of the mean squared error."""
        squares = squared(found.errors / self.spreads[None])
        return squares.sum(axis=1) / jnp.maximum(found.known.sum(), 1).astype(squares.dtype)

    def loss_of(self, found: Residuals, free: Free) -> Array:
        return self.penalised(self.squares(found).sum(), found.known.sum(), free)

    def penalised(self, mean: Array, count: Array, free: Free) -> Array:
        mean += jnp.finfo(self.spacing.dtype).eps ** 2
        shared = 4 * jnp.square(free["anisotropy"]).sum() + jnp.square(free["steering"]).sum()
        # With m errors, the logarithm of the posterior is −m log(RMS) − penalty / 2.
        penalised = jnp.sqrt(mean) * jnp.exp((shared + self.own_penalty(free)) / self.evidence / 2)
        return or_nan(count > 0, penalised)


@jax.custom_jvp
@promoting
def _mean_square(problem: CloudTuning, free: Free) -> tuple[Array, Array]:
    """That of the errors, and their number. It has a derivative in `free` alone."""
    found = problem.residuals_at(free)
    return problem.squares(found).sum(), found.known.sum().astype(problem.spacing.dtype)


@_mean_square.defjvp
@promoting
def _(primals: tuple[CloudTuning, Free], tangents: PyTree) -> PyTree:
    """Each chunk gives its value and its gradient in one pass, where `over_rows` takes two."""
    problem, free = primals
    zero = jnp.zeros_like(problem.spacing)

    def part(free: Free, held: HeldOut, shifts: Array | None) -> tuple[Array, Array]:
        found = residuals(problem.model(free), held, shifts)
        squares = squared(found.errors / problem.spreads[None]).sum()
        return squares.astype(zero.dtype), found.known.sum().astype(zero.dtype)

    def add(so_far: PyTree, rows: PyTree, is_new: Array) -> PyTree:
        held, shifts = rows
        held = held._replace(exists=held.exists & (is_new > 0))
        own = jax.value_and_grad(part, has_aux=True)(free, held, shifts)
        return jax.tree.map(jnp.add, so_far, own)

    (squares, count), slopes = accumulate_chunks(
        add,
        ((zero, zero), jax.tree.map(jnp.zeros_like, free)),
        (problem.held, problem.shifts()),
        jnp.ones_like(problem.held.rows),
        rows_at_once(jax.eval_shape(problem.model, free).bytes_per_query),
        devices=1,
    )
    products = jax.tree.map(lambda slope, step: (slope * step).sum(), slopes, tangents[1])
    divisor = jnp.maximum(count, 1)
    return (squares / divisor, count), (total(jax.tree.leaves(products)) / divisor, zero)


_held_out = bounded_jit(promoting(held_out), static_argnums=1)


@bounded_jit
@promoting
def _residuals(problem: CloudTuning, free: Free) -> Residuals:
    return problem.residuals_at(free)


@bounded_jit
@promoting
def _anisotropy(shape: Array, free: Array) -> Array:
    if free.ndim == 1:
        return jnp.exp(free - free.mean())[:, None] * shape
    isotropic = jnp.eye(len(free), dtype=free.dtype) * jnp.trace(free) / len(free)
    return mapped(exponential((free + free.T) / 2 - isotropic), shape)


@bounded_jit
@promoting
def _measures(a: CloudApproximant, held: HeldOut) -> dict[str, Array | None]:
    shape, scale = a.shape_map.astype(a.precision), a.neighbourhoods.tree.scale
    second = held.found[:, 1]
    offsets = scale * (_sites(a, jnp.maximum(second, 0)) - _sites(a, held.rows))
    squares = total(mapped(shape, offsets.T) ** 2)
    used = held.exists & (second >= 0) & (squares > 0)
    logarithm = jnp.log(jnp.where(used, squares, 1)).sum() / jnp.maximum(used.sum(), 1)
    spreads = deviations(a.table, a.cloud.mask).astype(a.precision)
    return {
        "shape": shape,
        "spacing": (jnp.exp(logarithm / 2) / scale).astype(a.precision),
        "spreads": jnp.where(spreads > 0, spreads, jnp.inf),
        "tensors": None,
        "evidence": jnp.maximum(used.sum(), 1).astype(a.precision),
    }


@bounded_jit
@promoting
def _starts(problem: CloudTuning) -> list[Free]:
    d, dtype = len(problem.shape), problem.spacing.dtype
    shared = {"anisotropy": np.zeros((d, d) if d <= _TURNED_DIMENSIONS else d)}
    starts = [own | shared | {"steering": np.zeros(5)} for own in problem.own_starts()]
    return jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(dtype), starts)


@bounded_jit
@promoting
def _best(problem: CloudTuning, starts: list[Free], trials: list[Residuals]) -> tuple[Free, Array]:
    best = jnp.argmin(jnp.stack(list(map(problem.loss_of, trials, starts))))
    candidates = list(zip(starts, map(problem.squares, trials)))
    start, squares = jax.tree.map(lambda *leaves: jnp.stack(leaves)[best], *candidates)
    shares = squares / jnp.maximum(squares.sum(), jnp.finfo(squares.dtype).tiny)
    # The squares of m normal errors have shares whose own squares sum to 3 / m.
    return start, 3 / jnp.maximum(jnp.square(shares).sum(), 3 / problem.evidence)


@bounded_jit
@promoting
def _finished(problem: CloudTuning, free: Free, found: Residuals) -> CloudApproximant:
    a = problem.model(free)
    if a.steering is not None:
        tensors = a.steering.tensors[-len(a.coefficients) :]
        a = with_fields(a, steering=with_fields(a.steering, tensors=tensors))
    return problem.calibrated(a, found)


@bounded_jit
@promoting
def _fold_tensors(problem: CloudTuning) -> Array:
    a, held = with_fields(problem, tensors=None).model(problem.start), problem.held
    size, near = len(a.coefficients), a.neighbourhoods
    sites = a.cloud.local_points.astype(a.precision)
    # Gradients count after the anisotropy, and over one spacing.
    back = jnp.linalg.inv(a.shape_map).T * problem.spacing
    membership = jnp.full(size, -1, jnp.int32)
    membership = membership.at[jnp.where(held.exists, held.rows, size)].set(
        problem.fold_numbers(), mode="drop"
    )

    def outer_products(a: CloudApproximant, x: Array, found: Array) -> Array:
        """Central differences cost a fraction of a derivative, to compile and to run."""
        patch = a.neighbourhoods.patch(a.cloud.local_points, x, found)

        def weights(step: Array) -> Array:
            offsets = patch.offsets.at[:, -1].add(patch.scale * step[:, None])
            return a.solve(patch._replace(offsets=offsets)).weights

        ahead, behind = jnp.split(lax.map(weights, _STEP * jnp.concatenate([back, -back])), 2)
        slopes = jnp.stack([a.summed(patch, change).T for change in ahead - behind])
        slopes /= problem.spreads[None, :, None]
        slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
        return jnp.real(slopes[None] * jnp.conj(slopes[:, None])).sum(axis=2).T

    def without(fold: Array) -> Array:
        others = with_fields(near, tree=near.tree.without(membership == fold))
        found = others.find(sites, a.patch_size + 1)
        cost = a.bytes_per_query
        fine = over_rows(outer_products, a, sites, found, bytes_per_row=cost, cached_share=1)

        def add(so_far: Array, rows: Array) -> tuple[Array, None]:
            return so_far + take(fine, jnp.where(rows < 0, jnp.maximum(found[:, 0], 0), rows)), None

        wide = lax.scan(add, jnp.zeros_like(fine), found.T)[0] / found.shape[1]
        return jnp.stack([fine, wide], axis=1)

    tensors = lax.map(without, jnp.arange(problem.folds + 1, dtype=jnp.int32))
    exists = near.counts > 0
    mean = jnp.where(exists, jnp.trace(tensors[-1, :, 0], axis1=1, axis2=2), 0).sum()
    factor = exists.sum().astype(mean.dtype) / jnp.where(mean > 0, mean, jnp.inf)
    return lax.collapse(factor * tensors, 0, 2)

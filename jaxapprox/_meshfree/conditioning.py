"""The kriging weights of a patch, by conditioning on its sites one after another.

Differences from the nearest site remove the unknown mean. Gaussian elimination turns them into
independent innovations, and the kriging prediction from the m nearest sites is the sum of the first
m terms of one series. Tapering the terms by distance therefore averages these predictions over m.
Where two sites swap places their tapers are equal, and so the average is continuous.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxapprox._core import promoting, read, take, total, unfused
from jaxapprox._meshfree.polynomials import orthonormalised, reproducing_weights

Table = Float[Array, "m columns n"]
Pair = tuple[Array, Array]


def kriging_weights(
    offsets: Float[Array, "d k+1 n"],
    variogram: Callable[[Array], Array],
    noise: Float[Array, "k n"],
    taper: Float[Array, "k n"],
    drift: Float[Array, "terms k+1 n"] | None,
) -> tuple[Float[Array, "k n"], Float[Array, " n"]]:
    """The weight of each site, and the variance of the error that they leave.

    Args:
        offsets: The places of the sites and, last, the query.
        variogram: A function of the squared distance.
        noise: The variance of each site's reading.
        taper: The factor on each site's innovation.
        drift: Functions, beside the constants, that the weights must reproduce.
    """
    k, eps = len(noise), jnp.finfo(noise.dtype).eps
    pairs = np.triu_indices(k + 1, 1)
    numbers = np.zeros((k + 1, k + 1), np.int32)
    numbers[pairs] = numbers[pairs[::-1]] = np.arange(len(pairs[0]))
    squares = total((take(axis, pairs[0]) - take(axis, pairs[1])) ** 2 for axis in offsets)
    values = unfused(variogram, squares)
    to_query = take(values, numbers[-1, :-1])
    size = lax.stop_gradient(to_query.max(axis=0) + noise[0])
    size = jnp.where(size > 0, size, 1)
    scale = 1 / size[None]
    # This outweighs the rounding of the matrix, and vanishes at a site under the query.
    jitter = 2 * k * eps * to_query * scale + eps**2
    # The tiny pivot of a site that does not count would overflow second derivatives.
    noise, first = noise * scale + jitter + (taper == 0), values[:k] * scale

    def covariances(values: Array, scale: Array, first: Array, noise: Array, own: Array) -> Table:
        """Of the differences from the nearest site: with each other, and last with the query's."""
        between = take(values, numbers[1:-1, 1:]) * scale[None]
        diagonal = np.eye(k - 1, k, dtype=bool)[..., None]
        shared = first[None] + first[:-1, None] + noise[None, :1]
        return shared + jnp.where(diagonal, own[:, None], -between)

    # XLA would compute the taper again for each entry.
    table = unfused(covariances, values, scale, first, noise, noise[1:])
    wanted = None
    if drift is not None:
        drift = (drift[:, 1:] - drift[:, :1]).swapaxes(0, 1)
        table, wanted = jnp.concatenate([table, drift[:-1]], axis=1), drift[-1]
    weights, explained = _conditioned(table, lax.stop_gradient(jitter[1:] / 4), taper[1:], wanted)
    weights = jnp.concatenate([1 - weights.sum(axis=0, keepdims=True), weights])
    return weights, size * jnp.maximum(2 * first[-1] + noise[0] - explained - eps**2, 0)


@jax.custom_jvp
@promoting
def _conditioned(table: Table, least: Array, taper: Array, wanted: Array | None) -> Pair:
    """The weights on the differences, and the variance that they explain."""
    factors, last, inverses = _eliminate(table, least)
    gains, explained = _gains(last, inverses, taper, wanted)
    return _substitute(factors, gains[:, None], True)[:, 0], explained


@_conditioned.defjvp
@promoting
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Pair, Pair]:
    """If A = L D Lᵀ and S = L⁻¹ dA L⁻ᵀ, then dD is the diagonal of S, and L⁻¹ dL D lies below it.

    Reversing the elimination itself takes twice as long to compile, and to run.
    """
    factors, last, inverses = _eliminate(*primals[:2])
    m = len(factors)
    half = _solve(factors, tangents[0], False)
    change = _solve(factors, half[:, :m].swapaxes(0, 1), False)
    below = jnp.where(np.tri(m, k=-1, dtype=bool)[..., None], change * inverses[None], 0)
    diagonal = jnp.where(np.eye(m, dtype=bool)[..., None], change, 0).sum(axis=1)
    moves = (
        half[:, m:] - (below[:, :, None] * last[None]).sum(axis=1),
        -inverses * (inverses * diagonal),
    )
    (gains, explained), (gained, more) = jax.jvp(
        _gains, (last, inverses, *primals[2:]), (*moves, *tangents[2:])
    )
    gained -= (below * gains[:, None]).sum(axis=0)
    weights, moved = (_solve(factors, each[:, None], True)[:, 0] for each in (gains, gained))
    return (weights, explained), (moved, more)


def _gains(last: Table, inverses: Array, taper: Array, wanted: Array | None) -> Pair:
    """Those on the innovations, given the columns of the query and the drift; and their effect."""
    covariances = last[:, 0]
    gains = taper * inverses * covariances
    if wanted is not None:
        missed = wanted - (gains[:, None] * last[:, 1:]).sum(axis=0)
        gains += _trend_gains(jnp.concatenate([last[:, 1:], missed[None]]), taper * inverses)
    pivots = 1 / jnp.where(inverses > 0, inverses, 1)
    return gains, (gains * (2 * covariances - gains * pivots)).sum(axis=0)


def _eliminate(table: Table, least: Array) -> tuple[Float[Array, "m m n"], Table, Array]:
    """For a matrix [L D Lᵀ, B]: the part of L below its diagonal, L⁻¹ B, and the inverse of D.

    A pivot that rounding has brought under `least` gets the inverse 0, which leaves its site out.
    """

    order = np.arange(len(table), dtype=np.int32)

    def step(table: Table, j: Array) -> tuple[Table, Pair]:
        row = unfused(read, table, j)
        is_sound = (pivot := read(row, j)) > read(least, j)
        inverse = jnp.where(is_sound, 1 / jnp.where(is_sound, pivot, 1), 0)
        column = jnp.where((order > j)[:, None], row[: len(order)] * inverse[None], 0)
        return table - column[:, None] * row[None], (column, inverse)

    table, pivots = lax.scan(step, table, jnp.asarray(order))
    columns, inverses = pivots
    return columns.swapaxes(0, 1), table[:, len(table) :], inverses


def _substitute(factors: Array, right: Table, transposed: bool) -> Table:
    """L⁻¹ times `right`, or L⁻ᵀ times it."""
    columns = factors if transposed else factors.swapaxes(0, 1)

    def step(rows: Table, j: Array) -> tuple[Table, None]:
        column, row = unfused(lambda j, *both: [read(each, j) for each in both], j, columns, rows)
        return rows - column[:, None] * row[None], None

    return lax.scan(step, right, jnp.arange(len(right), dtype=np.int32), reverse=transposed)[0]


def _solve(factors: Array, right: Table, transposed: bool) -> Table:
    """`_substitute`, whose derivatives are substitutions too."""
    matrix = factors.swapaxes(0, 1) if transposed else factors
    return lax.custom_linear_solve(
        lambda x: x + (matrix[:, :, None] * x[None]).sum(axis=1),
        right,
        lambda _, right: _substitute(factors, right, transposed),
        lambda _, right: _substitute(factors, right, not transposed),
    )


def _trend_gains(drift: Float[Array, "k terms n"], weights: Array) -> Array:
    """The gains of generalised least squares, which make up what is missed of the drift."""
    squares = lax.stop_gradient((weights[:, None] * drift[:-1] ** 2).sum(axis=0))
    functions = (drift * lax.rsqrt(jnp.where(squares > 0, squares, 1))[None]).swapaxes(0, 1)
    no_tolerance = jnp.zeros_like(weights[0])
    basis = orthonormalised(lambda j, _: read(functions, j), len(functions), weights, no_tolerance)
    return reproducing_weights(basis, weights)

"""The normal equations of penalised least squares, kept definite wherever the data are silent."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxapprox._core.approximant import Approximant, with_fields
from jaxapprox._core.domain import Request, flatten_points
from jaxapprox._core.gather import add_at
from jaxapprox._core.outside import Fill, Policy
from jaxapprox._core.solve import Operator, default_tolerance, solve_positive_definite
from jaxapprox._domains.mesh_approximant import MeshApproximant, of_used_vertices
from jaxapprox._learning import layout, preconditioners
from jaxapprox._learning.samples import Samples
from jaxapprox._learning.sharding import reducing
from jaxapprox._learning.sparse import Design, Rows
from jaxapprox._quasi.approximant import QuasiInterpolant

_LARGEST_DENSE = 1200
# Where the data leave gaps, roughness weighs this much against one sample. By experiment, less
# lets a sample at the rim of a gap swing the coefficients that it barely touches.
_GAP_PENALTY = 1e-2
# A basis function with a smaller share of a sample's squared weights has no data.
_NO_DATA = 1e-4


class Solver(eqx.Module):
    """How to solve. `cells` are those of the preconditioner's lattice, or None for a dense one."""

    tol: Any
    max_iterations: Any
    cells: tuple[int, ...] | None = eqx.field(static=True)

    def __init__(
        self, like: Approximant, dtype: Any, tol: Any = None, max_iterations: Any = None
    ) -> None:
        self.tol = default_tolerance(dtype) if tol is None else tol
        self.max_iterations = 2000 if max_iterations is None else max_iterations
        small = math.prod(like._basis_shape) <= _LARGEST_DENSE
        self.cells = None if small else layout.lattice_cells(like)


@functools.partial(jax.jit, static_argnums=4)
@reducing
def best_coefficients(
    like: Approximant, samples: Samples, smoothing: Array, solver: Solver, same_gaps: bool
) -> Array:
    """The best coefficients, or NaN. With `same_gaps`, channels share a matrix."""
    y, weights = samples.columns()
    policy = like._policy if like._policy.fill is None else Policy(Fill(0.0))
    a = with_fields(like, coefficients=jnp.zeros(like._basis_shape, weights.dtype), _policy=policy)
    design = Design(a, samples.x, weights.any(axis=1))

    def solve(y: Array, weights: Array) -> Array:
        if not jnp.iscomplexobj(y):
            return _solution(design, y, weights, smoothing, solver)
        return lax.complex(*jnp.split(solve(jnp.hstack([y.real, y.imag]), weights), 2, axis=1))

    if same_gaps:
        table = solve(y, weights[:, 0])
    else:
        table = lax.map(lambda rows: solve(rows[0][:, None], rows[1])[:, 0], (y.T, weights.T)).T
    coefficients = table.reshape(like._basis_shape + samples.channels)
    if isinstance(like, MeshApproximant):
        return of_used_vertices(like.mesh, coefficients)
    return coefficients


def roughness_rows(a: Approximant) -> Rows:
    """The matrix whose product with flat coefficients has the roughness as its squared norm."""
    # On a grid these are constants, which XLA would spend minutes folding.
    indices, weights = lax.optimization_barrier(a._roughness())
    return Rows(indices, weights, math.prod(a._basis_shape))


class _Penalty(eqx.Module):
    """All of the normal matrix but the data's part: weighted rows, and a ridge."""

    rows: list[Rows]
    weights: list[Array]
    ridge: Array

    def __matmul__(self, vector: Array) -> Array:
        terms = (rows.transposed(w * (rows @ vector)) for rows, w in zip(self.rows, self.weights))
        return sum(terms, self.ridge * vector)

    def diagonal(self) -> Array:
        return sum(map(Rows.diagonal, self.rows, self.weights), self.ridge)

    def dense(self) -> Array:
        return sum(map(Rows.gram, self.rows, self.weights), jnp.diag(self.ridge))


def _solution(design: Design, y: Array, weights: Array, smoothing: Array, solver: Solver) -> Array:
    # Units in which a typical sample weighs 1. A few extreme weights hardly move this mean.
    logarithms = jnp.log(jnp.where(weights == 0, 1, weights))
    unit = jnp.exp(logarithms.sum() / (weights != 0).sum().astype(weights.dtype))
    weights, smoothing = weights / unit, smoothing.astype(unit.dtype) / unit
    fixed_design, fixed_weights = lax.stop_gradient((design, weights))
    data_diagonal = fixed_design.diagonal(fixed_weights)
    gaps = _has_gaps(fixed_design, fixed_weights != 0)
    penalty = _penalty(design.a, data_diagonal, gaps, smoothing)
    inverse = _inverse(
        fixed_design, fixed_weights, data_diagonal, lax.stop_gradient(penalty), solver
    )
    one = layout.constant(design.a)

    def normal(vector: Array) -> Array:
        return design.transposed(weights * (design @ vector)) + penalty @ vector

    def column(y: Array) -> Array:
        # Solving for the difference from the mean keeps an offset from using up the precision.
        mean = (weights * y).sum() / weights.sum()
        rhs = design.transposed(weights * (y - mean * (design @ one)))
        change = lax.custom_linear_solve(normal, rhs, lambda _, b: inverse(b), symmetric=True)
        return mean * one + change

    return column(y[:, 0])[:, None] if y.shape[1] == 1 else jax.vmap(column, 1, 1)(y)


def _penalty(a: Approximant, data_diagonal: Array, gaps: Array, smoothing: Array) -> _Penalty:
    """The user's smoothing, and the faint terms that decide what the data leave open.

    In falling order these are roughness if there are gaps, roughness at the level of rounding, and
    the distance from the mean.
    """
    rough, dtype = roughness_rows(a), data_diagonal.dtype
    floor = 1e-12 if jnp.finfo(dtype).bits == 64 else 3e-5
    values = _on_values(a, rough)
    stiffness = values @ rough.diagonal(jnp.ones(len(rough.indices), dtype))
    wanted = floor * (values @ data_diagonal) + jnp.where(gaps, _GAP_PENALTY, 0)
    faint = jnp.where(stiffness > 0, wanted / jnp.where(stiffness > 0, stiffness, 1), 0)
    ridge = lax.stop_gradient(floor * (0.1 * data_diagonal + 1e-4 * rough.diagonal(faint)))
    penalty = _Penalty([rough], [smoothing + faint], jnp.where(ridge == 0, floor, ridge))
    if (redundancy := layout.redundancy(a)) is None:
        return penalty
    weight = lax.stop_gradient((data_diagonal + penalty.diagonal()).mean(keepdims=True))
    gauge = Rows(*redundancy[1], rough.size)
    return _Penalty([rough, gauge], [*penalty.weights, weight], penalty.ridge)


def _on_values(a: Approximant, rows: Rows) -> Rows:
    """The matrix that averages over the values, not the gradients, that each of the rows reads."""
    is_value = layout.constant(a)[rows.indices]
    return rows.with_weights(is_value / jnp.maximum(is_value.sum(axis=1, keepdims=True), 1))


def _has_gaps(design: Design, used: Array) -> Array:
    """Whether some basis function has no data of its own."""
    a = design.a
    if isinstance(a, QuasiInterpolant):
        return _has_empty_block(a, design.x, used)
    support = design.diagonal(used.astype(a._dtype)) * layout.constant(a)
    rough = roughness_rows(a)
    in_a_cell = rough.diagonal(jnp.ones(len(rough.indices), a._dtype)) * layout.constant(a) > 0
    return (in_a_cell & (support < _NO_DATA * support.sum() / used.sum())).any()


def _has_empty_block(a: QuasiInterpolant, x: Array, used: Array) -> Array:
    """A wide kernel reaches data from afar, but is held in place only by those next to its node."""
    if any(a._halo):
        return jnp.bool_(True)
    x = flatten_points(a.grid, x, a._dtype)[0]
    at = a._place(*Request.promoting(x, a._dtype, a._policy.projects))
    shape = tuple(nodes - 1 for nodes in a.grid.shape)
    cell = [
        jnp.clip(t.astype(jnp.int32), 0, n - 1) for t, n in zip(a.grid._indices(at.point), shape)
    ]
    counts = add_at(jnp.zeros(shape, a._dtype), tuple(cell), (used & at.found).astype(a._dtype))
    block = [min(2, n) for n in shape]
    return (lax.reduce_window(counts, 0.0, lax.add, block, [1] * len(shape), "VALID") == 0).any()


def _inverse(
    design: Design, weights: Array, data_diagonal: Array, penalty: _Penalty, solver: Solver
) -> Operator:
    """The solve, by conjugate gradients. Nothing here is differentiated."""
    diagonal = data_diagonal + penalty.diagonal()
    if solver.cells is None:
        gram = design.gram(weights)
        precondition = preconditioners.cholesky(gram + penalty.dense())
    else:
        precondition = _sparse_preconditioner(
            design.a, weights, data_diagonal, penalty, solver.cells
        )

    def normal(vector: Array) -> Array:
        if solver.cells is None:
            return jnp.matmul(gram, vector, precision="highest") + penalty @ vector
        return design.transposed(weights * (design @ vector)) + penalty @ vector

    options = {"tol": solver.tol, "max_iterations": solver.max_iterations, "pointwise": True}
    return lambda b: solve_positive_definite(
        normal, b[:, None], diagonal, precondition=precondition, **options
    )[:, 0]


def _sparse_preconditioner(
    a: Approximant, weights: Array, data_diagonal: Array, penalty: _Penalty, cells: tuple[int, ...]
) -> Operator:
    rough, stiffness = penalty.rows[0], penalty.weights[0]
    diagonal, values = data_diagonal + penalty.diagonal(), _on_values(a, rough)
    mass = data_diagonal * layout.constant(a)
    mass *= weights.sum() / mass.sum()

    def energy(vector: Array) -> Array:
        return values.transposed(stiffness * (rough @ vector) ** 2)

    coarse = preconditioners.multilevel(a, cells, mass, diagonal, energy)
    density = (mass**2).sum() / mass.sum()
    even = preconditioners.spectral(a, density, stiffness.mean(), penalty.ridge.mean())
    if even is None:
        return lambda r: coarse(r) + r / diagonal
    in_gaps = jnp.maximum(1 / diagonal - 4 / diagonal.mean(), 0)
    return lambda r: coarse(r) + even(r) + in_gaps * r

"""The point of a mesh's boundary that is closest to a query."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxapprox._core.gather import total
from jaxapprox._domains.simplex import Corners, Vector, dot, minus, rows_of
from jaxapprox._domains.tree import BoxTree


def projection(corners: Corners, face: Array, point: Vector) -> tuple[list[Array], list[Array]]:
    """Project onto the plane through the corners whose bits are set in `face`.

    Returns:
        The projection, and its barycentric coordinates.
    """
    used = [(face >> k) & 1 == 1 for k in range(len(corners))]
    base, dtype = list(corners[0]), point[0].dtype
    for corner, is_used in zip(corners[1:], used[1:]):
        base = [jnp.where(is_used, new, old) for new, old in zip(corner, base)]
    is_base = [(face >> k == 1).astype(dtype) for k in range(len(corners))]
    # Gram–Schmidt on the edges from the base, with their barycentric coordinates appended.
    d, result, offset = len(base), base + is_base, minus(point, base)
    done: list[tuple[Vector, Vector]] = []
    for k, corner in enumerate(corners[:-1]):
        edge = minus([*corner, *(j == k for j in range(len(corners)))], base + is_base)
        for earlier, dual in done:
            edge = minus(edge, [dot(dual, edge) * entry for entry in earlier])
        is_edge = used[k] & (face >> k != 1)
        length = jnp.where(is_edge, dot(edge[:d], edge), 1)
        dual = [jnp.where(is_edge, entry / length, 0) for entry in edge[:d]]
        done.append((edge, dual))
        result = [r + dot(dual, offset) * entry for r, entry in zip(result, edge)]
    return result[:d], result[d:]


def within_reach(tree: BoxTree, point: Vector) -> list[Array]:
    """Bring infinite coordinates just near enough for their squares to be finite."""
    lower, upper = tree.box(1)
    far = total(minus(upper, lower)) / np.finfo(point[0].dtype).eps
    return [
        jnp.where(x < a - far, a - far, jnp.where(x > b + far, b + far, x))
        for x, a, b in zip(point, lower, upper)
    ]


def closest_face(
    tree: BoxTree, vertices: Array, facets: Array, drift: Vector, point: Vector, wanted: Array
) -> Array:
    """`facet << d | face` for the face of a boundary facet that holds the closest point.

    Args:
        tree: The boxes of the facets.
        vertices: The mesh's vertices.
        facets: The vertex indices of each boundary facet.
        drift: How far vertices may lie outside their boxes, on each axis.
        point: One query, `within_reach`.
        wanted: Whether to search at all.
    """
    d, (lower, upper) = len(point), tree.box(1)
    epsilon = np.finfo(vertices.dtype).eps
    # Distances from afar would round to the same number, so measure from the bounding box.
    near = [jnp.clip(x, a - s, b + s) for x, a, b, s in zip(point, lower, upper, drift)]
    rest = minus(near, point)

    def excess(gaps: Vector) -> Array:
        return total(gap * (gap + 2 * r) for gap, r in zip(gaps, rest))

    def is_worth(state: Any, low: Vector, high: Vector) -> Array:
        gaps = [jnp.clip(x, a - s, b + s) - x for x, a, b, s in zip(near, low, high, drift)]
        return wanted & (excess(gaps) <= state[2])

    def visit(state: Any, facet: Array) -> Any:
        corners = [rows_of(vertices, v) for v in rows_of(facets, facet)]

        def try_face(face: Array, state: Any) -> Any:
            found, weights = projection(corners, face, point)
            gaps = minus(found, near)
            noise = (
                4
                * epsilon
                * total(
                    jnp.where(gap == 0, 0, (abs(a) + abs(b)) * abs(gap + r))
                    for gap, r, a, b in zip(gaps, rest, lower, upper)
                )
            )
            # A face wins a tie with its own rim, or points near the rim would snap to it.
            score = excess(gaps) - noise * lax.population_count(face).astype(noise.dtype)
            better = (score < state[1]) & (total(weight < 0 for weight in weights) == 0)
            new = (facet << d | face, score, excess(gaps) + d * noise)
            return tuple(jnp.where(better, a, b) for a, b in zip(new, state))

        return lax.fori_loop(jnp.int32(1), jnp.int32(2**d), try_face, state)

    unbounded = jnp.full((), jnp.inf, point[0].dtype)
    return tree.fold(point, (jnp.int32(1), unbounded, unbounded), is_worth, visit)[0]

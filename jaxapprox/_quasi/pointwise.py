"""Sums over windows for a few points on one CPU, as a single native loop.

Padding the table would cost more than the sums, and so would a kernel launch for each operation.
The loops stay rolled, so that XLA also deems the call cheap enough to run on the caller's thread.
"""

import functools
import itertools
import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxapprox._core.gather import total
from jaxapprox._core.native import apart, read
from jaxapprox._quasi.chunks import Arrays
from jaxapprox._quasi.plan import Derivative, Factor, Plan
from jaxapprox._quasi.truncation import Window
from jaxapprox._quasi.unrolled import runs


def gather(
    plan: Plan, derivatives: Sequence[Derivative], window: Window, table: Array, variables: Arrays
) -> Arrays:
    """Each derivative of the sum at each point, of shape `(n, channels)`."""
    d, channels = plan.dimension, table.shape[-1]

    def loop(flat: Array, variables: Arrays) -> Array:
        at_point = functools.partial(_at_point, plan, derivatives, window, flat, channels)
        return lax.map(lambda positions: at_point([*positions, *variables[d:]]), variables[:d])

    return list(jnp.unstack(apart(loop, table.ravel(), variables, native=True), axis=1))


def _at_point(
    plan: Plan,
    derivatives: Sequence[Derivative],
    window: Window,
    flat: Array,
    channels: int,
    point: Arrays,
) -> Array:
    starts, terms = plan.starts(window, point), [plan.terms(by) for by in derivatives]
    leading = list(dict.fromkeys(term[:-1] for term in itertools.chain(*terms)))

    def folded(factor: Factor) -> Array:
        k = factor.axis
        return plan.axes[k].fold(starts[k], window[k], plan.vector(window, factor, point), True)

    vectors = {f: folded(f) for f in dict.fromkeys(itertools.chain(*itertools.chain(*terms)))}

    def partial_sums(k: int, first: Array) -> Arrays:
        """For each product of leading factors, its sum over the leading axes from k on."""
        axis = plan.axes[k]
        if k == plan.dimension - 1:
            inner = axis.indices(starts[k], window[k])
            return [runs(flat, (first + inner) * channels, channels)] * len(leading)

        def add_node(j: Array, sums: Arrays) -> Arrays:
            parts = zip(
                sums,
                leading,
                partial_sums(
                    k + 1, (first + axis.indices(starts[k], window[k], j)) * plan.shape[k + 1]
                ),
            )
            return [old + plan.times(read(vectors[key[k]], j), new) for old, key, new in parts]

        zeros = [jnp.zeros((plan.axes[-1].folded_width(window[-1]), channels), flat.dtype)] * len(
            leading
        )
        return lax.fori_loop(0, axis.folded_width(window[k]), add_node, zeros)

    sums = dict(zip(leading, partial_sums(0, jnp.int32(0))))

    def finished(term: tuple[Factor, ...]) -> Array:
        # XLA may hand a reduction to a library, which native code cannot call.
        products = plan.times(vectors[term[-1]][:, None], sums[term[:-1]])
        return total(products[j] for j in range(len(products)))

    return jnp.stack([total(map(finished, own)) for own in terms])

"""What the experiments with neural networks share: one small MLP and one training loop."""

import itertools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax


class Network(eqx.Module):
    """An optional encoder of the inputs, then an MLP with ReLU, in float32."""

    encoder: Any
    layers: list[tuple[Array, Array]]

    def __init__(self, encoder: Any, widths: Sequence[int], seed: int) -> None:
        rng, self.encoder = np.random.default_rng(seed), encoder
        draws = [
            (rng.uniform(-1, 1, (before + 1, after)) / np.sqrt(before)).astype(np.float32)
            for before, after in itertools.pairwise(widths)
        ]
        self.layers = [(jnp.asarray(draw[1:]), jnp.asarray(draw[:1])) for draw in draws]

    def __call__(self, x: Array) -> Array:
        h = x if self.encoder is None else self.encoder(x).reshape(len(x), -1)
        for k, (weight, bias) in enumerate(self.layers):
            h = (jax.nn.relu(h) if k else h) @ weight + bias
        return h

    @property
    def size(self) -> int:
        """The number of trained parameters."""
        return sum(leaf.size for leaf in jax.tree.leaves(eqx.filter(self, eqx.is_array)))


def matched(size: int, encoder: Any, inputs: int, depth: int, outputs: int, seed: int) -> Network:
    """The narrowest network with `depth` hidden layers that has at least `size` parameters."""

    def count(width: int) -> int:
        return (inputs + 1) * width + (depth - 1) * (width + 1) * width + (width + 1) * outputs

    width = next(width for width in itertools.count(1) if count(width) >= size)
    return Network(encoder, [inputs, *[width] * depth, outputs], seed)


@eqx.filter_jit
def train(
    network: Network, data: Any, validation: Any, rate: Any, batches: Any
) -> tuple[Network, Array]:
    """Adam with a falling rate on the squared error: the best network, and the validation errors.

    `batches` holds the rows of `data` for each step, and has shape `(checks, steps, batch)`.
    """
    start, fixed = eqx.partition(network, eqx.is_array)
    optimizer = optax.adam(optax.cosine_decay_schedule(1.0, batches[..., 0].size))

    def error(parameters: Any, x: Array, y: Array) -> Array:
        return jnp.mean((eqx.combine(parameters, fixed)(x) - y) ** 2)

    def step(state: Any, rows: Array) -> tuple[Any, None]:
        parameters, memory = state
        gradient = jax.grad(error)(parameters, *(array[rows] for array in data))
        update, memory = optimizer.update(gradient, memory)
        return (optax.apply_updates(parameters, optax.tree.scale(rate, update)), memory), None

    def stretch(carry: Any, rows: Array) -> tuple[Any, Array]:
        state, best, least = carry
        state = lax.scan(step, state, rows)[0]
        score = error(state[0], *validation)
        return (
            state,
            optax.tree.where(score < least, state[0], best),
            jnp.fmin(score, least),
        ), score

    first = ((start, optimizer.init(start)), start, jnp.float32(jnp.inf))
    (_, best, _), history = lax.scan(stretch, first, batches)
    return eqx.combine(best, fixed), history


@eqx.filter_jit
def predict(network: Network, x: Any) -> Array:
    """`network(x)`, compiled as a whole."""
    return network(x)


def mean_and_spread(values: Any, digits: int) -> str:
    """The mean and the standard deviation over seeds, as text."""
    return f"{np.mean(values):.{digits}f} ± {np.std(values):.{digits}f}"

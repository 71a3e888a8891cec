"""Measuring time and memory."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    """The seconds that one call takes, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return time.perf_counter() - start, result


def best_times(calls: Sequence[Sequence[Any]], budget: float) -> list[float]:
    """The least seconds of each warm `(function, *arguments)`.

    The calls take turns for about `budget` seconds, so that all meet the same noise. Each runs
    twice in its turn, since the threads of the one before may still be spinning.
    """
    for call in calls:
        timed(*call)
    best, start, rounds = [math.inf] * len(calls), time.perf_counter(), 0
    while rounds < (3 if budget else 1) or time.perf_counter() - start < budget:
        for k, call in enumerate(calls):
            seconds = timed(*call)[0]
            best[k] = min(best[k], seconds, timed(*call)[0] if seconds < 0.5 else seconds)
        rounds += 1
    return best


def working_megabytes(function: Any, *arguments: Any) -> float:
    """The peak memory of a jitted call beyond its inputs and outputs, or NaN for another call."""
    if not hasattr(function, "lower"):
        return math.nan
    return function.lower(*arguments).compile().memory_analysis().temp_size_in_bytes / 1e6

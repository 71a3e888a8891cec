"""Tuning an approximant's shape parameters on its own data."""

import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxapprox._core import (
    Approximant,
    LeaveOneOut,
    PyTree,
    array_module,
    bounded_jit,
    is_traced,
    promoting,
    to_device,
    with_fields,
)
from jaxapprox._learning.observations import check_approximant
from jaxapprox._learning.optimise.loop import Result, minimise, report_failure
from jaxapprox._learning.optimise.objective import Objective
from jaxapprox._learning.optimise.trees import largest, times

# The error may fall by many decades. A high root of it is nearly its logarithm, but positive.
_ROOT = 4
# A step that gains less than this part of the error counts as none.
_LEAST_GAIN = 3e-4
_LONGEST_STEP = 2.0


@bounded_jit
def _as_vector(problem: LeaveOneOut) -> Array:
    return ravel_pytree(problem.start)[0]


@bounded_jit
def _as_tree(problem: LeaveOneOut, vector: Array) -> PyTree:
    return ravel_pytree(problem.start)[1](vector)


class _Autotuning(Objective):
    """Its points are single vectors, since the optimiser's code is compiled again for each leaf."""

    problem: LeaveOneOut

    @promoting
    def loss(self, point: PyTree, count: Array) -> Array:
        return self.problem.loss(_as_tree(self.problem, point)) ** (1 / _ROOT)

    def limited(self, point: PyTree, step: PyTree) -> PyTree:
        factor = _LONGEST_STEP / jnp.maximum(largest(step), _LONGEST_STEP)
        return times(factor, step)


@promoting
def autotune(a: Approximant, *, steps: int = 30, progress: bool | None = None) -> Result:
    r"""Tune every shape parameter by gradient, on the leave-one-out error of the data.

    $$\min \sum_i |a_{-i}(x_i) - f_i|^2, \qquad a_{-i} \text{ built without site } i$$

    For `krige` these are a mixture of covariances, their lengths, the nugget and the anisotropy;
    the sill is then set so that `variance` matches the errors. For `moving_least_squares` they are
    D and the anisotropy. With some 200 sites or more, in up to three dimensions, the anisotropy
    also varies from place to place, along the contours of the data. A weak prior keeps a few sites
    from being overfitted. Of many sites, about 6,000 are predicted.

    Args:
        a: An approximant on a `Cloud`. Its channels share their parameters, and count alike.
        steps: The most L-BFGS steps in each of two rounds. The second round finds the neighbours
            and the contours again, with the parameters of the first.
        progress: Whether to show a progress bar. By default only long runs do.

    Returns:
        A `Result` whose `value` is the tuned approximant. Its `loss` is the root mean square of the
        leave-one-out error, with the prior, over the standard deviation of the data.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> t = rng.uniform(0, 6, 60)
        >>> a = jx.krige(np.sin(t) + 0.1 * rng.normal(size=60), jx.Cloud(t))
        >>> round(float(jx.autotune(a).value.nugget) ** 0.5, 1)
        0.1

    References:
        Sundararajan and Keerthi, Neural Comput. 13, 2001, for the criterion. Takeda, Farsiu and
        Milanfar, IEEE Trans. Image Process. 16, 2007, for the varying anisotropy.
    """
    check_approximant(a, "a").check_single()
    problem = a.leave_one_out()

    def run(problem: LeaveOneOut) -> Result:
        tol = _LEAST_GAIN / _ROOT
        result = minimise(
            _Autotuning(problem),
            _as_vector(problem),
            None,
            steps,
            dtype=a.precision,
            tol=tol,
            progress=progress,
        )
        if not is_traced(result) and not len(result.history):
            report_failure(result, "autotune", "Mask the sites whose data are NaN or infinite.")
        return with_fields(result, value=_as_tree(problem, result.value))

    runs = [run(problem)]
    if (refined := problem.refined(runs[0].value)) is not None:
        problem = refined
        runs.append(run(problem))
    xp, last = array_module(runs), runs[-1]
    history = xp.concatenate([xp.asarray(each.history) for each in runs]) ** _ROOT
    loss = to_device(xp.asarray(xp.asarray(last.loss) ** _ROOT))
    tuned = problem.approximant(last.value)
    diverged = jnp.isnan(loss) if xp is jnp else False
    return Result(tuned, loss, to_device(history), last.converged, diverged)

"""Local kriging, against a dense Gaussian process and on hard sites."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from sklearn.gaussian_process.kernels import RBF, Matern

import jaxapprox as jx
from tests.compilations import compilations

SQUARE, VALUES = np.array([[0.0, 0], [1, 0], [0, 1], [1, 1]]), np.array([1.0, 2, 3, 4])
UNIT = {"covariance": "exponential", "length": 1, "sill": 1}
KERNELS = {
    "exponential": Matern(0.4, nu=0.5),
    "matern32": Matern(0.4, nu=1.5),
    "matern52": Matern(0.4, nu=2.5),
    "gaussian": RBF(0.4),
}
OPERATORS = pytest.mark.parametrize("operator", [jx.krige, jx.moving_least_squares])


def dense(covariance, sites, data, x, nugget):
    """The mean and the variance of ordinary kriging."""
    n = len(sites)
    matrix = np.pad(covariance(sites, sites) + nugget * np.eye(n), (0, 1), constant_values=1)
    matrix[n, n] = 0
    right = np.vstack([covariance(sites, x), np.ones(len(x))])
    weights = np.linalg.solve(matrix, right)
    return data @ weights[:n], np.diag(covariance(x, x)) - (weights * right).sum(axis=0)


@pytest.mark.parametrize(
    "name",
    ["matern32", *(pytest.param(k, marks=pytest.mark.slow) for k in KERNELS if "3" not in k)],
)
def test_with_few_sites_it_is_the_dense_gaussian_process(name, rng):
    sites, data, x = rng.random((15, 2)), rng.normal(size=15), rng.uniform(-1, 2, (8, 2))
    matrix = np.array([[1.0, 0.5], [0, 2]])
    options = {"covariance": name, "length": 0.4, "anisotropy": matrix, "sill": 3, "nugget": 0.1}
    a = jx.krige(data, jx.Cloud(sites), **options)
    expected = dense(3 * KERNELS[name], sites @ matrix.T, data, x @ matrix.T, 0.1)
    assert_allclose((a(x), a.variance(x)), expected, 1e-9)


def test_the_square(x64_off):
    a, x = jx.krige(VALUES, jx.Cloud(SQUARE), **UNIT), np.vstack([SQUARE, [[0.5, 0.5], [0.25, 0]]])
    assert_allclose(a(x), [1, 2, 3, 4, 2.5, 1.447972], 2e-5)
    assert_allclose(a.variance(x), [0, 0, 0, 0, 0.508582, 0.351091], 2e-5)
    assert_allclose(a.replace(nugget=0.25)([[0, 0], [1e-6, 0]]), 1.372436, 2e-5)


def test_derivatives_at_a_site(x64_off):
    a = jx.krige(VALUES, jx.Cloud(SQUARE), covariance="matern52", length=1)
    assert_allclose(a.gradient([0, 0]), [0.222998, 1.067332], 1e-4)
    assert_allclose(a.hessian([0, 0]), [[3.139407, 0.775014], [0.775014, 4.443974]], 1e-4)


def test_far_from_the_data(x64_off):
    cloud, data = jx.Cloud(np.vstack([SQUARE, SQUARE + [20, 0]])), np.append(VALUES, VALUES + 10)  # noqa: RUF005
    a = jx.krige(data, cloud, **UNIT)
    assert_allclose([a([10.5, 0.5]), a.variance([10.5, 0.5])], [7.5, 1.247258], 2e-5)
    assert np.isnan(a.replace(max_distance=2)([[10.5, 0.5], [2, 0]])).tolist() == [True, False]


def test_a_gaussian_covariance_in_float32(x64_off):
    t = np.linspace(0, 1, 50)
    a = jx.krige(np.sin(3 * t), jx.Cloud(t), covariance="gaussian", length=0.3)
    assert_allclose(a(t[1:] - t[1] / 2), np.sin(3 * t[1:] - 1.5 * t[1]), atol=1e-3)


@OPERATORS
def test_survey_tracks(operator, x64_off):
    sites = np.stack(np.meshgrid(np.linspace(0, 1, 101), [0, 0.5, 1]), -1).reshape(-1, 2)
    a = operator(1 + sites @ [2, -3], jx.Cloud(sites), neighbours=16)
    assert_allclose(a([0.5, 0.1]), 1.7, atol=0.05)


@OPERATORS
def test_hard_sites_and_data_in_float32(operator, x64_off, rng):
    sites, x = rng.random((50, 2)), rng.uniform(0.2, 0.8, (12, 2))
    data = np.sin(2 * sites[:, 0]) + sites[:, 1]

    def values(data, sites, x):
        return np.asarray(operator(data, jx.Cloud(sites))(x))

    usual = values(data, sites, x)
    assert_allclose(usual, np.sin(2 * x[:, 0]) + x[:, 1], atol=0.02)
    for unit in (1e-12, 1e12):
        assert_allclose(values(data * unit, sites * unit, x * unit) / unit, usual, atol=2e-4)
    offset = np.array([5e5, 5.4e6])
    assert_allclose(values(data, 10 * sites + offset, 10 * x + offset), usual, atol=2e-4)
    assert_allclose(values(data, sites * [1e-3, 1e5], x * [1e-3, 1e5]), usual, atol=0.01)
    assert_allclose(values(np.full(50, 7.0), sites, x), 7, 1e-5)
    assert_allclose(values([2.0], [[0, 1]], x), 2)
    assert_allclose(values([2.0, 4], [[0, 1], [0, 1]], x), 3)
    line = np.outer(np.linspace(0, 1, 9), [1, 2])
    assert_allclose(values(line[:, 0], line, [[0.3, 0.6]]), 0.3, atol=1e-3)


@OPERATORS
def test_values_are_continuous_as_the_neighbours_change(operator, rng):
    a = operator(rng.normal(size=60), jx.Cloud(rng.random((60, 2))))
    jumps = [np.abs(np.diff(a(np.linspace([0.1, 0.2], [0.9, 0.7], n)))).max() for n in (2000, 8000)]
    assert jumps[1] < 0.3 * jumps[0]


@pytest.mark.slow
def test_two_derivatives_of_universal_kriging_and_its_variance_equal_differences(rng):
    sites, data, x = rng.random((30, 2)), rng.normal(size=30), rng.random((4, 2))
    a = jx.krige(data, jx.Cloud(sites), 10, length=0.4, nugget=0.01, sill=1, degree=1)

    def loss(p):
        moved = a.replace(length=0.4 + p[0], nugget=0.01 + p[1])
        return jnp.sin(moved(x + p[None, 2:]) + 10 * moved.variance(x + p[None, 2:])).sum()

    both = jax.jit(jax.value_and_grad(loss))
    ends = [(both(step), both(-step)) for step in 1e-6 * np.eye(4)]
    slopes, bends = ([(up[k] - down[k]) / 2e-6 for up, down in ends] for k in (0, 1))
    assert_allclose(both(np.zeros(4))[1], slopes, 1e-5)
    assert_allclose(jax.jit(jax.hessian(loss))(np.zeros(4)), bends, 1e-4)


@OPERATORS
def test_the_gradient_of_a_ragged_batch_equals_differences(operator, rng):
    sites, data, x = rng.random((2, 24, 2)), rng.normal(size=(2, 24)), rng.random((3, 2))
    masks = np.arange(24)[None] < np.array([[24], [17]])
    sites[~masks], data[~masks] = np.nan, np.nan
    name = "length" if operator is jx.krige else "D"

    @jax.jit
    def loss(data, sites, size):
        def one(data, sites, mask):
            return operator(data, jx.Cloud(sites, mask), neighbours=8, **{name: size})(x)

        return jnp.sin(jax.vmap(one)(data, sites, masks)).sum()

    slopes = jax.grad(loss, (0, 1, 2))(data, sites, 1.5)
    assert not any(np.asarray(slope)[~masks].any() for slope in slopes[:2])
    for k, slope in enumerate(slopes):
        step, ends = 1e-7 * rng.normal(size=slope.shape), [[data, sites, 1.5] for _ in range(2)]
        ends[0][k], ends[1][k] = ends[0][k] + step, ends[1][k] - step
        assert_allclose(np.sum(slope * step), (loss(*ends[0]) - loss(*ends[1])) / 2, 1e-4)


def test_intervals_cover_simulated_fields(rng):
    points = rng.random((600, 2))
    fields = np.linalg.cholesky(np.exp(-cdist(points, points) / 0.2)) @ rng.normal(size=(600, 40))
    readings, cloud = fields[:300] + 0.2 * rng.normal(size=(300, 40)), jx.Cloud(points[:300])
    a = jx.krige(readings, cloud, covariance="exponential", length=0.2, sill=1, nugget=0.04)
    misses = np.abs(a(points[300:]) - fields[300:]) / np.sqrt(a.variance(points[300:]))
    # Three standard errors of 12,000 trials are 0.006 and 0.013.
    assert np.mean(misses < 1.96) == pytest.approx(0.95, abs=0.008)
    assert np.mean(misses < 1) == pytest.approx(0.683, abs=0.015)


@pytest.mark.parametrize(
    ("degree", "d"), [(2, 2), *(pytest.param(*c, marks=pytest.mark.slow) for c in [(3, 1), (1, 3)])]
)
def test_moving_least_squares_is_exact_and_has_its_order_up_to_the_boundary(degree, d, rng):
    x, errors = np.round(rng.uniform(-0.3, 1.3, (400, d)).clip(0, 1), 9), []

    def fields(x):
        return np.stack([(1 + x.sum(1)) ** degree, np.sin(2 * x[:, 0]) * np.exp(x[:, -1])], 1)

    for n in (sizes := {1: (20, 320), 2: (16, 96), 3: (8, 32)}[d]):
        nodes = np.asarray(jx.Grid(0, [1] * d, n).nodes())
        sites = nodes + rng.uniform(-0.2, 0.2, nodes.shape) / n
        misses = jx.moving_least_squares(fields(sites), jx.Cloud(sites), degree)(x) - fields(x)
        assert_allclose(misses[:, 0], 0, atol=1e-10)
        errors.append(np.sqrt(np.mean(misses[:, 1] ** 2)))
    assert np.log(errors[0] / errors[1]) / np.log(sizes[1] / sizes[0]) > degree + 0.7


@OPERATORS
def test_new_sites_of_a_similar_number_compile_nothing(operator, rng):
    def call(count):
        operator(rng.random(count), jx.Cloud(rng.random((count, 2))))(rng.random((12, 2)))

    call(50)
    with compilations() as compiled:
        for count in (41, 57, 60):
            call(count)
    assert not compiled


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jx.krige(VALUES, SQUARE), r"Pass jx.Cloud\(points\)"),
        (lambda: jx.krige(VALUES[:3], jx.Cloud(SQUARE)), "one per site"),
        (lambda: jx.krige(VALUES, jx.Cloud(SQUARE), covariance="cubic"), "'matern52'"),
        (lambda: jx.krige(VALUES, jx.Cloud(SQUARE), nugget=-1), "nugget must be non-negative"),
        (lambda: jx.krige(VALUES, jx.Cloud(SQUARE), anisotropy=[1, 0]), "invertible"),
        (lambda: jx.krige(VALUES, jx.Cloud(SQUARE)).integral(), "a Cloud bounds no region"),
        (lambda: jx.moving_least_squares(VALUES, jx.Cloud(SQUARE), neighbours=3), "at least 6"),
        (lambda: jx.autotune(jx.interpolate(VALUES, jx.Mesh.delaunay(SQUARE))), "jx.fit"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()

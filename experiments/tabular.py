"""Regression on scikit-learn's diabetes data: our features against plain models and its splines."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

import jaxapprox as jx
from experiments.common import command_line, launch, new_figure, print_table, save_figure
from experiments.networks import Network, matched, mean_and_spread, predict, train
from jaxapprox.sklearn import BasisRegressor, BasisTransformer

COLUMNS = 5  # per feature
RATES = np.array([1e-3, 3e-3, 1e-2], np.float32)


def run(output: Path, quick: bool = False) -> dict[str, float]:
    """Test error on random splits, on which every model sees the same rows."""
    table = load_diabetes()
    errors: dict[str, list[float]] = {}
    sizes = {}
    for seed in range(2 if quick else 20):
        test, known = np.split(np.random.default_rng(seed).permutation(len(table.data)), [110])
        x, y = (_standardised(array, known) for array in (table.data, table.target))
        fitted = {**_linear(x, y, known), **_networks(x, y, known, seed, quick)}
        for name, (sizes[name], prediction) in fitted.items():
            error = np.sqrt(np.mean((prediction - y)[test] ** 2)) * table.target[known].std()
            errors.setdefault(name, []).append(error)

    gaps = {name: np.subtract(values, errors["Ridge"]) for name, values in errors.items()}
    print_table(
        f"Test RMS error, mean ± standard deviation over {seed + 1} splits",
        ["Model", "Parameters", "Error", "Less that of Ridge"],
        [[n, sizes[n], mean_and_spread(errors[n], 1), mean_and_spread(gaps[n], 1)] for n in errors],
    )
    figure = new_figure(9, 3.2)
    left, right = figure.subplots(1, 2, width_ratios=[3, 2])
    left.boxplot(list(gaps.values()), tick_labels=list(gaps), orientation="horizontal")
    left.set(xlabel="test RMS error, less that of Ridge")
    left.invert_yaxis()
    _draw_effects(right, x, table)
    save_figure(figure, output, "tabular")
    return {name: float(np.mean(values)) for name, values in errors.items()}


def _standardised(array: np.ndarray, known: np.ndarray) -> np.ndarray:
    return (array - array[known].mean(axis=0)) / array[known].std(axis=0)


def _linear(x: np.ndarray, y: np.ndarray, known: np.ndarray) -> dict[str, tuple[int, Any]]:
    """Each model's size and predictions. Cross-validation on the known rows sets its penalty."""
    transformers = {
        "Ridge": "passthrough",
        "SplineTransformer, Ridge": SplineTransformer(n_knots=COLUMNS - 2),
        "BasisTransformer, Ridge": BasisTransformer(COLUMNS, knots="uniform", sparse_output=False),
    }
    results = {}
    for name, transformer in transformers.items():
        model = make_pipeline(transformer, RidgeCV(np.logspace(-3, 3, 25))).fit(x[known], y[known])
        results[name] = (model[-1].coef_.size + 1, model.predict(x))
    model = BasisRegressor(COLUMNS).fit(x[known], y[known])
    return {**results, "BasisRegressor": (model.coef_.size + 1, model.predict(x))}


def _networks(
    x: np.ndarray, y: np.ndarray, known: np.ndarray, seed: int, quick: bool
) -> dict[str, tuple[int, Any]]:
    """The same for networks. A fifth of the known rows picks the rate and when to stop."""
    x, y, features = x.astype(np.float32), y.astype(np.float32)[:, None], x.shape[1]
    knots = [np.linspace(-3, 3, COLUMNS)] * features
    basis = jx.nn.FeatureBasis(knots, jx.kernels.BSpline(1), dtype=np.float32)
    embedding = jx.nn.FeatureEmbedding(basis, 4, key=jax.random.key(seed))
    networks = {"FeatureEmbedding, MLP": Network(embedding, [4 * features, 16, 1], seed)}
    if not quick:
        networks["MLP"] = matched(
            networks["FeatureEmbedding, MLP"].size, None, features, 1, 1, seed
        )
    held, rest = np.split(known, [len(known) // 5])
    batches = np.random.default_rng(seed).choice(rest, (100, 10, 32))
    results = {}
    for name, start in reversed(networks.items()):
        runs = [train(start, (x, y), (x[held], y[held]), rate, batches) for rate in RATES]
        best = min(runs, key=lambda run: np.min(np.asarray(run[1])))[0]
        results[name] = (best.size, np.asarray(predict(best, x))[:, 0])
    return results


def _draw_effects(axes: Any, x: np.ndarray, table: Any) -> None:
    model = BasisRegressor(COLUMNS).fit(x, table.target)
    for name in ("age", "bmi", "bp", "s5"):
        k = table.feature_names.index(name)
        sweep = np.linspace(x[:, k].min(), x[:, k].max(), 60)
        axes.plot(sweep, model.predict(np.outer(sweep, np.eye(x.shape[1])[k])), label=name)
    axes.set(xlabel="feature, in standard deviations", ylabel="BasisRegressor's prediction")
    axes.legend()


if __name__ == "__main__":
    launch(run, command_line(__doc__))

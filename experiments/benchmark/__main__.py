"""Our speed beside that of other libraries. Run it with nothing else running."""

import importlib
import os
import pkgutil
from pathlib import Path

import jax
from jaxtyping import PyTree

from experiments import benchmark
from experiments.benchmark.contest import HEADER, run_work
from experiments.common import command_line, launch, print_table

# Each module here may list its `WORKS` and its `STUDIES`.
_MODULES = [
    importlib.import_module(f"{benchmark.__name__}.{module.name}")
    for module in pkgutil.iter_modules(benchmark.__path__)
    if module.name != "__main__"
]
_ALL = [work for module in _MODULES for work in getattr(module, "WORKS", [])]
WORKS = {work.name: work for work in sorted(_ALL, key=lambda work: work.number)}
STUDIES = {k: study for module in _MODULES for k, study in getattr(module, "STUDIES", {}).items()}


def run(output: Path, quick: bool, names: list[str]) -> dict[str, PyTree]:
    """Run the named works and studies, or else all works."""
    scale, budget = (0.005, 0.0) if quick else (1.0, 3.0)
    numbered = {n: [name for name, work in WORKS.items() if str(work.number) == n] for n in names}
    names = [name for given in names for name in numbered[given] or [given]] or list(WORKS)
    names = [*WORKS, *STUDIES] if "all" in names else names
    if unknown := set(names) - {*WORKS, *STUDIES}:
        raise SystemExit(
            f"Unknown {sorted(unknown)}. Choose from: all {' '.join([*WORKS, *STUDIES])}"
        )
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores")
    if quick:
        print("Quick mode has 1/200 of the stated sizes. It checks answers; its times mean little.")
    results: dict[str, PyTree] = {}
    for name in filter(WORKS.__contains__, names):
        # On a shared host, a slow spell can last for seconds.
        results[name] = run_work(WORKS[name], scale, 3 * budget)
        print(f"{WORKS[name].description}: ratio {results[name]['ratio']:.3g}", flush=True)
    if results:
        tables = {
            "The peer's time over ours": HEADER[:10],
            "Costs and errors": HEADER[:2] + HEADER[10:],
        }
        for title, header in tables.items():
            print_table(title, header, ([row[key] for key in header] for row in results.values()))
    for name in filter(STUDIES.__contains__, names):
        results[name] = STUDIES[name](output, scale, budget)
    return results


if __name__ == "__main__":
    parser = command_line(__doc__)
    listed = f"works, by name or number ({' '.join(WORKS)}), studies ({' '.join(STUDIES)}), or all"
    parser.add_argument("names", nargs="*", help=listed)
    launch(run, parser)

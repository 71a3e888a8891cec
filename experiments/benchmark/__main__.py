"""Our speed beside that of other libraries. Run it with nothing else running."""

import os
from pathlib import Path
from typing import Any

import jax

from experiments.benchmark import adaptive, meshes, potential, quadratic, quasi
from experiments.benchmark.contest import HEADER, run_work
from experiments.benchmark.studies import STUDIES
from experiments.common import command_line, launch, print_table

_ALL = [work for module in (meshes, quadratic, quasi, adaptive, potential) for work in module.WORKS]
WORKS = {work.name: work for work in sorted(_ALL, key=lambda work: work.number)}


def run(output: Path, quick: bool, names: list[str]) -> dict[str, Any]:
    """Run the named works and studies, or else all works."""
    scale, budget = (0.005, 0.0) if quick else (1.0, 6.0)
    by_number = {str(work.number): name for name, work in WORKS.items()}
    names = [by_number.get(name, name) for name in names] or list(WORKS)
    names = [*WORKS, *STUDIES] if "all" in names else names
    if unknown := set(names) - {*WORKS, *STUDIES}:
        raise SystemExit(
            f"Unknown {sorted(unknown)}. Choose from: all {' '.join([*WORKS, *STUDIES])}"
        )
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores")
    if quick:
        print("Quick mode has 1/200 of the stated sizes. It checks answers; its times mean little.")
    results: dict[str, Any] = {}
    for name in filter(WORKS.__contains__, names):
        results[name] = run_work(WORKS[name], scale, budget)
        print(f"{WORKS[name].description}: ratio {results[name]['ratio']:.3g}", flush=True)
    if results:
        tables = {
            "The peer's time over ours": HEADER[:9],
            "Costs and errors": HEADER[:2] + HEADER[9:],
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

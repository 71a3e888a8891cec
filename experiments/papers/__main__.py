"""The tables and main figures of the five papers, printed beside computed."""

from pathlib import Path
from typing import Any

from experiments.common import command_line, launch
from experiments.papers import app_reif, mazya_schmidt, rosca, sorokina_zeilfelder, wiley

PAPERS = {
    module.__name__.rpartition(".")[2]: module
    for module in (app_reif, rosca, wiley, mazya_schmidt, sorokina_zeilfelder)
}


def run(output: Path, quick: bool, only: list[str] | None = None) -> dict[str, Any]:
    results = {}
    for name in only or PAPERS:
        print(f"\n# {str(PAPERS[name].__doc__).splitlines()[0]}")
        results[name] = PAPERS[name].run(output, quick)
    return results


if __name__ == "__main__":
    parser = command_line(__doc__)
    parser.add_argument("--only", nargs="+", choices=PAPERS, help="the papers to run")
    launch(run, parser)

"""Runs benchmarks against the joinery installed for $PG_CONFIG, and writes a report with plots.

Exits 1 if answers differ, or if a benchmark fails to run. A missed goal is only reported, as times
depend on the machine.
"""

import argparse
import os
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

from bench import choice, growth, index_costs, measure, report, steps, sweep, workload
from bench.measure import Figures
from bench.recipe import Recipe, is_selected
from scripts.cluster import SqlError

HOME = Path(__file__).parent


def benchmarks(args: argparse.Namespace) -> dict[str, Callable[[], Figures]]:
    runners: dict[str, Callable[[Recipe, float], Figures]] = {
        "workloads": partial(workload.run, parallel=args.parallel),
        "sweeps": sweep.run,
        "choices": choice.run,
    }
    found: dict[str, Callable[[], Figures]] = {
        f"{kind}/{path.stem}": partial(run, Recipe(path), args.scale)
        for kind, run in runners.items()
        for path in sorted(HOME.glob(f"{kind}/*.sql"))
    }
    for name in growth.WORKLOADS:
        work = Recipe(HOME / "workloads" / f"{name}.sql")
        found[f"growth/{name}"] = partial(growth.run, work, args.scale)
    for key in index_costs.KEYS:
        found[f"index/{key}"] = partial(index_costs.run, key, args.scale)
    found["steps/shared"] = steps.run
    return {
        name: run
        for name, run in found.items()
        if is_selected(name, args.patterns) and (name.startswith("workloads/") or not args.parallel)
    }


def run_one(name: str, run: Callable[[], Figures], folder: Path) -> bool:
    try:
        figures = run()
    except SqlError as error:
        print(f"FAILED\n{error}")
        return False
    report.save(folder, name, figures)
    print(f"{figures['summary']}; {report.verdict(figures)}")
    return bool(figures["agree"])


def main() -> int:
    parser = argparse.ArgumentParser(prog="python3 -m bench", description=__doc__)
    parser.add_argument("patterns", nargs="*", help="parts of names, such as workloads/bf")
    parser.add_argument("--scale", type=float, default=1, help="multiplies generated row counts")
    parser.add_argument("--parallel", action="store_true", help="two processes for each query")
    args = parser.parse_args()
    if not (selected := benchmarks(args)):
        parser.error(f"no benchmark matches {' '.join(args.patterns)}")
    if not measure.duckdb_is_installed():
        print("DuckDB is left out: Node.js finds no @duckdb/node-api.")

    folder = HOME / "results" / f"scale-{args.scale:g}{'-parallel' * args.parallel}"
    failed = []
    for position, (name, run) in enumerate(selected.items(), 1):
        print(f"[{position}/{len(selected)}] {name}: ", end="", flush=True)
        if not run_one(name, run, folder):
            failed.append(name)
    processes = "two processes" if args.parallel else "one process"
    path = report.write(folder, f"Scale {args.scale:g}, {processes} for each query.")
    print(f"Figures and plots: {os.path.relpath(path)}")
    if failed:
        print("Failed:", *failed)
    print(f"{len(selected) - len(failed)} ran and agreed with stock, {len(failed)} failed")
    return 1 if failed else 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)

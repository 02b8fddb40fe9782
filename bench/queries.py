"""Runs a folder of queries, one to a file, on a database that exists, with joinery off and on.

Each side's best time counts. A query whose plan does not change counts as 1, and one that runs out
of time as taking the limit. Exits 1 if an answer differs.
"""

import argparse
import statistics
import subprocess
import sys
from pathlib import Path

from bench import report
from scripts.cluster import Session, SqlError

ROUNDS = 3


def run(db: Session, enabled: bool, query: str, limit_s: float) -> tuple[float, list[str] | None]:
    db.run(f"SET joinery.enabled = {enabled}")
    try:
        seconds, rows = db.timed(query)
    except SqlError as error:
        if "statement timeout" not in str(error):
            raise
        return limit_s, None
    return seconds, sorted(rows.splitlines())


def compare(db: Session, query: str, limit_s: float) -> tuple[float, bool]:
    """How many times faster joinery is, and whether the answers agree."""
    plans = {db.run(f"SET joinery.enabled = {on}; EXPLAIN (COSTS OFF) {query}") for on in (0, 1)}
    if len(plans) == 1:
        return 1, True
    best = {False: limit_s, True: limit_s}
    answers = []
    for _ in range(ROUNDS):
        for enabled in best:
            seconds, rows = run(db, enabled, query, limit_s)
            best[enabled] = min(best[enabled], seconds)
            answers.append(rows)
        if None in answers:
            break
    finished = [rows for rows in answers if rows is not None]
    return best[False] / best[True], all(rows == finished[0] for rows in finished)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python3 -m bench.queries", description=__doc__)
    parser.add_argument("name", help="what the report calls these queries")
    parser.add_argument("connection", help="as psql takes it, for a superuser")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--limit", type=float, default=20, help="seconds for one query")
    args = parser.parse_args()
    if not (paths := sorted(args.folder.glob("*.sql"))):
        parser.error(f"{args.folder} holds no .sql file")

    ratios, differing = {}, []
    command = ["psql", "-XAtq", "-d", args.connection]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as psql:
        db = Session(psql)
        db.run(f"LOAD 'joinery'; SET statement_timeout = {int(args.limit * 1000)}")
        for path in paths:
            ratios[path.stem], agree = compare(db, path.read_text("utf-8"), args.limit)
            differing += [path.stem] * (not agree)
            print(f"{path.stem}: {ratios[path.stem]:.2f}x{' DIFFERS' * (not agree)}", flush=True)
    report.save(report.RESULTS, f"queries/{args.name}", {"ratios": ratios, "agree": not differing})
    print(f"{len(paths)} queries, geometric mean {statistics.geometric_mean(ratios.values()):.2f}x")
    return 1 if differing else 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except SqlError as error:
        sys.exit(f"bench: {error}")

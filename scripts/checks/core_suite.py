"""Runs PostgreSQL's own regression suite with joinery forced, and compares its results with stock.

Indexing the suite's tables changes what it prints, so its expected files cannot be the oracle. The
oracle is a run with stock plans, and with B-trees where the other runs have bbtrees. One run forces
all nodes; then, as the cheapest node hides the others, one run forces each node alone.
"""

import argparse
import difflib
import re
import shutil
import subprocess
import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path

from scripts.checks import server_log
from scripts.cluster import server_account

HERE = Path(__file__).parent
TABLE = re.compile(r"^( .* )\n-{3,}(?:\+-+)*\n((?:.+\n)*)\n", flags=re.M)
PLAN_HEADER = re.compile("QUERY PLAN|explain")


def run_suite(
    source: Path, method: str, settings: dict[str, str]
) -> tuple[dict[str, str], server_log.Findings]:
    """The output of each test, and what the server logged."""
    with server_log.logging_cluster({"max_prepared_transactions": "2", **settings}) as cluster:
        with cluster.session() as admin:
            admin.run("CREATE DATABASE regression TEMPLATE template0 LOCALE 'C'")
        with cluster.session("regression", method=method) as db:
            db.run((HERE / "core_suite.sql").read_text())
        # The server reads and writes files of the suite's.
        suite = shutil.copytree(source / "src/test/regress", cluster.home / "suite")
        (suite / "results").mkdir(exist_ok=True)
        if account := server_account():
            shutil.chown(suite / "results", account.pw_uid)
        command = [suite / "pg_regress", "--use-existing", "--schedule=parallel_schedule"]
        command += [f"--bindir={cluster.bin}", f"--dlpath={suite}", "--max-connections=4"]
        command += [f"--host={cluster.home}", f"--port={cluster.port}", "--user=postgres"]
        driver = subprocess.run(command, cwd=suite, capture_output=True, text=True)
        if driver.returncode > 1:
            sys.exit(f"pg_regress could not run:\n{driver.stdout[-2000:]}{driver.stderr}")
        results = sorted(suite.glob("results/*.out"))
        return {p.stem: p.read_text(errors="replace") for p in results}, server_log.read(cluster)


def is_ordered(statement: str) -> bool:
    outer = re.sub(r"--.*", "", statement)
    while (stripped := re.sub(r"\([^()]*\)", "", outer)) != outer:
        outer = stripped
    return bool(re.search(r"order\s+by[^;]*;?\s*$", outer, flags=re.I))


def steps(output: str) -> Iterator[str]:
    """Cuts a test's output after each result, without plans and with unordered rows sorted."""
    pieces = TABLE.split(output.replace("bbtree", "btree"))
    for before, header, body in zip(pieces[::3], pieces[1::3], pieces[2::3], strict=False):
        *earlier, statement = re.split(r"(?<=;\n)(?=(?:.*\n)*?.*;.*\n)", before)
        yield from earlier
        lines = [header, *body.splitlines()]
        head, *rows = (" | ".join(map(str.strip, line.split("|"))) for line in lines)
        if PLAN_HEADER.search(head):
            rows = []
        yield "\n".join([statement + head, *(rows if is_ordered(statement) else sorted(rows)), ""])
    yield from re.split(r"(?<=;\n)", pieces[-1])


def differences(stock: str, ours: str) -> Iterator[str]:
    """Each difference, after the statement that it belongs to."""
    if stock == ours:
        return
    old, new = list(steps(stock)), list(steps(ours))
    for change, i, j, m, n in difflib.SequenceMatcher(None, old, new).get_opcodes():
        if change == "equal":
            continue
        spans = [(i, j, m, n)]
        if j - i == n - m:
            spans = [(i + k, i + k + 1, m + k, m + k + 1) for k in range(j - i)]
        for i, j, m, n in spans:
            # Errors and notices open the step after their statement's.
            previous = old[i - 1] if i and old[i - 1].endswith(";\n") else ""
            sides = [(previous + "".join(part)).splitlines() for part in (old[i:j], new[m:n])]
            if sides[0] != sides[1]:
                yield "\n".join(list(difflib.unified_diff(sides[0], sides[1], n=10**6))[3:])


def main() -> int:
    passes = {"all": list(server_log.NODE_SETTINGS)}
    passes |= {node.split()[0].lower(): [node] for node in server_log.NODE_SETTINGS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path, help="a built source tree of the server's version")
    parser.add_argument("--only", nargs="+", choices=passes, default=passes)
    args = parser.parse_args()
    excuses = tomllib.loads((HERE / "core_suite.toml").read_text())

    stock, _ = run_suite(args.source, "btree", {"joinery.enabled": "off"})
    faults = 0
    for name in args.only:
        ours, findings = run_suite(args.source, "bbtree", server_log.forcing(passes[name]))
        unexplained, excused = findings.crashes, 0
        for test, output in stock.items():
            for difference in differences(output, ours.get(test, "")):
                if any(
                    text in difference for tests in excuses.values() for text in tests.get(test, [])
                ):
                    excused += 1
                else:
                    unexplained.append(f"--- {test}: stock (-) and joinery (+)\n{difference}")
        for fault in unexplained:
            print(*fault.splitlines()[:60], sep="\n")
        print(
            f"forcing {name}: {len(stock)} tests, {len(unexplained)} faults,"
            f" {excused} results that depend on the plan; nodes run: {findings.describe_runs()}",
            flush=True,
        )
        faults += len(unexplained)
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())

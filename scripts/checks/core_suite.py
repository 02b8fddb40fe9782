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
PREREQUISITES = ["test_setup", "create_misc", "create_index"]
STATEMENT_END = re.compile(r"(?<=;\n)(?=.)")
NOTICES = re.compile(r"(?:^NOTICE: .*\n)+", flags=re.M)
PLAN_HEADER = re.compile("QUERY PLAN|explain")


def run_suite(
    source: Path, tests: list[str], method: str, settings: dict[str, str]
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
        command = [suite / "pg_regress", "--use-existing"]
        command += PREREQUISITES + tests if tests else ["--schedule=parallel_schedule"]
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
    output = NOTICES.sub(lambda run: "".join(sorted(run[0].splitlines(True))), output)
    pieces = TABLE.split(output.replace("bbtree", "btree"))
    for before, header, body in zip(pieces[::3], pieces[1::3], pieces[2::3], strict=False):
        *earlier, statement = STATEMENT_END.split(before)
        yield from earlier
        lines = [header, *body.splitlines()]
        head, *rows = (" | ".join(map(str.strip, line.split("|"))) for line in lines)
        if PLAN_HEADER.search(head):
            rows = []
        yield "\n".join([statement + head, *(rows if is_ordered(statement) else sorted(rows)), ""])
    yield from STATEMENT_END.split(pieces[-1])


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


def only_reorders(difference: str) -> bool:
    removed, added = (sorted(re.findall(f"^[{sign}](.*)", difference, flags=re.M)) for sign in "-+")
    return removed == added


def compare(stock: dict[str, str], ours: dict[str, str]) -> tuple[list[str], int]:
    """The differences that are faults, and the number of those that core_suite.toml explains."""
    reasons = tomllib.loads((HERE / "core_suite.toml").read_text())
    faults, explained = [], 0
    for test, output in stock.items():
        for difference in differences(output, ours.get(test, "")):
            if any(
                text in difference and (reason != "ties" or only_reorders(difference))
                for reason, tests in reasons.items()
                for text in tests.get(test, [])
            ):
                explained += 1
            else:
                faults.append(f"--- {test}: stock (-) and joinery (+)\n{difference}")
    return faults, explained


def main() -> int:
    passes = {"all": list(server_log.NODE_SETTINGS)}
    passes |= {node.split()[0].lower(): [node] for node in server_log.NODE_SETTINGS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path, help="a built source tree of the server's version")
    parser.add_argument("--only", nargs="+", choices=passes, default=passes)
    parser.add_argument("--tests", nargs="+", default=[], help="in place of the whole schedule")
    args = parser.parse_args()

    stock, _ = run_suite(args.source, args.tests, "btree", {"joinery.enabled": "off"})
    failed = False
    for name in args.only:
        forced = server_log.forcing(passes[name])
        ours, findings = run_suite(args.source, args.tests, "bbtree", forced)
        faults, explained = compare(stock, ours)
        # After a crash, most differences are only its echoes.
        for fault in findings.crashes + faults[: 10 if findings.crashes else None]:
            print(*fault.splitlines()[:60], sep="\n")
        print(
            f"forcing {name}: {len(stock)} tests, {len(findings.crashes)} crash reports,"
            f" {len(faults)} unexplained differences, {explained} explained;"
            f" nodes run: {findings.describe_runs()}",
            flush=True,
        )
        failed |= bool(faults or findings.crashes)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())

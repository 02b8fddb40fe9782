"""Runs sqlsmith's random queries with joinery forced. Usage: sqlsmith.py QUERIES SEED

Fails on a crash, on a broken index, and on an internal error that stock plans do not raise too.
"""

import itertools
import subprocess
import sys
from collections import Counter
from pathlib import Path

from scripts.checks import server_log
from scripts.cluster import Cluster, SqlError

BATCH = 2500
NODES = list(server_log.NODE_SETTINGS)
# The cheapest node hides the others, so batches take turns at forcing all and each alone.
TURNS = [NODES, *([node] for node in NODES)]
VERIFY_INDEXES = """
    SELECT count(bbtree_verify(c.oid::regclass)::text) FROM pg_class c JOIN pg_am a ON a.oid = relam
    WHERE amname = 'bbtree' AND relkind = 'i'"""


def stock_fails_too(cluster: Cluster, message: str, statement: str) -> bool:
    with cluster.session() as db:
        try:
            db.run(
                "SET ROLE smith; SET joinery.enabled = off; SET statement_timeout = '5s';"
                f"BEGIN;\n{statement}"
            )
        except SqlError as error:
            return message in str(error)
    return False


def run_batch(queries: int, seed: int, nodes: list[str]) -> tuple[Counter[str], list[str]]:
    """How often each node ran, and the faults."""
    settings = {"work_mem": "64kB" if seed % 5 < 2 else "4MB", **server_log.forcing(nodes)}
    with server_log.logging_cluster(settings) as cluster:
        with cluster.session() as db:
            db.run(Path(__file__).with_suffix(".sql").read_text())
        target = f"host={cluster.home} port={cluster.port} dbname=postgres user=smith"
        options = [f"--target={target}", f"--max-queries={queries}", f"--seed={seed}"]
        smith = subprocess.run(["sqlsmith", "--exclude-catalog", *options], capture_output=True)
        findings = server_log.read(cluster)
        if findings.crashes or smith.returncode:
            return findings.node_runs, findings.crashes or [smith.stderr.decode()]
        with cluster.session() as db:
            db.run(VERIFY_INDEXES)
        shortest = dict(sorted(findings.internal_errors, key=lambda error: -len(error[1])))
        return findings.node_runs, [
            f"{message}\n{statement}"
            for message, statement in shortest.items()
            if not stock_fails_too(cluster, message, statement)
        ]


def main() -> int:
    queries, first_seed = map(int, sys.argv[1:])
    total, fault_count = server_log.Findings(), 0
    for seed, done in zip(itertools.count(first_seed), range(0, queries, BATCH)):
        size = min(BATCH, queries - done)
        node_runs, faults = run_batch(size, seed, TURNS[seed % len(TURNS)])
        total.node_runs += node_runs
        fault_count += len(faults)
        print(*faults, f"seed {seed}: {done + size} queries so far", sep="\n", flush=True)
    print(f"{queries} queries, {fault_count} faults; nodes run: {total.describe_runs()}")
    return 1 if fault_count else 0


if __name__ == "__main__":
    sys.exit(main())

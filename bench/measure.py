"""What can be measured of one query."""

import contextlib
import json
import re
import shutil
import subprocess
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from scripts.cluster import Cluster, Session, SqlError

Figures = dict[str, Any]

JOIN_METHODS = ("hashjoin", "mergejoin", "nestloop")
FIRST_TRY_LIMIT_S = 120.0
SLOW_S = 5  # a query that takes longer is not repeated


@dataclass(frozen=True)
class Attempt:
    """One way to get an answer."""

    settings: str
    query: str


def stock_attempts(queries: Iterable[str]) -> list[Attempt]:
    """Each query with the planner left alone, and then with each join method alone."""
    return [
        Attempt("".join(f"SET enable_{m} = {only in (None, m)};" for m in JOIN_METHODS), query)
        for query in queries
        for only in (None, *JOIN_METHODS)
    ]


def plan_text(db: Session, attempt: Attempt) -> str:
    return db.run(f"{attempt.settings}; EXPLAIN (COSTS OFF) {attempt.query}")


def plan_cost(db: Session, query: str) -> float:
    return float(json.loads(db.run(f"EXPLAIN (FORMAT JSON) {query}"))[0]["Plan"]["Total Cost"])


def best_time(db: Session, query: str, runs: int = 3) -> tuple[float, str]:
    """Seconds and answer. Noise only adds time, so the best run counts."""
    results = [db.timed(query)]
    while len(results) < runs and results[0][0] < SLOW_S:
        results.append(db.timed(query))
    return min(results)


def time_unless_slower(db: Session, query: str, rival_s: float) -> float | None:
    """Gives up on a query once it has clearly lost to its rival."""
    db.run(f"SET statement_timeout = {int(rival_s * 1500) + 200}")
    try:
        return best_time(db, query, runs=2)[0]
    except SqlError as error:
        if "statement timeout" not in str(error):
            raise
        return None
    finally:
        # A timeout that fires as a query ends cancels the next statement.
        with contextlib.suppress(SqlError):
            db.run("SELECT")
        db.run("RESET statement_timeout")


def fastest(db: Session, attempts: Iterable[Attempt]) -> tuple[Attempt, float]:
    """The attempt with the fastest plan, and its time. Leaves its settings in force."""
    best, best_s, plans = None, FIRST_TRY_LIMIT_S, set()
    for attempt in attempts:
        if (plan := plan_text(db, attempt)) in plans:
            continue
        plans.add(plan)
        seconds = time_unless_slower(db, attempt.query, best_s)
        if seconds is not None and seconds < best_s:
            best, best_s = attempt, seconds
    if not best:
        raise SqlError(f"no plan finished in {FIRST_TRY_LIMIT_S:g} s")
    db.run(best.settings)
    return best, best_s


def loopback_bytes() -> int:
    counter = Path("/sys/class/net/lo/statistics/tx_bytes")
    return int(counter.read_text()) if counter.exists() else 0


def explain_analyze(db: Session, query: str) -> Figures:
    output = db.run(f"EXPLAIN (ANALYZE, BUFFERS, TIMING OFF, FORMAT JSON) {query}")
    report: Figures = json.loads(output)[0]
    return report


def resources(db: Session, query: str) -> tuple[dict[str, int], Figures]:
    """Temporary pages written and bytes sent between servers; and the executed plan."""
    before = loopback_bytes()
    plan = explain_analyze(db, query)["Plan"]
    return {"temp": plan["Temp Written Blocks"], "wire": loopback_bytes() - before}, plan


def private_memory(db: Session, query: str) -> int:
    """The most bytes that a query adds to its process, shared buffers aside. Needs Linux."""
    status = Path(f"/proc/{db.run('SELECT pg_backend_pid()')}/status")

    def sample() -> int:
        found = re.search(r"RssAnon:\s*(\d+) kB", status.read_text() if status.exists() else "")
        return int(found[1]) * 1024 if found else 0

    before = peak = sample()
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(db.run, query)
        while wait([running], timeout=0.002).not_done:
            peak = max(peak, sample())
        running.result()
    return peak - before


def plan_values(plan: Figures, key: str) -> list[Any]:
    """The values of one EXPLAIN field in all nodes of a plan."""
    below = [value for child in plan.get("Plans", []) for value in plan_values(child, key)]
    return [plan[key], *below] if key in plan else below


def cold_pages(cluster: Cluster, database: str, attempt: Attempt) -> int:
    """Pages that planning and running a query read into empty shared buffers."""
    with cluster.session() as admin:
        admin.run("CHECKPOINT")
    cluster.stop()
    cluster.start()
    with cluster.session(database) as db:
        db.run(attempt.settings)
        report = explain_analyze(db, attempt.query)
    return sum(report[phase]["Shared Read Blocks"] for phase in ("Planning", "Plan"))


def duckdb_is_installed() -> bool:
    probe = ["node", "-e", "require.resolve('@duckdb/node-api')"]
    return bool(shutil.which("node")) and not subprocess.run(probe, capture_output=True).returncode


def duckdb_time(db: Session, folder: Path, query: str, threads: int) -> tuple[float, str]:
    """Copies the session's tables to DuckDB by way of the folder; its best time and its answer."""
    tables = db.run("SELECT tablename FROM pg_tables WHERE schemaname = 'public'").split()
    # COPY's text format would double the backslashes in JSON.
    verbatim = r"(FORMAT csv, QUOTE e'\x01', DELIMITER e'\x02')"
    for table in tables:
        rows = f"SELECT row_to_json(t.*) FROM {table} t"
        db.run(f"COPY ({rows}) TO '{folder}/{table}.json' {verbatim}")
    job = {"folder": str(folder), "tables": tables, "threads": threads, "query": query}
    script = Path(__file__).with_name("duckdb-time.cjs")
    result = json.loads(subprocess.check_output(["node", script, json.dumps(job)]))
    return result["seconds"], result["answer"]

"""Runs one workload on stock PostgreSQL and on joinery, side by side.

Stock gets its best: the workload's indexes, each join method in turn, and every hand rewrite.
joinery gets the same tables and indexes, plus its own, and the planner chooses unaided.
"""

import statistics

from bench import measure
from bench.measure import Attempt, Figures
from bench.recipe import Recipe, create_database
from scripts.cluster import Cluster

PARALLEL_GOAL = 0.95  # with a worker on each side, joinery must only not be behind


def load(cluster: Cluster, work: Recipe, scale: float) -> None:
    """Stock's database never loads the library."""
    work.load_remote(cluster, scale)
    with cluster.session() as admin:
        create_database(admin, "stock")
        with cluster.session("stock", scale=scale) as db:
            work.load_stock(db)
        admin.run(
            "CREATE DATABASE ours TEMPLATE stock STRATEGY file_copy;"
            "ALTER DATABASE ours SET session_preload_libraries = 'joinery'"
        )
    with cluster.session("ours", scale=scale) as db:
        db.run(f"CREATE EXTENSION joinery;\n{work.sql('joinery')}")


def stock_attempts(work: Recipe) -> list[Attempt]:
    if "stock-keeps-plan" in work.header:
        return [Attempt("", work.query)]
    queries = work.each("rewrite") + ([] if "stock-skips-query" in work.header else [work.query])
    return measure.stock_attempts(queries)


def compare(cluster: Cluster, work: Recipe, scale: float, processes: int) -> Figures:
    ours_way = Attempt(work.header.get("forced", ""), work.query)
    with (
        cluster.session("stock", scale=scale) as stock,
        cluster.session("ours", scale=scale) as ours,
    ):
        stock_way, stock_s = measure.fastest(stock, stock_attempts(work))
        stock_use, _ = measure.resources(stock, stock_way.query)
        ours.run(f"SET statement_timeout = {int(stock_s * 10_000) + 5000}; {ours_way.settings}")
        ours_use, plan = measure.resources(ours, work.query)
        # Alternating the two sides cancels the drift of a shared machine.
        runs = int(work.header.get("runs", 5)) if stock_s < measure.SLOW_S else 1
        pairs = [(stock.timed(stock_way.query), ours.timed(work.query)) for _ in range(runs)]
        answers = {answer for pair in pairs for _, answer in pair}
        seconds = {
            "stock": statistics.median(s for (s, _), _ in pairs),
            "joinery": statistics.median(o for _, (o, _) in pairs),
        }
        ratios = {"faster": statistics.median(s / o for (s, _), (o, _) in pairs)}
        if work.each("duckdb") and measure.duckdb_is_installed():
            query = work.sql("duckdb")
            seconds["DuckDB"], answer = measure.duckdb_time(stock, cluster.home, query, processes)
            ratios["vs-duckdb"] = seconds["DuckDB"] / seconds["joinery"]
            answers.add(answer)
    if "less-pages" in work.header:
        stock_use["pages"] = measure.cold_pages(cluster, "stock", stock_way)
        ours_use["pages"] = measure.cold_pages(cluster, "ours", ours_way)
    for what, used in ours_use.items():
        if f"less-{what}" in work.header:
            ratios[f"less-{what}"] = stock_use[what] / max(used, 1)
    nodes = measure.plan_values(plan, "Custom Plan Provider")
    return {"seconds": seconds, "ratios": ratios, "nodes": nodes, "agree": len(answers) == 1}


def run(work: Recipe, scale: float, parallel: bool) -> Figures:
    with work.cluster(max_parallel_workers_per_gather=str(int(parallel))) as cluster:
        load(cluster, work, scale)
        figures = compare(cluster, work, scale, processes=1 + parallel)

    ratios = figures["ratios"]
    goals = {name: float(work.header[name]) for name in ratios if name in work.header}
    if parallel:
        goals = {"faster": min(goals["faster"], PARALLEL_GOAL)}
    missed = [name for name, goal in goals.items() if ratios[name] < goal]
    if not parallel and "node" in work.header and work.header["node"] not in figures["nodes"]:
        missed.append(f"{work.header['node']} not chosen")

    times = ", ".join(f"{side} {s * 1000:.1f} ms" for side, s in figures["seconds"].items())
    gains = ", ".join(f"{name} {ratios[name]:.2f}x (goal {goal:g})" for name, goal in goals.items())
    return {**figures, "missed": missed, "summary": f"{times}; {gains}"}

"""Runs one workload on stock PostgreSQL and on joinery, side by side.

Stock gets its best: the workload's indexes, each join method in turn, and every hand rewrite.
joinery gets the same tables and indexes, plus its own, and the planner chooses unaided. Then both
run again with PostgreSQL's own settings, and stock's planner is left alone.
"""

import statistics

from bench import measure
from bench.measure import Attempt, Figures
from bench.recipe import Recipe, create_database
from scripts.cluster import Cluster, Session, SqlError

NOT_BEHIND = 0.95  # the goal with workers or at the defaults, unless a workload has another
DEFAULTS = "SET work_mem = '4MB'; SET max_parallel_workers_per_gather = 2; SET jit = on;"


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


def alternate(
    work: Recipe, stock: Session, stock_query: str, stock_s: float, ours: Session
) -> tuple[dict[str, float], set[str]]:
    """Each side's median time, and the answers. Taking turns cancels the drift of a machine."""
    runs = int(work.header.get("runs", 5)) if stock_s < measure.SLOW_S else 1
    pairs = [(stock.timed(stock_query), ours.timed(work.query)) for _ in range(runs)]
    seconds = {
        "stock": statistics.median(s for (s, _), _ in pairs),
        "joinery": statistics.median(o for _, (o, _) in pairs),
    }
    return seconds, {answer for pair in pairs for _, answer in pair}


def at_defaults(cluster: Cluster, work: Recipe, scale: float) -> tuple[float, set[str]]:
    """How many times faster we are, with nothing forced; and the answers.

    If we run out of time, that counts as taking the limit.
    """
    queries = dict.fromkeys(attempt.query for attempt in stock_attempts(work))
    with (
        cluster.session("stock", scale=scale) as stock,
        cluster.session("ours", scale=scale) as ours,
    ):
        way, stock_s = measure.fastest(stock, [Attempt(DEFAULTS, query) for query in queries])
        limit_ms = time_limit_ms(stock_s)
        try:
            ours.run(f"{DEFAULTS} SET statement_timeout = {limit_ms}; {work.query}")
        except SqlError as error:
            if "statement timeout" not in str(error):
                raise
            return stock_s * 1000 / limit_ms, set()
        seconds, answers = alternate(work, stock, way.query, stock_s, ours)
    return seconds["stock"] / seconds["joinery"], answers


def time_limit_ms(stock_s: float) -> int:
    return int(stock_s * 10_000) + 5000


def compare(cluster: Cluster, work: Recipe, scale: float, processes: int) -> Figures:
    ours_way = Attempt(work.header.get("forced", ""), work.query)
    with (
        cluster.session("stock", scale=scale) as stock,
        cluster.session("ours", scale=scale) as ours,
    ):
        stock_way, stock_s = measure.fastest(stock, stock_attempts(work))
        stock_use, _ = measure.resources(stock, stock_way.query)
        ours.run(f"SET statement_timeout = {time_limit_ms(stock_s)}; {ours_way.settings}")
        ours_use, plan = measure.resources(ours, work.query)
        seconds, answers = alternate(work, stock, stock_way.query, stock_s, ours)
        ratios = {"faster": seconds["stock"] / seconds["joinery"]}
        if work.each("duckdb") and measure.duckdb_is_installed():
            query = work.sql("duckdb")
            seconds["DuckDB"], answer = measure.duckdb_time(stock, cluster.home, query, processes)
            ratios["vs-duckdb"] = seconds["DuckDB"] / seconds["joinery"]
            answers.add(answer)
    if processes == 1 and "skips-defaults" not in work.header:
        ratios["at-defaults"], more_answers = at_defaults(cluster, work, scale)
        answers |= more_answers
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
    not_behind = min(goals["faster"], NOT_BEHIND)
    if parallel:
        goals = {"faster": not_behind}
    elif "at-defaults" in ratios:
        goals["at-defaults"] = float(work.header.get("at-defaults", not_behind))
    missed = [name for name, goal in goals.items() if ratios[name] < goal]
    if not parallel and "node" in work.header and work.header["node"] not in figures["nodes"]:
        missed.append(f"{work.header['node']} not chosen")

    times = ", ".join(f"{side} {s * 1000:.1f} ms" for side, s in figures["seconds"].items())
    gains = ", ".join(f"{name} {ratios[name]:.2f}x (goal {goal:g})" for name, goal in goals.items())
    about = {"title": " ".join(work.description), "forced": "forced" in work.header}
    return {**figures, **about, "missed": missed, "summary": f"{times}; {gains}"}

"""Compares the plan that the planner chooses with the fastest one available, stock's included."""

import itertools
import re
import statistics
from collections import defaultdict

from bench import measure
from bench.measure import Attempt, Figures
from bench.recipe import Recipe
from scripts.cluster import Session

NODES = ("bf_merge", "heap_filter", "progressive", "set_overlap", "bloom")
TOLERANCE = 1.25
SHARE_WITHIN_TOLERANCE = 0.95
CPU_OPERATOR_COST = 0.0025


def attempts(query: str) -> list[Attempt]:
    """The planner's choice, then stock's own, then each join method and each node alone."""

    def way(enabled: bool, only_node: str | None, stock: Attempt) -> Attempt:
        nodes = "".join(f"SET joinery.enable_{n}_join = {only_node in (None, n)};" for n in NODES)
        switches = f"SET joinery.enabled = {enabled}; SET joinery.force = {bool(only_node)};"
        return Attempt(switches + nodes + stock.settings, query)

    stock = measure.stock_attempts([query])
    return [
        way(True, None, stock[0]),
        *(way(False, None, attempt) for attempt in stock),
        *(way(True, node, stock[0]) for node in NODES),
    ]


def join_names(plan: str) -> str:
    names = re.findall(r"Custom Scan \((.+?)\)|((?:Hash|Merge) [\w ]*?Join|Nested Loop)", plan)
    return ", ".join(ours or stock for ours, stock in names)


def compare(db: Session, query: str) -> Figures:
    """Times each distinct plan once, so that a plan is never slower than itself."""
    ways = attempts(query)
    plans = [measure.plan_text(db, way) for way in ways]
    chosen, stock = plans[:2]
    seconds: dict[str, float] = {}
    answers = set()
    for plan in dict.fromkeys(plans):
        db.run(ways[plans.index(plan)].settings)
        if plan in (chosen, stock):
            seconds[plan], answer = measure.best_time(db, query)
            answers.add(answer)
        elif taken := measure.time_unless_slower(db, query, min(seconds.values())):
            seconds[plan] = taken
    best = min(seconds, key=seconds.__getitem__)
    db.run(ways[0].settings)
    return {
        "chosen": join_names(chosen),
        "fastest": join_names(best),
        "ms": seconds[chosen] * 1000,
        "cost": measure.plan_cost(db, query),
        "to_fastest": seconds[chosen] / seconds[best],
        "to_stock": seconds[chosen] / seconds[stock],
        "agree": len(answers) == 1,
    }


def calibration(points: list[Figures]) -> dict[str, float]:
    """The nanoseconds that one cpu_operator_cost stands for in each kind of plan run to its end."""
    rates = defaultdict(list)
    for point in points:
        if "limit=ALL" in point["where"]:
            rates[point["chosen"]].append(point["ms"] * 1e6 * CPU_OPERATOR_COST / point["cost"])
    return {name: statistics.median(values) for name, values in rates.items()}


def run(grid: Recipe, scale: float) -> Figures:
    points: list[Figures] = []
    loaded_for = None
    with grid.loaded(scale) as cluster:
        for values in itertools.product(*grid.varied.values()):
            variables = dict(zip(grid.varied, values, strict=True))
            with cluster.session("postgres", scale=scale, **variables) as db:
                shape = [v for name, v in variables.items() if f":{name}" in grid.sql("point")]
                if shape != loaded_for:
                    db.run(grid.sql("point"))
                    loaded_for = shape
                if "work_mem" in variables:
                    db.run("SET work_mem = :'work_mem'")
                where = " ".join(f"{name}={value}" for name, value in variables.items())
                points.append({"where": where, **compare(db, grid.query)})

    good = sum(point["to_fastest"] <= TOLERANCE for point in points)
    worst = max(point["to_stock"] for point in points)
    missed = ["near the fastest"] * (good < SHARE_WITHIN_TOLERANCE * len(points))
    missed += ["never behind stock"] * (worst > TOLERANCE)
    return {
        "points": points,
        "calibration": calibration(points),
        "agree": all(point["agree"] for point in points),
        "missed": missed,
        "summary": f"within {TOLERANCE}x of the fastest plan at {good} of {len(points)} points;"
        f" at worst {worst:.2f}x the time of stock's choice",
    }

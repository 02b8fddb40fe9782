"""Measures several ways to run one query while a variable changes."""

import math
import re
import time
from collections import defaultdict

from bench import measure
from bench.measure import Figures
from bench.recipe import Recipe
from scripts.cluster import Session

TRY_EACH_METHOD = "-- try each join method"
LABELS = {
    "time": "milliseconds",
    "temp": "temporary pages written",
    "wire": "bytes sent between servers",
    "delivery": "rows delivered",
    "speed-up": "times faster than stock",
}
LEAST_RACE_S = 0.5


def prepare(db: Session, sweep: Recipe, series: str) -> str:
    """Runs the statements of a series, and returns its query."""
    settings, _, own_query = series.replace(TRY_EACH_METHOD, "").rpartition(";")
    db.run(settings)
    query = re.sub(r"^\s*--.*", "", own_query, flags=re.M).strip() or sweep.query
    if TRY_EACH_METHOD in series:
        measure.fastest(db, measure.stock_attempts([query]))
    return query


def race(db: Session, query: str) -> tuple[float, set[str]]:
    """Stock's best time over ours, and the answers. Quick queries take turns many times."""
    best = {"off": math.inf, "on": math.inf}
    answers, turns, start = set(), 0, time.perf_counter()
    while time.perf_counter() - start < (LEAST_RACE_S if turns >= 3 else measure.SLOW_S):
        for enabled in best:
            db.run(f"SET joinery.enabled = {enabled}")
            seconds, answer = db.timed(query)
            best[enabled] = min(best[enabled], seconds)
            answers.add(answer)
        turns += 1
    return best["off"] / best["on"], answers


def take_measures(db: Session, query: str, measures: list[str]) -> tuple[dict[str, float], str]:
    seconds, answer = measure.best_time(db, query, runs=3 if "time" in measures else 1)
    values = {"time": seconds * 1000}
    if measures != ["time"]:
        use, plan = measure.resources(db, query)
        values |= use
        for key in set(measures) - set(values):
            values[key] = sum(measure.plan_values(plan, key))
    return values, answer


def deliveries(db: Session, query: str, counts: list[int]) -> list[tuple[float, float]]:
    """The milliseconds after which a cursor has passed each number of rows."""
    points: list[tuple[float, float]] = []
    db.run("BEGIN")
    start, rows = time.perf_counter(), 0
    db.run(f"DECLARE sweep NO SCROLL CURSOR FOR {query}")
    for count in counts:
        moved = int(db.run(f"MOVE {count - rows} IN sweep;\n\\echo :ROW_COUNT"))
        rows += moved
        points.append(((time.perf_counter() - start) * 1000, rows))
        if rows < count:
            break
    db.run("COMMIT")
    return points


def run(sweep: Recipe, scale: float) -> Figures:
    [(variable, values)] = sweep.varied.items()
    words = re.findall(r'"([^"]+)"|([^\s,]+)', sweep.header.get("measure", "time"))
    measures = [quoted or bare for quoted, bare in words]
    all_series = {label: body for kind, label, body in sweep.sections if kind == "series"}
    lines: dict[str, dict[str, list[tuple[float, float]]]] = {
        name: defaultdict(list) for name in measures
    }
    answers = defaultdict(set)

    with sweep.loaded(scale) as cluster:
        for value in values[:1] if measures == ["delivery"] else values:
            variables = {"scale": scale, variable: value}
            with cluster.session("postgres", **variables) as db:
                db.run(sweep.sql("point"))
            for label, series in all_series.items():
                with cluster.session("postgres", **variables) as db:
                    query = prepare(db, sweep, series)
                    if measures == ["delivery"]:
                        runs = [deliveries(db, query, list(map(int, values))) for _ in range(3)]
                        lines["delivery"][label] = list(map(min, *runs))
                        answers[value].add(str(runs[0][-1][1]))
                        continue
                    if measures == ["speed-up"]:
                        speed_up, found = race(db, query)
                        lines["speed-up"][label].append((float(value), speed_up))
                        answers[value] |= found
                        continue
                    measured, answer = take_measures(db, query, measures)
                answers[value].add(answer)
                for name in measures:
                    lines[name][label].append((float(value), measured[name]))

    x_label = "milliseconds" if measures == ["delivery"] else sweep.header.get("x-label", variable)
    own_y_label = sweep.header.get("y-label") if len(measures) == 1 else None
    plots = {
        name: {
            "title": sweep.title,
            "x_label": x_label,
            "y_label": own_y_label or LABELS.get(name, name.lower()),
            "x_log": sweep.header.get("x-scale") == "log",
            "y_log": sweep.header.get("y-scale") == "log",
            "lines": lines[name],
        }
        for name in measures
    }
    summary, missed = f"{len(all_series)} series at {len(values)} values of {variable}", []
    if measures == ["speed-up"]:
        slowest = 1 / min(y for line in lines["speed-up"].values() for _, y in line)
        summary += f", at worst {slowest:.2f} times stock's time"
        missed = ["slowest"] * (slowest > float(sweep.header.get("slowest", math.inf)))
    return {
        "plots": plots,
        "agree": all(len(found) == 1 for found in answers.values()),
        "missed": missed,
        "summary": summary,
    }

"""Turns the saved figures into report.md and its plots."""

import json
import os
import platform
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from statistics import geometric_mean

from bench import plot
from bench.measure import Figures
from bench.plot import number
from scripts.cluster import memory_mb, pg_config

RESULTS = Path(__file__).parent / "results" / "scale-1"
RIVALS = {
    "at-defaults": "at default settings",
    "faster": "on one core, against the best plan",
    "vs-duckdb": "on one core, against DuckDB",
}
# By the start of a workload's name.
FAMILIES = {
    "Everyday equi-joins": ("everyday-",),
    "Subqueries and misjudged loops": ("subquery-", "misjudged-"),
    "Bands, ranges and first rows": ("progressive-",),
    "Arrays": ("set-",),
    "Other spellings": ("spelling-",),
    "Foreign tables": ("foreign-", "bloom-foreign", "bloom-two-sites"),
    "With bbtree indexes": ("bf-",),
    "Equi-joins that spill": ("bloom-local", "heap-filter-"),
    "Nothing to gain": ("harm-", "overhead-"),
}
SAVINGS = {
    "less-pages": "pages read",
    "less-temp": "temporary pages",
    "less-wire": "bytes sent",
}


def machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    details = cpuinfo.read_text() if cpuinfo.exists() else ""
    model = re.search(r"model name\s*: (.*)", details)
    vectors = next((flag for flag in ("avx512f", "avx2", "asimd") if flag in details), "unknown")
    return (
        f"{model[1] if model else platform.machine()}, {os.cpu_count()} processors,"
        f" vector instructions {vectors}, {memory_mb() / 1024:.0f} GB;"
        f" {platform.system()}; {pg_config('--version')}"
    )


def verdict(figures: Figures) -> str:
    if not figures["agree"]:
        return "WRONG ANSWER"
    return "MISSED: " + ", ".join(figures["missed"]) if figures["missed"] else "met"


def table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (head, ["---"] * len(head), *rows))


def cells(values: Figures, names: Iterable[str], factor: float = 1) -> list[str]:
    return [number(values[name] * factor) if name in values else "" for name in names]


def image(folder: Path, name: str, svg: str) -> str:
    (folder / f"{name}.svg").write_text(svg, "utf-8")
    return f"![{name}]({name}.svg)"


def members(family: str, results: dict[str, Figures]) -> dict[str, Figures]:
    return {name: f for name, f in results.items() if name.startswith(FAMILIES[family])}


def unaided_ratios(results: dict[str, Figures], rival: str) -> list[float]:
    return [
        f["ratios"][rival]
        for f in results.values()
        if rival in f["ratios"] and (rival == "at-defaults" or not f["forced"])
    ]


def overview(folder: Path, results: dict[str, Figures]) -> list[str]:
    rows = {
        family: {
            label: ratios
            for rival, label in RIVALS.items()
            if (ratios := unaided_ratios(members(family, results), rival))
        }
        for family in FAMILIES
        if members(family, results)
    }
    chart = plot.ratio_chart("Each workload, with nothing forced", "times faster", rows)
    return [image(folder, "speed-up", chart)]


def workload_tables(_: Path, results: dict[str, Figures]) -> list[str]:
    head = ["Workload", "Times faster at defaults", "On one core", "joinery, ms", "Without, ms"]
    head += ["Times faster than DuckDB", "Notes"]
    blocks = []
    for family in FAMILIES:
        rows = []
        for name, f in members(family, results).items():
            ratios = f["ratios"]
            notes = ["forced on one core"] * f["forced"]
            notes += [
                f"{number(ratios[k])} times fewer {v}" for k, v in SAVINGS.items() if k in ratios
            ]
            notes += [verdict(f)] * (verdict(f) != "met")
            figures = [
                *cells(ratios, ["at-defaults", "faster"]),
                *cells(f["seconds"], ["joinery", "stock"], 1000),
                *cells(ratios, ["vs-duckdb"]),
            ]
            rows.append([f"`{name}`: {f['title']}", *figures, "; ".join(notes)])
        blocks += [f"### {family}", table(head, rows)] * bool(rows)
    return blocks


def workloads(folder: Path, results: dict[str, Figures]) -> list[str]:
    assert all(name.startswith(sum(FAMILIES.values(), ())) for name in results)
    return [*overview(folder, results), *workload_tables(folder, results)]


def queries(_: Path, results: dict[str, Figures]) -> list[str]:
    head = ["Queries", "Number", "Times faster, geometric mean", "Best", "Worst"]
    rows = [
        [name, str(len(ratios)), *map(number, (geometric_mean(ratios), max(ratios), min(ratios)))]
        for name, figures in results.items()
        if (ratios := list(figures["ratios"].values()))
    ]
    return [table(head, rows)]


def sweeps(folder: Path, results: dict[str, Figures]) -> list[str]:
    blocks = []
    for name, figures in results.items():
        for measure, chart in figures["plots"].items():
            suffix = "-" + re.sub(r"\W+", "-", measure.lower()) if len(figures["plots"]) > 1 else ""
            # Series of deliveries have their row counts in common, not their times.
            step = -1 if measure == "delivery" else 1
            across, inside = (chart["x_label"], chart["y_label"])[::step]
            lines = [dict(point[::step] for point in line) for line in chart["lines"].values()]
            rows = [[f"{x:,.10g}", *(cells(line, [x])[0] for line in lines)] for x in lines[0]]
            blocks += [
                f"### {name}: {inside}",
                image(folder, name + suffix, plot.line_chart(**chart)),
                table([across, *chart["lines"]], rows),
            ]
    return blocks


def choices(_: Path, results: dict[str, Figures]) -> list[str]:
    head = ["Point", "Chosen", "Fastest", "ms", "Time to the fastest", "Time to stock's choice"]
    blocks = []
    for name, figures in results.items():
        rows = [
            [p["where"], p["chosen"], p["fastest"], *cells(p, ["ms", "to_fastest", "to_stock"])]
            for p in figures["points"]
        ]
        blocks += [f"### {name}", f"The choice is {figures['summary']}.", table(head, rows)]
        rates = [[plan, number(rate)] for plan, rate in figures["calibration"].items()]
        blocks.append(table(["Plan chosen", "Nanoseconds for one cpu_operator_cost"], rates))
    return blocks


def growth(_: Path, results: dict[str, Figures]) -> list[str]:
    columns = {"one": "ms", "two": "ms on two processes", "MB": "MB"}
    head = ["Workload", *columns.values(), *(f"Larger: {label}" for label in columns.values())]
    rows = [
        [name, *cells(f["small"], columns), *cells(f["large"], columns)]
        for name, f in results.items()
    ]
    return [table(head, rows)]


def index(_: Path, results: dict[str, Figures]) -> list[str]:
    measures = list(next(iter(results.values()))["ratios"])
    rows = [[name, *cells(f["ratios"], measures), verdict(f)] for name, f in results.items()]
    return [table(["Key", *measures, "Goals"], rows)]


def steps(_: Path, results: dict[str, Figures]) -> list[str]:
    rows = [
        [f"`{name}`", number(assumed), number(f["measured"][name])]
        for f in results.values()
        for name, assumed in f["assumed"].items()
    ]
    return [table(["Step", "Assumed", "Measured"], rows)]


SECTIONS = {
    "queries": ("Sets of queries", queries),
    "workloads": ("Workloads", workloads),
    "sweeps": ("Sweeps", sweeps),
    "choices": ("The planner's choices", choices),
    "growth": ("joinery alone, as given and ten times larger", growth),
    "index": ("The costs of a bbtree, as multiples of a B-tree's", index),
    "steps": ("The shared steps of the cost model, in nanoseconds", steps),
}


def save(folder: Path, name: str, figures: Figures) -> None:
    path = folder / f"{name}.json"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps({**figures, "machine": machine()}, indent=1))


def saved(folder: Path, kind: str) -> dict[str, Figures]:
    return {
        path.stem: json.loads(path.read_text()) for path in sorted(folder.glob(f"{kind}/*.json"))
    }


def write(folder: Path, conditions: str) -> Path:
    """Reports every figure saved in the folder, so that partial runs add up."""
    blocks, machines = [], set()
    for kind, (heading, render) in SECTIONS.items():
        if results := saved(folder, kind):
            blocks += [f"## {heading}", *render(folder, results)]
            machines |= {figures["machine"] for figures in results.values()}
    report = folder / "report.md"
    folder.mkdir(parents=True, exist_ok=True)
    text = "\n\n".join(["# Benchmark results", *sorted(machines), conditions, *blocks])
    report.write_text(text + "\n", "utf-8")
    return report

"""Turns the saved figures into report.md and its plots."""

import json
import os
import platform
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from bench import plot
from bench.measure import Figures
from bench.plot import number
from scripts.cluster import memory_mb, pg_config

RIVALS = {"faster": "against stock PostgreSQL's best plan", "vs-duckdb": "against DuckDB"}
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


def workloads(folder: Path, results: dict[str, Figures]) -> list[str]:
    speed_ups = {
        name: {label: ratios[rival] for rival, label in RIVALS.items() if rival in ratios}
        for name, figures in results.items()
        if not name.startswith("overhead-") and (ratios := figures["ratios"])
    }
    sides = ("joinery", "stock", "DuckDB")
    head = ["Workload", *(f"{side}, ms" for side in sides), "Times faster than stock"]
    head += ["Than DuckDB", *(f"Times fewer {what}" for what in SAVINGS.values()), "Goals"]
    rows = [
        [name, *cells(f["seconds"], sides, 1000), *cells(f["ratios"], RIVALS | SAVINGS), verdict(f)]
        for name, f in results.items()
    ]
    if not speed_ups:
        return [table(head, rows)]
    chart = plot.ratio_chart("joinery's speed-up on each workload", "times faster", speed_ups)
    return [image(folder, "speed-up", chart), table(head, rows)]


def sweeps(folder: Path, results: dict[str, Figures]) -> list[str]:
    blocks = []
    for name, figures in results.items():
        for measure, chart in figures["plots"].items():
            suffix = "-" + re.sub(r"\W+", "-", measure.lower()) if len(figures["plots"]) > 1 else ""
            # Series of deliveries have their row counts in common, not their times.
            step = -1 if measure == "delivery" else 1
            across, inside = (chart["x_label"], chart["y_label"])[::step]
            lines = [dict(point[::step] for point in line) for line in chart["lines"].values()]
            rows = [[number(x), *(cells(line, [x])[0] for line in lines)] for x in lines[0]]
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


def write(folder: Path, conditions: str) -> Path:
    """Reports every figure saved in the folder, so that partial runs add up."""
    blocks, machines = [], set()
    for kind, (heading, render) in SECTIONS.items():
        paths = sorted(folder.glob(f"{kind}/*.json"))
        if results := {path.stem: json.loads(path.read_text()) for path in paths}:
            blocks += [f"## {heading}", *render(folder, results)]
            machines |= {figures["machine"] for figures in results.values()}
    report = folder / "report.md"
    folder.mkdir(parents=True, exist_ok=True)
    text = "\n\n".join(["# Benchmark results", *sorted(machines), conditions, *blocks])
    report.write_text(text + "\n", "utf-8")
    return report

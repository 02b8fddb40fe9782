"""Copies the saved figures at scale 1 into the manual, so that its tables and plots agree."""

import re
import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from bench import report
from bench.measure import Figures
from bench.plot import number

ROOT = Path(__file__).parent.parent
PLOTS = ROOT / "docs" / "plots"
STRETCH = re.compile(r"(<!-- figures: ([\w-]+) -->\n).*?(<!-- end -->)", flags=re.S)


def span(ratios: list[float]) -> str:
    return " to ".join(dict.fromkeys(map(number, (min(ratios), max(ratios))))) if ratios else ""


def headlines(_: Path, results: dict[str, Figures]) -> list[str]:
    head = ["Workloads", "Times faster at default settings", "On one core, against the best plan"]
    rows = [
        [family, *(span(report.unaided_ratios(members, r)) for r in ("at-defaults", "faster"))]
        for family in report.FAMILIES
        if (members := report.members(family, results))
    ]
    return [report.table(head, rows)]


def choices(_: Path, results: dict[str, Figures]) -> list[str]:
    rows = [[f"`{name}`", f["summary"], report.verdict(f)] for name, f in results.items()]
    return [report.table(["Grid", "The chosen plan is", "Goals"], rows)]


def machines(_: Path, results: dict[str, Figures]) -> list[str]:
    found = {figures["machine"] for figures in results.values()}
    if len(found) > 1:
        sys.exit(f"bench: the figures come from several machines: {found}")
    return [f"{found.pop()}."]


# A stretch's name, the kind of benchmark that it shows, and how.
STRETCHES: dict[str, tuple[str, Callable[[Path, dict[str, Figures]], list[str]]]] = {
    "machine": ("*", machines),
    "queries": ("queries", report.queries),
    "headlines": ("workloads", headlines),
    "workloads": ("workloads", report.workload_tables),
    "choices": ("choices", choices),
    "growth": ("growth", report.growth),
    "index": ("index", report.index),
}


def filled(stretch: re.Match[str]) -> str:
    kind, render = STRETCHES[stretch[2]]
    if not (results := report.saved(report.RESULTS, kind)):
        print(f"No figures for {stretch[2]}, which stays as it is.")
        return stretch[0]
    return stretch[1] + "\n\n".join(render(PLOTS, results)) + "\n" + stretch[3]


def main() -> None:
    pages = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    for page in pages:
        page.write_text(STRETCH.sub(filled, page.read_text("utf-8")), "utf-8")

    shown = "".join(page.read_text("utf-8") for page in pages)
    with tempfile.TemporaryDirectory() as drawn:
        for kind, draw in (("workloads", report.overview), ("sweeps", report.sweeps)):
            if results := report.saved(report.RESULTS, kind):
                draw(Path(drawn), results)
        for plot in Path(drawn).glob("*.svg"):
            if f"plots/{plot.name}" in shown:
                shutil.copy(plot, PLOTS)


if __name__ == "__main__":
    main()

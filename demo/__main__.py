"""Shows each join on stock PostgreSQL and on joinery. Arguments select scenes by name."""

import contextlib
import re
import sys
import textwrap
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from bench.plot import number
from bench.recipe import Recipe, create_database, is_selected
from scripts.cluster import Cluster, Session, SqlError, memory_mb

ANSWER_LINES_SHOWN = 5


@dataclass
class Outcome:
    ms: float
    answer: str
    plan: str


def bold(text: str) -> str:
    return f"\033[1m{text}\033[0m" if sys.stdout.isatty() else text


def show(heading: str, text: str) -> None:
    if text:
        print(f"\n{heading}\n{textwrap.indent(text, '    ')}", flush=True)


@contextlib.contextmanager
def progress(activity: str) -> Iterator[None]:
    """Prints a dot for each second that the block takes."""
    done = threading.Event()

    def tick() -> None:
        while not done.wait(1):
            print(".", end="", flush=True)

    print(f"{activity} ..", end="", flush=True)
    start = time.perf_counter()
    threading.Thread(target=tick, daemon=True).start()
    try:
        yield
    finally:
        done.set()
        print(f" {time.perf_counter() - start:.1f} s", flush=True)


def run_query(db: Session, settings: str, query: str) -> Outcome:
    """Runs the query for its answer and again for its plan. The faster run counts."""
    db.run(settings)
    seconds, answer = db.timed(query)
    plan = db.run(f"EXPLAIN (ANALYZE, COSTS OFF, TIMING OFF) {query}")
    explained_ms = sum(map(float, re.findall(r"^\w+ Time: ([\d.]+) ms", plan, flags=re.M)))
    return Outcome(min(seconds * 1000, explained_ms), answer, plan)


def play(cluster: Cluster, scene: Recipe) -> tuple[Outcome, Outcome]:
    rewrite = scene.sql("rewrite").removesuffix(";")
    forced = scene.header.get("forced", "")
    with cluster.session() as admin:
        create_database(admin, "scene")
    with cluster.session("scene", scale=1) as db:
        with progress("Loading the tables"):
            scene.load_remote(cluster, scale=1)
            db.run("CREATE EXTENSION joinery; SET joinery.enabled = off")
            scene.load_stock(db)
        with progress("Running stock PostgreSQL"):
            work_mem = f"SET work_mem = '{scene.work_mem}'"
            stock = run_query(db, work_mem, rewrite or scene.query)
        with progress("Preparing and running joinery"):
            db.run(f"RESET work_mem; RESET joinery.enabled;\n{scene.sql('joinery')}")
            ours = run_query(db, f"{work_mem}; {forced}", scene.query)

    show("The query:", scene.query)
    show("Stock PostgreSQL has:", scene.sql("stock"))
    show("Stock PostgreSQL needs it written as:", rewrite)
    show(bold("Stock PostgreSQL:"), stock.plan)
    show("joinery adds:", f"{scene.sql('joinery')}\n{forced}".strip())
    show(bold("joinery:"), ours.plan)
    return stock, ours


def first_lines(answer: str) -> str:
    lines = answer.replace("|", " | ").splitlines() or ["(no rows)"]
    more = len(lines) - ANSWER_LINES_SHOWN
    return "\n".join(lines[:ANSWER_LINES_SHOWN] + [f"(and {more} more rows)"] * (more > 0))


def conclude(scene: Recipe, stock: Outcome, ours: Outcome) -> list[str]:
    """Says how the scene ended, and returns its row of the summary."""
    if stock.answer != ours.answer:
        show("Stock PostgreSQL answers:", first_lines(stock.answer))
        show("joinery answers:", first_lines(ours.answer))
        raise SqlError("THE ANSWERS DIFFER")
    show("The answers agree:", first_lines(ours.answer))
    speed_up = f"{stock.ms / ours.ms:.1f}x"
    times = [f"{number(outcome.ms)} ms" for outcome in (stock, ours)]
    print(bold(f"\nSpeed-up: {speed_up} ({times[0]} down to {times[1]})"))
    nodes = dict.fromkeys(re.findall(r"Custom Scan \((.+? (?:Join|Index))\)", ours.plan))
    return [scene.name.split("-", 1)[-1], ", ".join(nodes) or "stock's plan", *times, speed_up]


def main() -> int:
    paths = sorted(Path(__file__).parent.glob("scenes/*.sql"))
    scenes = [Recipe(path) for path in paths if is_selected(path.stem, sys.argv[1:])]
    if not scenes:
        sys.exit(f"demo: no scene matches; there are: {' '.join(path.stem for path in paths)}")
    print("Each query runs twice, in one process, on a throwaway server. The faster run counts.")
    summary = [["Scene", "Node", "Stock", "joinery", "Speed-up"]]
    with Cluster(
        session_preload_libraries="joinery",
        shared_buffers=f"{min(1024, memory_mb() // 4)}MB",
        wal_level="minimal",
        max_wal_senders="0",
    ) as cluster:
        for position, scene in enumerate(scenes, 1):
            print(bold(f"\n=== {position} of {len(scenes)}: {scene.title} ==="))
            print(*scene.description[1:], "", sep="\n")
            summary.append(conclude(scene, *play(cluster, scene)))

    print(bold("\n=== Summary ===\n"))
    width = max(len(row[0]) for row in summary)
    for name, node, stock, ours, speed_up in summary:
        print(f"{name:{width}}  {node:24}{stock:>10}{ours:>10}{speed_up:>10}")
    print("\nAll answers agree. The server has been removed.")
    return 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except SqlError as error:
        sys.exit(f"demo: {error}")
    except KeyboardInterrupt:
        sys.exit(130)

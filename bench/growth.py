"""How joinery's time and memory grow with a workload's size, and what a second process gains."""

from bench import measure
from bench.measure import Figures
from bench.recipe import Recipe
from scripts.cluster import memory_mb

FACTOR = 10
WORKLOADS = (
    "bf-int-1pct",
    "bloom-local",
    "heap-filter-medium",
    "progressive-overlap",
    "progressive-to-the-end",
    "set-dense-selective",
    "set-sparse-any",
)
CACHE_EVERYTHING = """
CREATE EXTENSION pg_prewarm;
SELECT pg_prewarm(oid) FROM pg_class
WHERE relnamespace = 'public'::regnamespace AND relkind IN ('r', 'i')
"""


def at_scale(work: Recipe, scale: float) -> tuple[Figures, bool]:
    """The figures, and whether one process and two give the same answer."""
    # Once tables outgrow shared buffers, reading them hides how the join itself grows.
    buffers = f"{memory_mb() * 2 // 5}MB"
    cluster = work.cluster(session_preload_libraries="joinery", shared_buffers=buffers)
    with cluster, cluster.session(scale=scale) as db:
        setup = work.sql("setup").replace("CREATE TABLE", "CREATE UNLOGGED TABLE")
        db.run(f"CREATE EXTENSION joinery; {setup}; {work.sql('joinery')}; VACUUM (ANALYZE)")
        db.run(f"{CACHE_EVERYTHING}; {work.header.get('forced', '')}")
        memory = measure.private_memory(db, work.query)
        one, answer = measure.best_time(db, work.query)
        db.run("SET max_parallel_workers_per_gather = 1")
        two, parallel_answer = measure.best_time(db, work.query)
    return {"one": one * 1000, "two": two * 1000, "MB": memory / 2**20}, answer == parallel_answer


def run(work: Recipe, scale: float) -> Figures:
    small, small_agrees = at_scale(work, scale)
    large, large_agrees = at_scale(work, scale * FACTOR)
    return {
        "small": small,
        "large": large,
        "agree": small_agrees and large_agrees,
        "missed": [],
        "summary": ", then ".join(
            "{one:.0f} ms in {MB:.0f} MB, {two:.0f} ms on two processes".format(**figures)
            for figures in (small, large)
        ),
    }

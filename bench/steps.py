"""Times the steps that join_nodes/planner/step_costs.h prices, beside their constants."""

import shutil
import statistics
from collections import defaultdict
from pathlib import Path

from bench.measure import Figures
from scripts.cluster import Cluster

RUNS = 7
TOLERANCE = 3


def run() -> Figures:
    assumed: dict[str, float] = {}
    times: dict[str, list[float]] = defaultdict(list)
    built = Path(__file__).parent.glob("step_timer.*")
    library = next(path for path in built if path.suffix in (".so", ".dylib"))
    with Cluster() as cluster, cluster.session() as db:
        # The server's account may be unable to read the source tree.
        copy = shutil.copy(library, cluster.home)
        db.run(
            "CREATE FUNCTION time_steps() RETURNS TABLE (name text, assumed float8, took float8)"
            f" LANGUAGE c AS '{copy}'"
        )
        for _ in range(RUNS):
            for line in db.run("SELECT * FROM time_steps()").splitlines():
                name, value, time = line.split("|")
                assumed[name] = float(value)
                times[name].append(float(time))
    measured = {name: statistics.median(values) for name, values in times.items()}
    return {
        "assumed": assumed,
        "measured": measured,
        "agree": True,
        "missed": [
            n for n in assumed if not 1 / TOLERANCE <= measured[n] / assumed[n] <= TOLERANCE
        ],
        "summary": ", ".join(f"{n} {measured[n]:.2g} for {assumed[n]:.2g}" for n in assumed),
    }

"""What a bbtree costs as an everyday index, as a multiple of what a B-tree costs."""

import time
from concurrent.futures import ThreadPoolExecutor

from bench.measure import Figures
from scripts.cluster import Cluster, Session

ROWS = 1_000_000
ROUNDS = 4  # noise only adds time, so each side's best round counts
KEYS = {
    "serial-bigint": "i::bigint",
    "random-bigint": "hashint8extended(i, 1)",
    "uuid": "md5(i::text)::uuid",
    "text": "left(md5(i::text), 12) || '@example.org'",
    # Rows to a value, on average; a remainder takes either sign.
    "foreign-key-10": "hashint4(i) % ({rows} / 20)",
    "foreign-key-1000": "hashint4(i) % ({rows} / 2000 + 1)",
}
AT_MOST = {
    "build": 1.0,
    "size": 1.15,
    "insert": 1.15,
    "insert WAL": 1.5,
    "lookup": 1.0,
    "ordered scan": 1.0,
    "vacuum": 1.5,
    "trickle WAL": 2.0,
}


def two_writers(cluster: Cluster) -> float:
    """The time that two sessions take to insert alternate rows, and so to share the same leaves."""

    def insert(half: int) -> None:
        with cluster.session() as db:
            db.run(f"INSERT INTO t SELECT * FROM source WHERE i % 2 = {half}")

    start = time.perf_counter()
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(insert, (0, 1)))
    return time.perf_counter() - start


def wal_of(db: Session, sql: str) -> tuple[float, int]:
    """The time that some statements take, and the bytes that they log."""
    start = db.run("SELECT pg_current_wal_insert_lsn()")
    seconds = db.timed(sql)[0]
    return seconds, int(db.run(f"SELECT pg_current_wal_insert_lsn() - '{start}'"))


def trickle(db: Session, key: str, rows: int) -> int:
    """The WAL of 1% more rows, a few deletes, and a VACUUM after each.

    No checkpoint has come since the pages were written: their images would hide the difference.
    """
    db.run("VACUUM t")
    return wal_of(
        db,
        f"INSERT INTO t SELECT {key}, i FROM generate_series({rows + 1}, {rows + rows // 100}) i;"
        "VACUUM t; DELETE FROM t WHERE i % 300 = 0; VACUUM (INDEX_CLEANUP on) t",
    )[1]


def costs(
    cluster: Cluster, db: Session, method: str, key: str, rows: int
) -> tuple[dict[str, float], list[str]]:
    """One round of every measure; and the answers read back, which must agree between methods."""
    cost = {}
    db.run("CHECKPOINT; CREATE TABLE t AS SELECT * FROM source")
    cost["build"] = db.timed(f"CREATE INDEX t_k ON t USING {method} (k)")[0]
    cost["size"] = int(db.run("SELECT pg_relation_size('t_k')"))
    cost["trickle WAL"] = trickle(db, key, rows)
    db.run("TRUNCATE t; CHECKPOINT")
    cost["insert"], cost["insert WAL"] = wal_of(db, "INSERT INTO t SELECT * FROM source")
    db.run("VACUUM (ANALYZE) t")
    lookups = "SELECT sum((SELECT t.i FROM t WHERE t.k = s.k LIMIT 1)) FROM source s"
    cost["lookup"], found = db.timed(lookups)
    cost["ordered scan"], last = db.timed(f"SELECT k FROM t ORDER BY k OFFSET {rows - 1}")
    db.run("DELETE FROM t WHERE i % 5 = 0")
    cost["vacuum"] = db.timed("VACUUM t")[0]
    db.run("TRUNCATE t")
    cost["two writers"] = two_writers(cluster)
    db.run("DROP TABLE t")
    return cost, [found, last]


def run(name: str, scale: float) -> Figures:
    rows = int(ROWS * scale)
    key = KEYS[name].format(rows=rows)
    cluster = Cluster(
        loopback=False,
        session_preload_libraries="joinery",
        max_parallel_maintenance_workers="0",
        enable_sort="off",
        enable_bitmapscan="off",
    )
    with cluster, cluster.session() as db:
        # With joinery enabled, an Automatic Index would answer the repeated lookups.
        db.run(
            "CREATE EXTENSION joinery; SET joinery.enabled = off;"
            f"CREATE TABLE source AS SELECT {key} AS k, i FROM generate_series(1, {rows}) i;"
            "VACUUM source"
        )
        rounds = [
            (costs(cluster, db, "bbtree", key, rows), costs(cluster, db, "btree", key, rows))
            for _ in range(ROUNDS)
        ]
    ratios = {
        what: min(ours[0][what] for ours, _ in rounds) / min(stock[0][what] for _, stock in rounds)
        for what in (*AT_MOST, "two writers")
    }
    return {
        "ratios": ratios,
        "agree": all(ours[1] == stock[1] for ours, stock in rounds),
        "missed": [what for what, goal in AT_MOST.items() if ratios[what] > goal],
        "summary": ", ".join(f"{what} {ratio:.2f}x" for what, ratio in ratios.items()),
    }

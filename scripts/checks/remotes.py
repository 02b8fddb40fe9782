"""Joins with servers of other ages. Usage: remotes.py postgres|joinery BINDIR

postgres   BINDIR is a PostgreSQL before 14, which searches an array from end to end for each row.
joinery    BINDIR has joinery 0.1.0 installed. Each server joins with the other.
"""

import json
import sys
from pathlib import Path

from bench.measure import explain_analyze, plan_values
from scripts.cluster import Cluster, Session

TABLES = """
    CREATE TABLE big AS
      SELECT i AS k, i % 7 AS g, md5(i::text) AS word FROM generate_series(1, 200000) i;
    CREATE TABLE indexed AS TABLE big;
    CREATE INDEX ON indexed (k, g);
    CREATE TABLE parts (LIKE big) PARTITION BY RANGE (k);
    CREATE TABLE low PARTITION OF parts FOR VALUES FROM (0) TO (100000);
    CREATE TABLE high PARTITION OF parts FOR VALUES FROM (100000) TO (300000);
    INSERT INTO parts TABLE big;
    CREATE VIEW seen AS TABLE big;
    CREATE TABLE other AS SELECT k * 19 AS k, g, word FROM big;
    CREATE TABLE keys AS SELECT * FROM big WHERE k % 20 = 0;
    ANALYZE"""
JOINS = [
    f"{keys} a JOIN far.{table} b USING ({columns})"
    for keys in ("keys", "(SELECT * FROM keys WHERE k < 100)")
    for table in ("big", "indexed", "parts", "seen")
    for columns in ("k", "word", "k, g")
]
FILTERED = "keys a JOIN far.big b USING (k)"
RELAYED = "far.big a JOIN twin.other b USING (k)"


def cluster(bindir: str | None, **settings: str) -> Cluster:
    made = Cluster(True, shared_buffers="128MB", **settings)
    made.bin = Path(bindir or made.bin)
    return made


def connect(db: Session, remote: Cluster, name: str, options: str = "") -> None:
    db.run(f"""
        CREATE EXTENSION IF NOT EXISTS postgres_fdw;
        CREATE SERVER {name} FOREIGN DATA WRAPPER postgres_fdw
          OPTIONS (host '127.0.0.1', port '{remote.port}', dbname 'postgres' {options});
        CREATE USER MAPPING FOR CURRENT_USER SERVER {name} OPTIONS (password '{remote.password}');
        CREATE SCHEMA {name};
        IMPORT FOREIGN SCHEMA public FROM SERVER {name} INTO {name};
        ANALYZE {name}.big, {name}.other""")


def query(join: str) -> str:
    return f"SELECT count(*), sum(a.k), min(b.word) FROM {join}"


def check(db: Session, join: str, shown: str) -> None:
    """The rows are stock's, and EXPLAIN ANALYZE has that line."""
    stock = db.run(f"SET joinery.enabled = off; {query(join)}; RESET joinery.enabled")
    plan = explain_analyze(db, query(join))["Plan"]
    if db.run(query(join)) != stock or not plan_values(plan, shown):
        sys.exit(f'{join}: other rows than stock\'s, or no "{shown}" in\n{json.dumps(plan)}')


def old_postgres(bindir: str) -> None:
    with (
        cluster(bindir) as old,
        cluster(None, session_preload_libraries="joinery") as new,
        old.session() as remote,
        new.session() as db,
    ):
        version = remote.run("SHOW server_version")
        if int(remote.run("SHOW server_version_num")) >= 140000:
            sys.exit(f"PostgreSQL {version} is not old enough")
        remote.run(TABLES)
        db.run(f"CREATE EXTENSION joinery; {TABLES}")
        connect(db, old, "far", ", fetch_size '10000'")
        db.run("ANALYZE far.indexed, far.parts, far.seen")
        for join in JOINS:
            check(db, join, "Key List Sent To")
            if join.startswith("keys") and "ANY" in db.run(
                f"EXPLAIN (ANALYZE, VERBOSE) {query(join)}"
            ):
                sys.exit(f"{join}: a long array was sent")
    print(f"{len(JOINS)} joins sent keys to PostgreSQL {version} in a form that suits it")


def old_joinery(bindir: str) -> None:
    listed = ", fetch_size '10000', extensions 'joinery'"
    with (
        cluster(bindir, session_preload_libraries="joinery") as old,
        cluster(None, session_preload_libraries="joinery") as new,
    ):
        for server in (old, new):
            with server.session() as db:
                db.run(f"CREATE EXTENSION joinery VERSION '0.1.0'; {TABLES}")
        for here, there in ((old, new), (new, old)):
            with here.session() as db:
                connect(db, there, "far", listed)
                connect(db, there, "twin", listed)
                db.run("SET joinery.bloom_filter_bits = 2000000; SET work_mem = '64MB'")
                # The second time, filters travel as differences.
                for _ in range(2):
                    check(db, FILTERED, "Filter Sent To")
                    check(db, RELAYED, "Filters Built Remotely")

        # 0.1.0 sends filters only to a release that it knows.
        with new.session() as db:
            db.run("ALTER EXTENSION joinery UPDATE")
            check(db, FILTERED, "Filter Sent To")
        with old.session() as db:
            check(db, FILTERED, "Key List Sent To")
    print("joinery 0.1.0 and this release join with each other, in both directions")


if __name__ == "__main__":
    {"postgres": old_postgres, "joinery": old_joinery}[sys.argv[1]](sys.argv[2])

"""Carries bbtrees through pg_upgrade, to the server of $PG_CONFIG. Usage: upgrade.py OLD_BINDIR"""

import hashlib
import sys
from pathlib import Path

from scripts.checks.server_log import forcing
from scripts.cluster import Cluster, Session

KEYS = {
    "dense": "n::int",
    "scattered": "hashint8extended(n, 0)",
    "decimal": "n / 100.0",
    "moment": "timestamptz '2025-01-01 00:00+00' + n * interval '1 min'",
    "guid": "md5(n::text)::uuid",
    "icu": 'md5(n::text) COLLATE "en-x-icu"',
    "enum": "('label' || n % 900)::label",
    "added": "md5(n::text)::citext",
}
SETUP = r"""
    CREATE EXTENSION joinery;
    CREATE EXTENSION citext;
    SELECT bbtree_add_type('citext');
    SELECT format('CREATE TYPE label AS ENUM (%s)', string_agg(quote_literal('label' || n), ', '))
    FROM generate_series(0, 899) n \gexec"""


def rows(key: str, first: int, step: int) -> str:
    return f"SELECT {key} AS k, n FROM generate_series({first}, 60000, {step}) n"


def join(db: Session, name: str) -> str:
    """Checks both trees and that the join reads them rightly, and returns its answer."""
    db.run(f"SELECT bbtree_verify('{name}_a_k'), bbtree_verify('{name}_b_k')")
    query = f"SELECT count(*), sum(a.n + b.n) FROM {name}_a a JOIN {name}_b b USING (k)"
    stock = db.run(f"SET joinery.enabled = off; {query}; RESET joinery.enabled")
    if "BF Merge Join" not in db.run(f"EXPLAIN {query}") or db.run(query) != stock:
        sys.exit(f"{name}: BF Merge Join did not run, or did not answer as stock does")
    return stock


def digest(cluster: Cluster, db: Session, name: str) -> str:
    path = db.run(f"CHECKPOINT; SELECT pg_relation_filepath('{name}_a_k')")
    return hashlib.sha256((cluster.data / path).read_bytes()).hexdigest()


def main() -> None:
    settings = {"session_preload_libraries": "joinery", "shared_buffers": "128MB"}
    settings |= forcing(["BF Merge Join"])
    old, new = Cluster(False, **settings), Cluster(False, **settings)
    old.bin = Path(sys.argv[1])
    for cluster in (old, new):
        cluster.initdb_options.append("--data-checksums")

    with old, new:
        with old.session() as db:
            db.run(SETUP)
            for name, key in KEYS.items():
                for table, step in ((f"{name}_a", 2), (f"{name}_b", 501)):
                    db.run(
                        f"CREATE TABLE {table} AS {rows(key, 1, step * 2)};"
                        f"CREATE INDEX {table}_k ON {table} USING bbtree (k);"
                        f"INSERT INTO {table} {rows(key, 1 + step, step * 2)}"
                    )
            before = {name: (digest(old, db, name), join(db, name)) for name in KEYS}
            old_version = db.run("SHOW server_version")

        for cluster in (old, new):
            cluster.stop("fast")
        folders = ["-b", old.bin, "-B", new.bin, "-d", old.data, "-D", new.data]
        new.as_owner("pg_upgrade", "--no-sync", "-U", "postgres", *folders)
        new.start()

        with new.session() as db:
            for name, key in KEYS.items():
                if (digest(new, db, name), join(db, name)) != before[name]:
                    sys.exit(f"{name}: the index file or the join's answer changed in the upgrade")
                db.run(
                    f"INSERT INTO {name}_a {rows(key, 2, 2)};"
                    f"DELETE FROM {name}_a WHERE n % 5 = 0; VACUUM {name}_a"
                )
                join(db, name)
            new_version = db.run("SHOW server_version")
    print(f"bbtrees on {len(KEYS)} key types went from {old_version} to {new_version} unchanged,")
    print("and verify and join rightly, before and after further writes")


if __name__ == "__main__":
    main()

"""Counts the round trips that a join with shards waits for, through a delaying relay."""

import contextlib
import unittest

from scripts.cluster import Cluster, Session
from scripts.relay import Relay

SHARDS = 8
SETUP = rf"""
    CREATE EXTENSION joinery;
    CREATE EXTENSION postgres_fdw;
    CREATE TABLE shards (k int) PARTITION BY RANGE (k);
    SELECT format('CREATE TABLE t%s AS SELECT generate_series(%s, %s) AS k', n, low, low + 1999),
      format('CREATE SERVER s%s FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host %L, port %L,
              dbname %L, async_capable %L, fetch_size %L, extensions %L)',
             n, :'host', :'far_port', 'postgres', 'true', 10000, 'joinery'),
      format('CREATE USER MAPPING FOR CURRENT_USER SERVER s%s', n),
      format('CREATE FOREIGN TABLE f%s PARTITION OF shards FOR VALUES FROM (%s) TO (%s)
              SERVER s%1$s OPTIONS (table_name %4$L)', n, low, low + 2000, 't' || n)
    FROM generate_series(0, {SHARDS - 1}) n, LATERAL (SELECT n * 2000) bounds (low) \gexec
    CREATE TABLE keys AS SELECT generate_series(0, {SHARDS * 2000 - 1}, 1000) AS k;
    ANALYZE keys"""
QUERY = "SELECT count(*) FROM keys JOIN shards USING (k) WHERE keys.k < {}"


class RoundTrips(unittest.TestCase):
    relay: Relay
    db: Session

    @classmethod
    def setUpClass(cls) -> None:
        stack = contextlib.ExitStack()
        cls.addClassCleanup(stack.close)
        cluster = Cluster(True, session_preload_libraries="joinery", shared_buffers="32MB")
        stack.enter_context(cluster)
        cls.relay = stack.enter_context(Relay(cluster.port, 0.02))
        cls.db = stack.enter_context(cluster.session(far_port=cls.relay.port))
        cls.db.run(SETUP)

    def round_trips(self, shards: int, enabled: bool) -> int:
        """A process that is held up can only add to the count, so the least is right."""
        counts = []
        self.db.run(f"SET joinery.enabled = {enabled}")
        for _ in range(4):
            before = self.relay.round_trips
            self.assertEqual(self.db.run(QUERY.format(shards * 2000)), str(shards * 2))
            counts.append(self.relay.round_trips - before)
        return min(counts)

    def test_one_shard_costs_what_one_table_does(self) -> None:
        # START TRANSACTION, DECLARE, FETCH, CLOSE and COMMIT.
        self.assertEqual(self.round_trips(1, enabled=True), 5)

    def test_shards_overlap(self) -> None:
        # postgres_fdw begins and commits on one server after another. All else may overlap.
        ours = self.round_trips(SHARDS, enabled=True)
        self.assertLess(ours, 3 * SHARDS)
        self.assertLess(ours, self.round_trips(SHARDS, enabled=False))

-- Rows delivered over time: a cursor on a one-to-one join of two unindexed tables
-- vary: rows = 1 10 100 1000 10000 30000 100000 300000 600000 1000000
-- measure: delivery
-- x-scale: log
-- y-scale: log
--- setup
CREATE UNLOGGED TABLE a AS
  SELECT hashint8extended(i, 1) AS k, i AS v FROM generate_series(1, (1000000 * :scale)::int) i;
CREATE UNLOGGED TABLE b AS SELECT * FROM a ORDER BY hashint4(v), v;
--- query
SELECT a.v, b.v FROM a JOIN b USING (k)
--- series hash join
SET joinery.enabled = off;
SET enable_mergejoin = off;
SET enable_nestloop = off;
--- series sort-merge join
SET joinery.enabled = off;
SET enable_hashjoin = off;
SET enable_nestloop = off;
--- series Progressive Merge Join
SET joinery.enabled = on;
--- series the same, blocking
SET cursor_tuple_fraction = 1;

-- BF Merge Join: two tables of a million scattered bigint keys
-- vary: share = 0.00001 0.0001 0.001 0.01 0.1 0.5 1
-- x-label: share of keys in both tables
-- x-scale: log
-- y-scale: log
-- measure: time
--- setup
CREATE TABLE a AS SELECT hashint8extended(i, 1) AS k, i AS v FROM generate_series(1, (1000000 * :scale)::int) i;
CREATE TABLE a0 AS TABLE a;
CREATE TABLE b (LIKE a);
CREATE TABLE b0 (LIKE a);
--- stock
CREATE INDEX ON a (k) INCLUDE (v);
--- joinery
CREATE INDEX ON a USING bbtree (k);
CREATE INDEX ON a0 USING bbtree (k) WITH (filter_levels = 0);
--- point
DROP TABLE b, b0;
CREATE TABLE b AS SELECT hashint8extended(v, CASE WHEN v % round(1.0 / :share)::int = 0 THEN 1 ELSE 2 END) AS k, v FROM a;
CREATE TABLE b0 AS TABLE b;
CREATE INDEX ON b (k) INCLUDE (v);
CREATE INDEX ON b USING bbtree (k);
CREATE INDEX ON b0 USING bbtree (k) WITH (filter_levels = 0);
VACUUM (ANALYZE) a, a0, b, b0;
--- query
SELECT count(*), sum(a.v + b.v) FROM a JOIN b USING (k)
--- series stock's best plan
SET joinery.enabled = off;
-- try each join method
--- series with filters
SET joinery.force = on;
SET joinery.enable_heap_filter_join = off;
SET joinery.enable_progressive_join = off;
SET joinery.enable_bloom_join = off;
--- series without filters
SET joinery.force = on;
SET joinery.enable_heap_filter_join = off;
SET joinery.enable_progressive_join = off;
SET joinery.enable_bloom_join = off;
SELECT count(*), sum(a.v + b.v) FROM a0 a JOIN b0 b USING (k)
--- series the planner's choice
SET joinery.enabled = on;

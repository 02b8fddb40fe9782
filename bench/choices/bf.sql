-- An equality join of two tables that have both a bbtree and a covering B-tree.
-- vary: one_in = 1 30 3000
-- vary: size_ratio = 1 50
-- vary: work_mem = 1MB 64MB
-- vary: limit = 10 ALL
--- setup
CREATE TABLE b AS SELECT hashint8extended(i, 1) AS k, i AS v FROM generate_series(1, (300000 * :scale)::int) i;
--- stock
CREATE INDEX ON b (k) INCLUDE (v);
--- joinery
CREATE INDEX ON b USING bbtree (k);
--- point
DROP TABLE IF EXISTS a;
CREATE TABLE a AS SELECT hashint8extended(i, CASE WHEN i % :one_in = 0 THEN 1 ELSE 2 END) AS k, i AS v
  FROM generate_series(1, (300000 * :scale / :size_ratio)::int) i;
CREATE INDEX ON a (k) INCLUDE (v);
CREATE INDEX ON a USING bbtree (k);
VACUUM (ANALYZE) a;
--- query
SELECT count(x) FROM (SELECT a.v + b.v AS x FROM a JOIN b USING (k) LIMIT :limit) s

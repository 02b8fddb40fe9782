-- A band join; stock has a covering index for a nested loop.
-- vary: size_ratio = 1 30 1000
-- vary: width = 1 1000
-- vary: work_mem = 1MB 64MB
-- vary: limit = 10 ALL
--- setup
CREATE TABLE b AS SELECT hashint4(i) & 33554431 AS t, i AS v FROM generate_series(1, (150000 * :scale)::int) i;
--- stock
CREATE INDEX ON b (t) INCLUDE (v);
--- point
DROP TABLE IF EXISTS a;
CREATE TABLE a AS SELECT hashint4(-i) & 33554431 AS t, i AS v
  FROM generate_series(1, (150000 * :scale / :size_ratio)::int) i;
VACUUM (ANALYZE) a;
--- query
SELECT count(x) FROM (SELECT a.v + b.v AS x FROM a JOIN b ON b.t BETWEEN a.t AND a.t + :width LIMIT :limit) s

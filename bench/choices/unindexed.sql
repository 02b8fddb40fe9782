-- An equality join without indexes, which the heap-filter, progressive and Bloom joins all compete for.
-- vary: one_in = 1 100
-- vary: size_ratio = 1 10
-- vary: work_mem = 1MB 4MB 64MB
-- vary: limit = 10 ALL
--- setup
CREATE TABLE b AS SELECT hashint8extended(i, 1) AS k, repeat(md5(i::text), 2) AS note
  FROM generate_series(1, (400000 * :scale)::int) i ORDER BY 2;
--- point
DROP TABLE IF EXISTS a;
CREATE TABLE a AS SELECT hashint8extended(i, CASE WHEN i % :one_in = 0 THEN 1 ELSE 2 END) AS k, i AS v
  FROM generate_series(1, (400000 * :scale / :size_ratio)::int) i;
VACUUM (ANALYZE) a;
--- query
SELECT count(x) FROM (SELECT a.v + ascii(b.note) AS x FROM a JOIN b USING (k) LIMIT :limit) s

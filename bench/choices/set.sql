-- Arrays that overlap; stock has GIN.
-- vary: domain = 20000 2000000
-- vary: size_ratio = 1 30 1000
-- vary: work_mem = 1MB 64MB
-- vary: limit = 10 ALL
--- point
DROP TABLE IF EXISTS a, b;
CREATE TABLE a AS SELECT i AS id, ARRAY(SELECT (hashint4(i * 4 + j) & 1073741823) % :domain
  FROM generate_series(0, 3) j) AS s FROM generate_series(1, (20000 * :scale / :size_ratio)::int) i;
CREATE TABLE b AS SELECT i AS id, ARRAY(SELECT (hashint4(-i * 4 - j) & 1073741823) % :domain
  FROM generate_series(0, 3) j) AS s FROM generate_series(1, (20000 * :scale)::int) i;
CREATE INDEX ON b USING gin (s);
VACUUM (ANALYZE) a, b;
--- query
SELECT count(x) FROM (SELECT a.id + b.id AS x FROM a JOIN b ON a.s && b.s LIMIT :limit) s

-- An equality join of a local table and a foreign one.
-- vary: one_in = 1 100
-- vary: size_ratio = 1 100
-- vary: work_mem = 1MB 64MB
-- vary: limit = 10 ALL
--- remote
CREATE TABLE b AS SELECT hashint8extended(i, 1) AS k, md5(i::text) AS note
  FROM generate_series(1, (100000 * :scale)::int) i ORDER BY 2;
--- setup
CREATE EXTENSION postgres_fdw;
CREATE SERVER far FOREIGN DATA WRAPPER postgres_fdw
  OPTIONS (host :'host', port :'port', dbname 'remote', fetch_size '10000', extensions 'joinery');
CREATE USER MAPPING FOR CURRENT_USER SERVER far;
CREATE FOREIGN TABLE b (k bigint, note text) SERVER far;
ANALYZE b;
--- point
DROP TABLE IF EXISTS a;
CREATE TABLE a AS SELECT hashint8extended(i, CASE WHEN i % :one_in = 0 THEN 1 ELSE 2 END) AS k, i AS v
  FROM generate_series(1, (100000 * :scale / :size_ratio)::int) i;
VACUUM (ANALYZE) a;
--- query
SELECT count(x) FROM (SELECT a.v + ascii(b.note) AS x FROM a JOIN b USING (k) LIMIT :limit) s

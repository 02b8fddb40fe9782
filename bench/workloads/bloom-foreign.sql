-- 100,000 local keys against a foreign table of 3 million rows, of which 20,000 match.
-- node: Bloom Join
-- faster: 10
-- less-wire: 50
--- remote
CREATE TABLE b AS SELECT hashint8extended(i, 1) AS k, repeat(md5(i::text), 3) AS note
  FROM generate_series(1, (3000000 * :scale)::int) i;
--- setup
CREATE TABLE a AS SELECT hashint8extended(i, CASE WHEN i % 5 = 0 THEN 1 ELSE 2 END) AS k, i AS v
  FROM generate_series(1, (100000 * :scale)::int) i;
CREATE EXTENSION postgres_fdw;
CREATE SERVER far FOREIGN DATA WRAPPER postgres_fdw
  OPTIONS (host :'host', port :'port', dbname 'remote', fetch_size '10000');
CREATE USER MAPPING FOR CURRENT_USER SERVER far;
CREATE FOREIGN TABLE b (k bigint, note text) SERVER far;
ANALYZE b;
--- joinery
ALTER SERVER far OPTIONS (ADD extensions 'joinery');
--- query
SELECT count(*), sum(a.v + ascii(b.note)) FROM a JOIN b USING (k)

-- Like bloom-foreign with five times the local keys, and stock may send them as a hand-written key list.
-- node: Bloom Join
-- faster: 2.5
-- less-wire: 2.5
--- remote
CREATE TABLE b AS SELECT hashint8extended(i, 1) AS k, repeat(md5(i::text), 3) AS note
  FROM generate_series(1, (3000000 * :scale)::int) i;
--- setup
CREATE TABLE a AS SELECT hashint8extended(i, CASE WHEN i % 25 = 0 THEN 1 ELSE 2 END) AS k, i AS v
  FROM generate_series(1, (500000 * :scale)::int) i;
CREATE EXTENSION postgres_fdw;
CREATE SERVER far FOREIGN DATA WRAPPER postgres_fdw
  OPTIONS (host :'host', port :'port', dbname 'remote', fetch_size '10000');
CREATE USER MAPPING FOR CURRENT_USER SERVER far;
CREATE FOREIGN TABLE b (k bigint, note text) SERVER far;
ANALYZE b;
--- joinery
ALTER SERVER far OPTIONS (ADD extensions 'joinery');
--- rewrite
SELECT count(*), sum(a.v + ascii(b.note)) FROM a JOIN b USING (k) WHERE b.k = ANY (ARRAY(SELECT k FROM a))
--- query
SELECT count(*), sum(a.v + ascii(b.note)) FROM a JOIN b USING (k)

-- Two foreign tables on different servers; one key in 100 is on both.
-- node: Bloom Join
-- faster: 7.5
-- less-wire: 20
--- remote
CREATE TABLE a AS SELECT hashint8extended(i, 1) AS k, repeat(md5(i::text), 3) AS note
  FROM generate_series(1, (1000000 * :scale)::int) i;
CREATE TABLE b AS SELECT hashint8extended(i, CASE WHEN i % 100 = 0 THEN 1 ELSE 2 END) AS k, repeat(md5(i::text), 3) AS note
  FROM generate_series(1, (1000000 * :scale)::int) i;
--- setup
CREATE EXTENSION postgres_fdw;
CREATE SERVER east FOREIGN DATA WRAPPER postgres_fdw
  OPTIONS (host :'host', port :'port', dbname 'remote', fetch_size '10000');
CREATE USER MAPPING FOR CURRENT_USER SERVER east;
CREATE SERVER west FOREIGN DATA WRAPPER postgres_fdw
  OPTIONS (host :'host', port :'port', dbname 'remote', fetch_size '10000');
CREATE USER MAPPING FOR CURRENT_USER SERVER west;
CREATE FOREIGN TABLE a (k bigint, note text) SERVER east;
CREATE FOREIGN TABLE b (k bigint, note text) SERVER west;
ANALYZE a, b;
--- joinery
ALTER SERVER east OPTIONS (ADD extensions 'joinery');
ALTER SERVER west OPTIONS (ADD extensions 'joinery');
--- query
SELECT count(*), sum(ascii(a.note) + ascii(b.note)) FROM a JOIN b USING (k)

-- Bloom Join: 100,000 keys against 100,000 foreign rows, of which 1% match
-- vary: bits = 1 2 4 6 8 10 12 16 24 32 48
-- x-label: bits of filter for each key
-- y-scale: log
-- measure: wire
--- remote
CREATE TABLE professors AS
  SELECT 1000000 + i AS personid, left(md5(i::text), 16)::char(16) AS department
  FROM generate_series(1, (100000 * :scale)::int) i;
--- setup
CREATE EXTENSION postgres_fdw;
CREATE SERVER site2 FOREIGN DATA WRAPPER postgres_fdw
  OPTIONS (host :'host', port :'port', dbname 'remote', fetch_size '10000', extensions 'joinery');
CREATE USER MAPPING FOR CURRENT_USER SERVER site2;
CREATE FOREIGN TABLE professors (personid int, department char(16)) SERVER site2;
ANALYZE professors;
CREATE TABLE personnel (personid int, name char(16));
INSERT INTO personnel
  SELECT CASE WHEN i % 100 < 100 * 0.01 THEN 1000000 ELSE 3000000 END + i, left(md5(i::text), 16)
  FROM generate_series(1, (100000 * :scale)::int) i;
ALTER DATABASE postgres SET joinery.force = on;
ALTER DATABASE postgres SET joinery.enable_heap_filter_join = off;
ALTER DATABASE postgres SET joinery.enable_progressive_join = off;
ALTER DATABASE postgres SET joinery.bloom_cache_size = 0;
--- query
SELECT count(name || department) FROM personnel LEFT JOIN professors USING (personid)
--- series stock
SET joinery.enabled = off;
--- series a filter of this size
SELECT set_config('joinery.bloom_filter_bits', (:bits * 100000 * :scale)::int::text, false);
--- series the size that joinery chooses
RESET joinery.bloom_filter_bits;

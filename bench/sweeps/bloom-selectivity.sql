-- Bloom Join: the best filter size against the fixed ones of Ramesh et al.
-- vary: share = 0.01 0.1 0.2 0.4 0.6 0.8 0.9 0.99
-- x-label: share of rows that match
-- measure: wire "Predicted Bytes Moved"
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
ALTER DATABASE postgres SET joinery.force = on;
ALTER DATABASE postgres SET joinery.enable_heap_filter_join = off;
ALTER DATABASE postgres SET joinery.enable_progressive_join = off;
ALTER DATABASE postgres SET joinery.bloom_cache_size = 0;
--- point
TRUNCATE personnel;
INSERT INTO personnel
  SELECT CASE WHEN i % 100 < 100 * :share THEN 1000000 ELSE 3000000 END + i, left(md5(i::text), 16)
  FROM generate_series(1, (100000 * :scale)::int) i;
VACUUM (ANALYZE) personnel;
--- query
SELECT count(name || department) FROM personnel LEFT JOIN professors USING (personid)
--- series best size
SET joinery.bloom_match_share = :share;
--- series 1 bit a key
SET joinery.bloom_match_share = :share;
SELECT set_config('joinery.bloom_filter_bits', (1 * 100000 * :scale)::int::text, false);
--- series 30 bits a key
SET joinery.bloom_match_share = :share;
SELECT set_config('joinery.bloom_filter_bits', (30 * 100000 * :scale)::int::text, false);
--- series 50 bits a key
SET joinery.bloom_match_share = :share;
SELECT set_config('joinery.bloom_filter_bits', (50 * 100000 * :scale)::int::text, false);

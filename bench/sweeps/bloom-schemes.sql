-- Bloom Join: the four schemes of Ramesh et al., with two tables of 100,000 rows
-- vary: share = 0.01 0.05 0.1 0.3 0.5 0.7
-- x-label: share of rows that match
-- y-scale: log
-- measure: wire "Predicted Bytes Moved"
--- remote
CREATE TABLE professors AS
  SELECT 1000000 + i AS personid, left(md5(i::text), 16)::char(16) AS department
  FROM generate_series(1, (100000 * :scale)::int) i;
-- Three rows in ten, none of which matches, come in editions 0 and 1; a query reads one of them.
CREATE TABLE everyone AS
  SELECT i, left(md5(i::text), 16)::char(16) AS name, edition
  FROM generate_series(1, (100000 * :scale)::int) i,
       unnest(CASE WHEN i % 100 < 70 THEN '{2}' ELSE '{0, 1}' END::int[]) edition;
CREATE TABLE personnel (personid int, name char(16), edition int);
--- setup
CREATE EXTENSION postgres_fdw;
CREATE SERVER site1 FOREIGN DATA WRAPPER postgres_fdw
  OPTIONS (host :'host', port :'port', dbname 'remote', fetch_size '10000', extensions 'joinery');
CREATE USER MAPPING FOR CURRENT_USER SERVER site1;
CREATE SERVER site2 FOREIGN DATA WRAPPER postgres_fdw
  OPTIONS (host :'host', port :'port', dbname 'remote', fetch_size '10000', extensions 'joinery');
CREATE USER MAPPING FOR CURRENT_USER SERVER site2;
IMPORT FOREIGN SCHEMA public LIMIT TO (everyone, personnel) FROM SERVER site1 INTO public;
IMPORT FOREIGN SCHEMA public LIMIT TO (professors) FROM SERVER site2 INTO public;
ALTER FOREIGN TABLE personnel RENAME TO far_personnel;
ALTER FOREIGN TABLE far_personnel OPTIONS (ADD batch_size '5000');
CREATE TABLE personnel (LIKE far_personnel);
CREATE SEQUENCE run;
ANALYZE professors;
ALTER DATABASE postgres SET joinery.force = on;
ALTER DATABASE postgres SET joinery.enable_heap_filter_join = off;
ALTER DATABASE postgres SET joinery.enable_progressive_join = off;
ALTER DATABASE postgres SET joinery.bloom_cache_size = 0;
--- point
TRUNCATE personnel, far_personnel;
INSERT INTO personnel
  SELECT CASE WHEN i % 100 < 100 * :share THEN 1000000 ELSE (3 + edition) * 2000000 END + i, name, edition
  FROM everyone;
INSERT INTO far_personnel TABLE personnel;
ANALYZE personnel, far_personnel;
--- query
SELECT count(name || department)
FROM (SELECT * FROM personnel WHERE edition <> 0) p LEFT JOIN professors USING (personid)
--- series merge at a participating site
SET joinery.bloom_match_share = :share;
--- series merge at the user's site
SET joinery.bloom_match_share = :share;
SELECT count(name || department)
FROM (SELECT * FROM far_personnel WHERE edition <> 0) p JOIN professors USING (personid)
--- series cache at a participating site
SET joinery.bloom_match_share = :share;
SET joinery.bloom_cache_size = '16MB';
--- series cache at the coordinator
SET joinery.bloom_match_share = :share;
SET joinery.bloom_cache_size = '16MB';
SELECT count(name || department)
FROM (SELECT * FROM far_personnel WHERE edition <> 0) p JOIN professors USING (personid)
--- series cache at a participating site, 30% replaced
SET joinery.bloom_match_share = :share;
SET joinery.bloom_cache_size = '16MB';
SELECT count(name || department)
FROM (SELECT * FROM personnel WHERE edition <> (SELECT nextval($$run$$) % 2)) p LEFT JOIN professors USING (personid)
--- series cache at the coordinator, 30% replaced
SET joinery.bloom_match_share = :share;
SET joinery.bloom_cache_size = '16MB';
SELECT count(name || department)
FROM (SELECT * FROM far_personnel WHERE edition <> (SELECT nextval($$run$$) % 2)) p JOIN professors USING (personid)

-- Stock hashes a remote view once and keeps it for every outer row.
-- work-mem: 4MB
-- faster: 0.9
--- remote
CREATE TABLE sales AS SELECT i % 10000 AS k, i % 13 AS x FROM generate_series(1, 200000) i;
CREATE VIEW totals AS SELECT k, rank() OVER (ORDER BY sum(x)), md5(k::text) AS name FROM sales GROUP BY k;
--- setup
CREATE EXTENSION postgres_fdw;
CREATE SERVER s FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host :'host', port :'port', dbname 'remote');
CREATE USER MAPPING FOR CURRENT_USER SERVER s;
CREATE FOREIGN TABLE totals (k int, rank bigint, name text) SERVER s;
CREATE TABLE events AS SELECT i % 50 AS k, i / 15000 AS day FROM generate_series(1, 600000) i;
CREATE INDEX ON events (day);
ANALYZE totals;
--- joinery
ALTER SERVER s OPTIONS (ADD extensions 'joinery');
--- query
SELECT sum((SELECT sum(rank) FROM events JOIN totals USING (k) WHERE day = d)) FROM generate_series(0, 39) d

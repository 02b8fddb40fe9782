-- The remote column has been widened since it was declared here, and the server does not list joinery.
-- faster: 1.5
--- remote
CREATE TABLE big AS SELECT ('u' || i)::varchar(30) AS k, i AS x FROM generate_series(1, (400000 * :scale)::int) i;
CREATE INDEX ON big (k);
--- setup
CREATE EXTENSION postgres_fdw;
CREATE SERVER s FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host :'host', port :'port', dbname 'remote', use_remote_estimate 'true');
CREATE USER MAPPING FOR CURRENT_USER SERVER s;
CREATE FOREIGN TABLE big (k varchar(20), x int) SERVER s;
CREATE TABLE keys AS SELECT 'u' || i * 997 AS k FROM generate_series(1, 30) i;
ANALYZE big;
--- query
SELECT sum(x) FROM keys JOIN big USING (k)

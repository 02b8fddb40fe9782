-- Seventy keys of two columns, which stock looks up one by one in the remote index.
-- faster: 2
--- remote
CREATE TABLE big AS SELECT i % 100 AS tenant, i / 100 AS id, i AS x FROM generate_series(1, (2000000 * :scale)::int) i;
CREATE INDEX ON big (tenant, id);
--- setup
CREATE EXTENSION postgres_fdw;
CREATE SERVER s FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host :'host', port :'port', dbname 'remote', use_remote_estimate 'true');
CREATE USER MAPPING FOR CURRENT_USER SERVER s;
CREATE FOREIGN TABLE big (tenant int, id int, x int) SERVER s;
CREATE TABLE keys AS SELECT i AS tenant, i * 97 AS id FROM generate_series(1, 70) i;
ANALYZE big;
--- joinery
ALTER SERVER s OPTIONS (ADD extensions 'joinery');
--- query
SELECT sum(x) FROM keys JOIN big USING (tenant, id)

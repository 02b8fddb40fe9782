-- Sixteen asynchronous shards by range, of which the keys touch two.
-- faster: 40
--- remote
SELECT format('CREATE TABLE t%s AS SELECT i AS id, i %% 97 AS x FROM generate_series(%s, %s) i', n, n * 100000, n * 100000 + 99999)
  FROM generate_series(0, 15) n \gexec
--- setup
CREATE EXTENSION postgres_fdw;
CREATE TABLE t (id int, x int) PARTITION BY RANGE (id);
SELECT format($$CREATE SERVER s%s FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host %L, port %L, dbname 'remote', async_capable 'true', fetch_size '10000')$$, n, :'host', :'port'),
  format('CREATE USER MAPPING FOR CURRENT_USER SERVER s%s', n),
  format('CREATE FOREIGN TABLE t%s PARTITION OF t FOR VALUES FROM (%s) TO (%s) SERVER s%1$s', n, n * 100000, n * 100000 + 100000)
  FROM generate_series(0, 15) n \gexec
CREATE TABLE keys AS SELECT 300000 + i * 37 AS id FROM generate_series(1, 5000) i;
ANALYZE t;
--- joinery
SELECT format($$ALTER SERVER s%s OPTIONS (ADD extensions 'joinery')$$, n) FROM generate_series(0, 15) n \gexec
--- query
SELECT count(*), sum(x) FROM keys JOIN t USING (id)

-- Bloom Join: 160,000 rows on asynchronous shards, near and 10 ms away
-- vary: shards = 1 2 4 8 16 32
-- delay-ms: 10
-- x-scale: log
-- y-scale: log
--- remote
CREATE TABLE whole AS SELECT 2 * i AS id, i % 97 AS x FROM generate_series(0, (160000 * :scale)::int - 1) i;
SELECT format('CREATE TABLE t%s_%s AS SELECT * FROM whole WHERE id >= %s AND id < %s', shards, n, n * width, (n + 1) * width)
  FROM unnest('{1, 2, 4, 8, 16, 32}'::int[]) shards, generate_series(0, shards - 1) n,
       LATERAL (SELECT (320000 * :scale)::int / shards) s (width) \gexec
--- setup
CREATE EXTENSION postgres_fdw;
SELECT format($$CREATE SERVER %s%s FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host %L, port %L, dbname 'remote',
                async_capable 'true', fetch_size '10000', extensions 'joinery')$$, place, n, :'host', port),
       format('CREATE USER MAPPING FOR CURRENT_USER SERVER %s%s', place, n)
  FROM (VALUES ('near', :port), ('far', :delayed_port)) p (place, port), generate_series(0, 31) n \gexec
-- Five keys have a partner. The other 995 are spread over all shards.
CREATE TABLE few AS SELECT 2 * (i * 31000 * :scale)::int AS id FROM generate_series(1, 5) i;
CREATE TABLE many AS TABLE few UNION ALL SELECT 2 * (i * 160 * :scale)::int + 1 FROM generate_series(1, 995) i;
--- point
DROP TABLE IF EXISTS near, far;
CREATE TABLE near (id int, x int) PARTITION BY RANGE (id);
CREATE TABLE far (id int, x int) PARTITION BY RANGE (id);
SELECT format('CREATE FOREIGN TABLE %s%s PARTITION OF %1$s FOR VALUES FROM (%3$s) TO (%4$s) SERVER %1$s%2$s OPTIONS (table_name %5$L)',
              place, n, n * width, (n + 1) * width, format('t%s_%s', :shards, n))
  FROM unnest('{near, far}'::text[]) place, generate_series(0, :shards - 1) n,
       LATERAL (SELECT (320000 * :scale)::int / :shards) s (width) \gexec
--- query
SELECT count(*), sum(x) FROM few JOIN near USING (id)
--- series stock, no delay
SET joinery.enabled = off;
--- series 5 keys, no delay
--- series 1,000 keys, no delay
SELECT count(*), sum(x) FROM many JOIN near USING (id)
--- series stock, 10 ms
SET joinery.enabled = off;
SELECT count(*), sum(x) FROM few JOIN far USING (id)
--- series 5 keys, 10 ms
SELECT count(*), sum(x) FROM few JOIN far USING (id)
--- series 1,000 keys, 10 ms
SELECT count(*), sum(x) FROM many JOIN far USING (id)

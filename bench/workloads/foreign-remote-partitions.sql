-- A key list for a remote table of 128 partitions.
-- work-mem: 4MB
-- faster: 0.9
--- remote
CREATE TABLE big (k int, note text) PARTITION BY HASH (k);
SELECT format('CREATE TABLE p%s PARTITION OF big FOR VALUES WITH (modulus 128, remainder %s)', i, i) FROM generate_series(0, 127) i \gexec
INSERT INTO big SELECT i, md5(i::text) FROM generate_series(1, (300000 * :scale)::int) i;
--- setup
CREATE EXTENSION postgres_fdw;
CREATE SERVER s FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host :'host', port :'port', dbname 'remote');
CREATE USER MAPPING FOR CURRENT_USER SERVER s;
CREATE FOREIGN TABLE big (k int, note text) SERVER s;
CREATE TABLE keys AS SELECT i * 10 AS k FROM generate_series(1, (30000 * :scale)::int) i;
ANALYZE big;
--- query
SELECT count(note) FROM keys JOIN big USING (k)

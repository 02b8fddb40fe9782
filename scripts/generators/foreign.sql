-- The server is its own remote. The database "closed" has no joinery, and hides its catalogs.
CREATE EXTENSION postgres_fdw;
CREATE ROLE app LOGIN;
CREATE ROLE stranger;
CREATE DATABASE closed;
\set home :DBNAME
\connect closed
CREATE TABLE big AS SELECT i AS k, i % 3 AS g, md5(i::text) AS word FROM generate_series(1, 1500) i;
GRANT SELECT ON big TO app;
REVOKE SELECT ON pg_proc, pg_extension FROM PUBLIC;
\connect :home
SELECT format('CREATE SERVER %I FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host %L, port %L, dbname %L %s)',
		name, :'HOST', :'PORT', dbname, options),
	format('CREATE USER MAPPING FOR CURRENT_USER SERVER %I OPTIONS (user %L)', name, login),
	format($$CREATE USER MAPPING FOR PUBLIC SERVER %I OPTIONS (user 'app', password_required 'false')$$, name)
FROM (VALUES ('listed', :'home', :'USER', $$, extensions 'joinery'$$),
	('second', :'home', :'USER', $$, extensions 'joinery', async_capable 'true'$$),
	('estimated', :'home', :'USER', $$, use_remote_estimate 'true', fdw_startup_cost '0'$$),
	('unlisted', :'home', :'USER', ''), ('closed', 'closed', 'app', '')) servers (name, dbname, login, options) \gexec

CREATE TABLE big AS SELECT i AS k, i % 3 AS g, md5(i::text) AS word FROM generate_series(1, 1500) i;
ALTER TABLE big ENABLE ROW LEVEL SECURITY;
CREATE POLICY some_rows ON big TO app USING (k % 5 < 2);
CREATE TABLE other AS SELECT i * 4 AS k, i % 3 AS g, md5((i * 4)::text) AS word FROM generate_series(200, 700) i;
CREATE TABLE few AS SELECT nullif(i * 37, 37) AS k, i % 3 AS g, md5(nullif(i * 37, 37)::text) AS word
	FROM generate_series(1, 50) i UNION ALL VALUES (0, 0, md5('0'));
CREATE TABLE many AS SELECT nullif(i * 3, 3) AS k, i % 3 AS g, md5(nullif(i * 3, 3)::text) AS word
	FROM generate_series(1, 700) i UNION ALL VALUES (0, 0, md5('0'));
CREATE TABLE groups AS SELECT i AS n, i AS g FROM generate_series(0, 2) i;

-- The cast fails on the rows that the view's join drops.
CREATE TABLE attributes AS
	SELECT i % 2 AS kind, CASE i % 2 WHEN 0 THEN i::text ELSE 'red' END AS value FROM generate_series(1, 1500) i;
CREATE TABLE kinds (kind, name) AS VALUES (0, 'number'), (1, 'colour');
CREATE VIEW numbers AS SELECT value::int AS k, kind AS g, md5(value::int::text) AS word
	FROM attributes JOIN kinds USING (kind) WHERE name = 'number';
-- Each run of this view has a stamp of its own.
CREATE VIEW stamped AS SELECT *, (SELECT random()) AS stamp FROM big;
CREATE VIEW low AS SELECT * FROM big WHERE k < 700;
CREATE TABLE high AS SELECT * FROM big WHERE k >= 700;

CREATE FOREIGN TABLE far (k int, g int, word text) SERVER listed OPTIONS (table_name 'big', fetch_size '40');
CREATE FOREIGN TABLE far_unlisted (k int, g int, word text) SERVER unlisted OPTIONS (table_name 'big');
CREATE FOREIGN TABLE far_closed (k int, g int, word text) SERVER closed OPTIONS (table_name 'big');
CREATE FOREIGN TABLE far_other (k int, g int, word text) SERVER second OPTIONS (table_name 'other');
CREATE FOREIGN TABLE far_numbers (k int, g int, word text) SERVER listed OPTIONS (table_name 'numbers');
CREATE FOREIGN TABLE far_stamped (k int, g int, word text, stamp float8) SERVER listed OPTIONS (table_name 'stamped');
CREATE FOREIGN TABLE far_stamped_unlisted (k int, g int, word text, stamp float8) SERVER unlisted
	OPTIONS (table_name 'stamped');
CREATE TABLE shards (k int, g int, word text) PARTITION BY RANGE (k);
CREATE FOREIGN TABLE shard_low PARTITION OF shards FOR VALUES FROM (0) TO (700) SERVER listed OPTIONS (table_name 'low');
CREATE FOREIGN TABLE shard_high PARTITION OF shards DEFAULT SERVER second OPTIONS (table_name 'high');
-- These shards share two connections, and nobody has analysed them.
CREATE TABLE spread (k int, g int, word text) PARTITION BY HASH (k);
CREATE TABLE far_spread (LIKE spread) PARTITION BY HASH (k);
SELECT format('CREATE TABLE spread%s PARTITION OF spread FOR VALUES WITH (MODULUS 4, REMAINDER %1$s)', n),
	format($$CREATE FOREIGN TABLE far_spread%s PARTITION OF far_spread FOR VALUES WITH (MODULUS 4, REMAINDER %1$s)
		SERVER %s OPTIONS (table_name 'spread%1$s', fetch_size '30')$$, n, CASE n WHEN 0 THEN 'unlisted' ELSE 'second' END)
FROM generate_series(0, 3) n \gexec
INSERT INTO spread TABLE big;
-- Stock looks keys up in this one, which has partitions at the other end.
CREATE INDEX ON spread (k);
CREATE FOREIGN TABLE far_indexed (k int, g int, word text) SERVER estimated OPTIONS (table_name 'spread');
-- A view reads through its owner's user mapping.
CREATE VIEW far_as_app AS TABLE far;
ALTER VIEW far_as_app OWNER TO app;
GRANT ALL ON ALL TABLES IN SCHEMA public TO app;
GRANT SELECT ON few, many TO stranger;
VACUUM ANALYZE;
ANALYZE far, far_unlisted, far_closed, far_other, far_numbers, far_stamped, far_stamped_unlisted;

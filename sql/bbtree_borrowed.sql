-- What an index relies on but does not own: hash functions, the time zone, the search path, and the
-- B-tree family that it mirrors.
CREATE SCHEMA bbtree_borrowed;
SET search_path = bbtree_borrowed, public;
\set ECHO none
\i sql/bbtree_helpers.psql
\set ECHO all

-- Filters made by a hash function that the type no longer has are ignored, and then dropped.
BEGIN;
CREATE EXTENSION citext;
SELECT bbtree_add_type('citext');
CREATE FUNCTION salt() RETURNS text IMMUTABLE RETURN '';
CREATE FUNCTION own_hash(citext, int8) RETURNS int8 IMMUTABLE STRICT LANGUAGE plpgsql
  AS 'BEGIN RETURN hashtextextended(lower($1::text) || bbtree_borrowed.salt(), $2); END';
CREATE FUNCTION other_hash(citext, int8) RETURNS int8 IMMUTABLE STRICT
  RETURN hashtextextended(lower($1::text) || '.', $2);
CREATE FUNCTION use_hash(name text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  ALTER OPERATOR FAMILY citext_ops USING hash DROP FUNCTION 2 (citext, citext);
  EXECUTE format('ALTER OPERATOR FAMILY citext_ops USING hash ADD FUNCTION 2 (citext, citext) %s(citext, int8)', name);
END $$;
SELECT use_hash('own_hash');
CREATE TABLE t AS SELECT ('key' || i)::citext AS k FROM generate_series(1, 1000) i;
CREATE INDEX t_k ON t USING bbtree (k);
SET LOCAL enable_seqscan = off;
SET LOCAL jit = off;

-- Every other key is absent, so that lookups go on asking the filters.
CREATE VIEW found AS SELECT count((SELECT k FROM t WHERE k = ('KEY' || i / 2 || repeat('?', i % 2))::citext))
FROM generate_series(1, 4000) i;
CREATE VIEW filtered AS SELECT sum(filters) > 0 AS filtered FROM bbtree_stats('t_k'), bbtree_verify('t_k');
SELECT * FROM found, filtered;

SAVEPOINT built;
SELECT use_hash('other_hash');
TABLE found;
INSERT INTO t SELECT 'key' || i FROM generate_series(1001, 2000) i;
SELECT bbtree_maintain('t_k');
SELECT * FROM found, filtered;
REINDEX INDEX t_k;
SELECT * FROM found, filtered;
ROLLBACK TO built;

-- The same function with a new body, that differs for one key.
REINDEX INDEX t_k;
SAVEPOINT built;
CREATE OR REPLACE FUNCTION own_hash(citext, int8) RETURNS int8 IMMUTABLE STRICT LANGUAGE plpgsql
  AS 'BEGIN RETURN hashtextextended(replace(lower($1::text), ''key999'', ''''), $2); END';
TABLE found;
ROLLBACK TO built;

-- A change in what it calls.
CREATE OR REPLACE FUNCTION salt() RETURNS text IMMUTABLE RETURN '.';
TABLE found;
ROLLBACK;

-- On these days the clocks skipped an hour, or the whole day, so two local times mean one instant.
CREATE TABLE times AS
SELECT n AS ts, n AT TIME ZONE 'UTC' AS tz, n::date AS d
FROM unnest('{2024-03-09, 2011-12-29}'::timestamp[]) day, generate_series(day, day + '3 days', '15 min') n;
CREATE INDEX ON times USING bbtree (ts) WITH (fillfactor = 10);
CREATE INDEX ON times USING bbtree (tz DESC) WITH (fillfactor = 10);
CREATE INDEX ON times USING bbtree (d) WITH (fillfactor = 10);
CREATE FUNCTION try_times(list text) RETURNS text LANGUAGE sql AS $$
  SELECT coalesce(min(disagreement(format('SELECT %1$s FROM times WHERE %1$s %2$s %3$s', col, op, value))), 'ok')
  FROM unnest('{<, <=, =, >=, >}'::text[]) op,
       (VALUES ('tz', 'timestamp'), ('tz', 'date'), ('ts', 'timestamptz'), ('d', 'timestamptz')) AS v (col, type),
       LATERAL (SELECT format('ANY (%L::%s[])', list, type)
                UNION ALL SELECT format('%L::%s', unnest(list::text[]), type)) AS probes (value)
$$;
SET timezone = 'America/New_York';
SELECT count(*) FROM times WHERE tz = ANY ('{2024-03-10 02:30, 2024-03-10 03:30}'::timestamp[]);
SELECT try_times('{2024-03-10 02:30, 2024-03-10 03:00, 2024-03-10 03:30, 2024-03-10 04:00}');
SET timezone = 'Pacific/Apia';
SELECT try_times('{2011-12-30, 2011-12-31, 2011-12-31 12:00}');
RESET timezone;

-- From PostgreSQL 17 an index's expressions run under a fixed search path, so a check must too.
CREATE FUNCTION key_of(s varchar) RETURNS text IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN lower(s); END';
CREATE TABLE names AS SELECT 'ABC'::varchar AS s;
CREATE INDEX names_key ON names USING bbtree (key_of(s));
SELECT current_setting('server_version_num')::int >= 170000 AS path_is_fixed \gset
\set ECHO none
\if :path_is_fixed
CREATE FUNCTION lower(varchar) RETURNS text IMMUTABLE RETURN 'other';
\endif
\set ECHO all
SELECT bbtree_verify('names_key'), current_setting('search_path') AS path_afterwards;

-- pg_upgrade can create our family before the B-tree's.  Both kinds of index still give the order.
CREATE OPERATOR <# (LEFTARG = int, RIGHTARG = int, FUNCTION = int4lt);
CREATE OPERATOR <=# (LEFTARG = int, RIGHTARG = int, FUNCTION = int4le);
CREATE OPERATOR =# (LEFTARG = int, RIGHTARG = int, FUNCTION = int4eq, COMMUTATOR = =#, MERGES);
CREATE OPERATOR >=# (LEFTARG = int, RIGHTARG = int, FUNCTION = int4ge);
CREATE OPERATOR ># (LEFTARG = int, RIGHTARG = int, FUNCTION = int4gt);
\set members 'OPERATOR 1 <#, OPERATOR 2 <=#, OPERATOR 3 =#, OPERATOR 4 >=#, OPERATOR 5 >#, FUNCTION 1 btint4cmp(int, int)'
CREATE OPERATOR CLASS own_ops FOR TYPE int USING bbtree AS :members;
CREATE OPERATOR CLASS own_ops FOR TYPE int USING btree AS :members;
CREATE TABLE a AS SELECT generate_series(1, 1000) AS k;
CREATE TABLE b AS TABLE a;
CREATE INDEX a_btree ON a (k own_ops);
CREATE INDEX b_bbtree ON b USING bbtree (k own_ops);
VACUUM ANALYZE a, b;
SET joinery.enabled = off;
SET enable_nestloop = off;
EXPLAIN (COSTS OFF) SELECT k FROM a ORDER BY k USING <# LIMIT 1;
EXPLAIN (COSTS OFF) SELECT k FROM b ORDER BY k USING ># LIMIT 1;
SELECT count(*) FILTER (WHERE line ~ 'Merge Join') AS merge_joins, count(*) FILTER (WHERE line ~ 'Sort') AS sorts
FROM plan_of('SELECT * FROM a JOIN b ON a.k =# b.k') line;
SELECT count(*) FROM a JOIN b ON a.k =# b.k;

SET client_min_messages = warning;
DROP SCHEMA bbtree_borrowed CASCADE;

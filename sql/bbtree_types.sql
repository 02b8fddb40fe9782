-- Every kind of key, in an index that is half built and half inserted, against a sequential scan.
CREATE SCHEMA bbtree_types;
SET search_path = bbtree_types, public;
\set ECHO none
\i sql/bbtree_helpers.psql
\set ECHO all

SELECT count(*) AS classes, bool_and(amvalidate(c.oid)) AS valid
FROM pg_opclass c JOIN pg_am a ON a.oid = c.opcmethod WHERE amname = 'bbtree';

CREATE TYPE mood AS ENUM ('low', 'high');
ALTER TYPE mood ADD VALUE 'middle' BEFORE 'high';
CREATE DOMAIN positive AS int CHECK (VALUE > 0);
CREATE DOMAIN label AS varchar(20);
CREATE COLLATION caseless (provider = icu, locale = 'und-u-ks-level2', deterministic = false);

-- "key" makes a value of n, from 0 to 999.  Equal values with different bytes must meet.
CREATE FUNCTION try_type(type text, key text, extremes text[] DEFAULT '{}') RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
  fill text := format('INSERT INTO t SELECT CASE WHEN n %% 97 > 0 THEN (%s)::%s END, i
    FROM generate_series($1, $2) i, pick(i::text, 1000) n', key, type);
  probe text;
  fault text;
BEGIN
  EXECUTE format('CREATE TABLE t (k %s, i int)', type);
  EXECUTE fill USING 1, 1000;
  CREATE INDEX t_k ON t USING bbtree (k);
  EXECUTE fill USING 1001, 2000;
  EXECUTE format('INSERT INTO t SELECT unnest($1)::%s', type) USING extremes;
  PERFORM bbtree_verify('t_k');

  FOR probe IN SELECT k::text FROM t WHERE k IS NOT NULL AND (i % 1000 = 1 OR i IS NULL) LOOP
    SELECT coalesce(fault, min(disagreement(format('SELECT k FROM t WHERE k %s %L', op, probe))))
    INTO fault FROM unnest(CASE type WHEN 'bool' THEN '{<, >=}' ELSE '{<, =, >=}' END::text[]) op;
  END LOOP;
  fault := coalesce(fault, disagreement('SELECT k FROM t WHERE k IS NULL'),
    disagreement('SELECT dense_rank() OVER (ORDER BY k DESC) FROM t', '{Index Only Scan}'),
    CASE WHEN (SELECT sum(filters) FROM bbtree_stats('t_k')) > 0 THEN 'ok' ELSE 'ok, no filters' END);
  DROP TABLE t;
  RETURN fault;
END $$;

SELECT type, try_type(type, key, extremes::text[]) FROM (VALUES
  ('int2', 'n - 500', '{-32768, 32767}'),
  ('int4', '(n - 500) * 65536', '{-2147483648, 2147483647}'),
  ('int8', '(n - 500)::int8 << 40', '{-9223372036854775808, 9223372036854775807}'),
  ('oid', 'n * 4000000::int8', '{0, 4294967295}'),
  ('bool', 'n % 2 = 0', '{}'),
  ('float4', '(n - 500) / 7.0', '{0, -0, NaN, -Infinity}'),
  ('float8', '(n - 500) / 7.0', '{0, -0, NaN, -NaN, Infinity}'),
  ('numeric', 'round(n / 4, n % 4)', '{1.0, 1.00, NaN, -Infinity, 1e100}'),
  ('date', $$date '1999-01-01' + n$$, '{-infinity, infinity}'),
  ('time', $$time '00:00' + n * interval '1 min'$$, '{24:00}'),
  ('timetz', $$timetz '00:00+02' + n * interval '1 min'$$, '{01:00+03}'),
  ('timestamp', $$date '1999-01-01' + n$$, '{-infinity, infinity}'),
  ('timestamptz', $$date '1999-01-01' + n$$, '{-infinity, infinity}'),
  ('interval', $$n * interval '1 hour'$$, '{1 day, 24 hours, 1 month, 30 days}'),
  ('uuid', $$repeat((n % 3)::text, 16) || left(md5(n::text), 16)$$, '{ffffffffffffffffffffffffffffffff}'),
  ('text', $$repeat(md5(n::text), 1 + (n % 50 = 0)::int * 60)$$, '{""}'),
  ('text COLLATE "en-x-icu"', $$translate(n::text, '01234', 'aAéB ')$$, '{""}'),
  ('text COLLATE caseless', $$translate(n::text, '0123', 'aAbB')$$, '{a, A}'),
  ('varchar(9)', 'n', '{""}'),
  ('bpchar', $$n / 4 || repeat(' ', n % 4)$$, '{"7", "7  "}'),
  ('char(5)', 'n', '{""}'),
  ('name', 'n', '{""}'),
  ('bytea', 'int4send(n)', '{""}'),
  ('inet', $$'10.0.0.0'::inet + n$$, '{::1, 10.0.0.0/8}'),
  ('cidr', $$'10.0.0.0'::inet + n$$, '{10.0.0.0/8}'),
  ('mood', $$(enum_range(NULL::mood))[n % 3 + 1]$$, '{}'),
  ('positive', 'n + 1', '{}'),
  ('label', 'n', '{}')) AS types (type, key, extremes);

-- Values of other types of the family, also beyond the column's range.
CREATE TABLE mixed AS
SELECT n::int2 AS i2, n::int8 AS i8, (n / 8.0)::float4 AS f4, date '2020-01-01' + n AS d,
       date '2020-01-01' + n * interval '12 hours' AS ts, n::varchar AS v, n AS extra
FROM generate_series(-1000, 1000) n;
CREATE INDEX ON mixed USING bbtree (i2);
CREATE INDEX ON mixed USING bbtree (i8 DESC) INCLUDE (extra);
CREATE INDEX ON mixed USING bbtree (f4);
CREATE INDEX ON mixed USING bbtree (d);
CREATE INDEX ON mixed USING bbtree (ts);
CREATE INDEX ON mixed USING bbtree (v);
SELECT count(*) AS tried,
       min(disagreement(format('SELECT %1$s FROM mixed WHERE %1$s %2$s %3$s', col, op, value))) AS fault
FROM unnest('{<, <=, =, >=, >}'::text[]) op, (VALUES
  ('i2', '7::int8'), ('i2', '65543'), ('i2', '-4294967289'), ('i2', $$ANY ('{3, 65539, -70000}'::int4[])$$),
  ('i8', '7::int2'), ('i8', '-7'), ('f4', '0.125::float8'), ('f4', '0.1250000001::float8'),
  ('d', $$timestamp '2020-03-01'$$), ('d', $$timestamptz '2020-03-01 12:00'$$),
  ('ts', $$date '2020-03-01'$$), ('v', $$'77'::text$$)) AS probes (col, value);

-- Any other type with a B-tree class takes one call, and a second call does nothing.
CREATE TABLE t (k macaddr);
CREATE INDEX ON t USING bbtree (k);
DROP TABLE t;
CREATE TYPE pair AS (a int, b text);
BEGIN;
SELECT type, bbtree_add_type(type)
FROM unnest('{macaddr, macaddr, jsonb, int[], int4range, pair, varbit, label}'::regtype[]) type;
SELECT bool_and(amvalidate(c.oid)) AS valid
FROM pg_opclass c JOIN pg_am a ON a.oid = c.opcmethod WHERE amname = 'bbtree';
SELECT type, try_type(type, key) FROM (VALUES
  ('macaddr', 'left(md5(n::text), 12)'),
  ('jsonb', $$jsonb_build_object('n', round(n / 2, n % 2))$$),
  ('int[]', 'ARRAY[n % 10, n]'),
  ('int4range', 'int4range(n, n + n % 5)'),
  ('varbit', 'n::bit(12)')) AS types (type, key);
ROLLBACK;
\set SHOW_CONTEXT never
SELECT bbtree_add_type('point');

-- Without a class of its own, citext would quietly be indexed as text.
BEGIN;
CREATE EXTENSION citext;
CREATE TABLE t (k citext);
CREATE INDEX ON t USING bbtree (k);
DROP TABLE t;
SELECT bbtree_add_type('citext');
SELECT try_type('citext', $$translate(n::text, '0123', 'aAbB')$$, '{a, A}');
ROLLBACK;

-- amvalidate() finds what a class made by hand lacks.
CREATE OPERATOR CLASS partial_ops FOR TYPE macaddr USING bbtree AS
  OPERATOR 3 =, FUNCTION 1 (macaddr, macaddr) macaddr_cmp(macaddr, macaddr);
SELECT amvalidate(oid) FROM pg_opclass WHERE opcname = 'partial_ops';

SET client_min_messages = warning;
DROP SCHEMA bbtree_types CASCADE;

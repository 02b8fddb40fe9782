-- Where stock gives rows, so do we: nothing is computed for a row or a pair that stock never reaches.
\pset tuples_only on
\pset format unaligned
CREATE SCHEMA safety_errors;
SET search_path = safety_errors, public;
CREATE TABLE a AS SELECT i AS id, i % 50 AS k, i * 10 AS x, ARRAY[i, i + 1] AS s FROM generate_series(1, 500) i;
CREATE TABLE b AS
SELECT i AS id, i % 50 AS k, i * 10 AS x, 1 AS w, (i * 10 + 5)::text AS t, i::text AS n, ARRAY[i, i + 1] AS s,
       timestamp 'epoch' + (i * 10 + 5) * interval '1 s' AS until, to_jsonb(i * 10 + 5) AS j,
       (i * 10)::float8 AS f, i * 10 + 5 AS hi
FROM generate_series(1, 500) i;
-- The last row is bad in every column, and no row of "a" has its key.
INSERT INTO b VALUES (3000000, 777, 99999999, 0, 'oops', 'oops', '{{1,2},{3,4}}', 'infinity', '"oops"', 1.7e308, 0);
CREATE TABLE nothing (LIKE a);
ANALYZE a, b, nothing;
CREATE FUNCTION f(text) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1::int; END';
CREATE DOMAIN small AS int CHECK (VALUE < 1000000);

-- Unaided and forced, the rows are stock's.  Says which node ran when forced.
CREATE FUNCTION survives(query text) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
  verdict text := same_as_stock(query, 'none');
BEGIN
  PERFORM set_config('joinery.force', 'on', true);
  verdict := concat_ws('; ', nullif(verdict, 'none did not run'),
                       nullif(same_as_stock(query, 'none'), 'none did not run'),
                       cardinality(stock_rows_of(query)) || ' rows', chosen(query));
  PERFORM set_config('joinery.force', 'off', true);
  RETURN verdict;
END $$;

-- Operands that another condition guards.
SELECT condition, survives('SELECT a.id FROM a JOIN b ON ' || condition) FROM unnest(ARRAY[
  'a.k = b.k AND a.x BETWEEN b.x AND extract(epoch FROM b.until)::bigint',
  'a.x BETWEEN b.x AND f(b.t)',
  'a.x BETWEEN b.x AND b.x + 5 / b.w',
  'a.x BETWEEN b.x AND b.x * 100',
  'a.x BETWEEN b.x AND b.j::int',
  'a.x BETWEEN b.x AND b.x::small',
  'a.x BETWEEN b.x AND b.x + (SELECT 5 / b.w)',
  'a.x BETWEEN b.f AND b.f * 1.1',
  'a.k = b.k AND int4range(b.x, b.hi) @> a.x',
  'a.k + 100 = b.k AND a.x BETWEEN b.x AND b.x + (VALUES (1), (2))',
  'a.k = b.k AND b.id * 1001 = ANY (a.s)',
  'a.k = b.k AND a.s && (b.s || 1)']) condition;

-- A search for one match ends before the bad row.
SELECT condition, survives('SELECT id FROM a WHERE EXISTS (SELECT FROM b WHERE ' || condition || ')'),
       survives('SELECT id FROM a WHERE NOT EXISTS (SELECT FROM b WHERE ' || condition || ')')
FROM unnest(ARRAY[
  'b.n::int = ANY (a.s)',
  'a.x BETWEEN b.x - 5 / b.w AND b.x + 5',
  'abs(a.x - b.f * 2) < 1e4',
  'a.s && b.s AND a.id / b.w > 0']) condition;
SELECT same_as_stock('SELECT id FROM a WHERE EXISTS (
  SELECT FROM b WHERE a.x BETWEEN b.x AND b.x + 5 AND b.n::int > 0)', 'Progressive Merge Join');

-- So does a LIMIT.
SELECT survives('SELECT count(*) FROM (SELECT FROM b JOIN a ON a.x BETWEEN b.x - 5 / b.w AND b.x LIMIT 5) s');

-- Where stock does reach the bad row, the error is not lost.
SET joinery.force = on;
SELECT count(*) FROM a JOIN b ON a.x BETWEEN b.x - 5 / b.w AND b.x;
SELECT count(*) FROM a WHERE EXISTS (SELECT FROM b WHERE a.x + 1 BETWEEN b.x - 5 / b.w AND b.x);
SELECT count(*) FROM (SELECT FROM b JOIN a ON a.x BETWEEN b.x - 5 / b.w AND b.x LIMIT 501) s;
RESET joinery.force;

-- A value that only seems to be out of range is put off, and then matches.
CREATE TABLE edge AS SELECT * FROM (VALUES (1, 9223372036854775000), (2, 10)) v (id, big);
SELECT survives(query) FROM unnest(ARRAY[
  'SELECT id FROM edge e WHERE EXISTS (SELECT FROM edge f WHERE e.big BETWEEN f.big * 1 AND f.big)',
  'SELECT id FROM edge e WHERE NOT EXISTS (SELECT FROM edge f WHERE e.big BETWEEN f.big * 1 AND f.big)',
  'SELECT e.id, f.id FROM edge e JOIN edge f ON e.big BETWEEN f.big * 1 AND f.big LIMIT 10']) query;

-- With one input empty, nothing is computed for the other.
SELECT kind, survives('SELECT b.id FROM b ' || kind || ' JOIN nothing a ON f(b.t) BETWEEN a.x AND a.x + 5'),
       survives('SELECT b.id FROM b ' || kind || ' JOIN nothing a ON f(b.t) = ANY (a.s)')
FROM unnest(ARRAY['INNER', 'LEFT', 'RIGHT']) kind;

-- Stock computes an operand of the only condition for every row, and has no plan for a full join.
SELECT survives('SELECT a.id FROM a JOIN b ON f(a.x::text) BETWEEN b.x AND b.x + 5');
SELECT count(*) FROM a FULL JOIN (SELECT * FROM b WHERE w > 0) b ON a.x BETWEEN b.x AND f(b.t);

-- An estimate runs nothing that stock's would not.
SELECT survives($$SELECT a.id FROM a JOIN b
  ON a.x BETWEEN b.x AND b.x + coalesce(b.w, current_setting('app.default_width')::int)$$);

-- intarray's operators reject a NULL element, but only in a pair that is tested.
CREATE EXTENSION intarray;
INSERT INTO b (id, k, s) VALUES (0, 1, '{1,NULL}');
SELECT survives('SELECT a.id FROM a JOIN b ON a.id <= b.id AND b.id < a.id + 2 AND a.s && b.s');
SELECT force_only('set_overlap_join');
SELECT same_as_stock('SELECT a.id FROM a JOIN b ON a.id <= b.id AND a.s && b.s', 'Set Overlap Join');
SELECT same_as_stock('SELECT id FROM a WHERE EXISTS (SELECT FROM b WHERE a.s && b.s)', 'Set Overlap Join');
SELECT count(*) FROM a JOIN b ON a.s && b.s;
SELECT force_only(NULL);
DROP EXTENSION intarray;

-- An error in a SECURITY DEFINER function is raised, and leaves the caller who it was.
CREATE ROLE regress_joinery_caller;
GRANT USAGE ON SCHEMA safety_errors TO regress_joinery_caller;
GRANT SELECT ON a, b TO regress_joinery_caller;
CREATE FUNCTION as_owner(int) RETURNS bool IMMUTABLE SECURITY DEFINER LANGUAGE plpgsql
  AS 'BEGIN RETURN 1 / ($1 - 99999999) IS NOT NULL; END';
CREATE DOMAIN vetted AS int CHECK (as_owner(VALUE));
SET ROLE regress_joinery_caller;
SELECT survives('SELECT a.id FROM a JOIN b ON a.k = b.k AND a.x BETWEEN b.x AND b.x::vetted'), current_user;
RESET ROLE;

-- The join compares no two values of one side by a user's function.
CREATE FUNCTION picky_order(a text, b text) RETURNS int IMMUTABLE STRICT LANGUAGE plpgsql AS $$
BEGIN
  IF a LIKE 'one%' AND b LIKE 'one%' THEN RAISE EXCEPTION 'compared within a side'; END IF;
  RETURN bttextcmp(a COLLATE "C", b COLLATE "C");
END $$;
CREATE TYPE picky AS (v text);
CREATE FUNCTION picky_order(a picky, b picky) RETURNS int IMMUTABLE STRICT RETURN picky_order(a.v, b.v);
CREATE FUNCTION picky_less(a picky, b picky) RETURNS bool IMMUTABLE STRICT LANGUAGE plpgsql
  AS 'BEGIN RETURN picky_order(a, b) < 0; END';
CREATE OPERATOR < (LEFTARG = picky, RIGHTARG = picky, FUNCTION = picky_less);
CREATE OPERATOR CLASS picky_ops DEFAULT FOR TYPE picky USING btree AS OPERATOR 1 <, FUNCTION 1 picky_order(picky, picky);
CREATE TABLE ones AS SELECT ROW('one' || i)::picky AS p FROM generate_series(1, 5) i;
CREATE TABLE twos AS SELECT ROW('two' || i)::picky AS p FROM generate_series(1, 5) i;
SELECT survives('SELECT 1 FROM ones JOIN twos ON ones.p < twos.p');

SET client_min_messages = warning;
DROP SCHEMA safety_errors CASCADE;
DROP ROLE regress_joinery_caller;

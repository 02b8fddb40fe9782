-- With the planner unaided, no join reads or computes what stock's plan stops short of.
\pset tuples_only on
\pset format unaligned
CREATE SCHEMA safety_reach;
SET search_path = safety_reach, public;
SET statement_timeout = '1min';
CREATE TABLE a AS SELECT i AS id, i * 10 AS x, ARRAY[i, i + 1] AS s FROM generate_series(1, 1000) i;
CREATE TABLE b AS SELECT id, x, s, 1 AS w, id::text AS n FROM a;
INSERT INTO b VALUES (3000000, 99999999, '{1}', 0, 'oops');
CREATE TABLE emptied WITH (autovacuum_enabled = off) AS TABLE a;
ANALYZE a, b, emptied;
DELETE FROM emptied;

-- The rows, if they are stock's, and whether a node of ours is in the plan.
CREATE FUNCTION outcome(query text) RETURNS text LANGUAGE sql AS $$
  SELECT concat_ws('; ', nullif(same_as_stock(query, 'none'), 'none did not run'), stock_rows_of(query),
                   (SELECT 'ours' FROM plan_of(query) line WHERE line ~ 'Custom Scan .* Join' LIMIT 1))
$$;

-- A part of a WITH query is read, below an aggregate or in an EXISTS; then all of it.
SELECT outcome('WITH j AS MATERIALIZED (
  SELECT a.id FROM b LEFT JOIN a ON a.x BETWEEN b.x AND b.x + 5 WHERE 5 / b.w > 0)
  SELECT count(*) FROM (SELECT * FROM j LIMIT 5) s');
SELECT outcome('WITH j AS MATERIALIZED (SELECT a.id FROM b LEFT JOIN a ON b.n::int = ANY (a.s))
  SELECT EXISTS (SELECT FROM j)');
SELECT outcome('WITH j AS MATERIALIZED (SELECT a.id FROM b JOIN a ON a.id::text::int = ANY (b.s))
  SELECT count(*) FROM j');

-- A condition on a window function ends its input.
SELECT outcome('SELECT count(*) FROM (
  SELECT row_number() OVER () FROM b LEFT JOIN a ON b.n::int = ANY (a.s)) s WHERE row_number <= 5');

-- A group's or a sorted row's output is computed only when it is wanted; aggregates alone are no obstacle.
SELECT outcome(format('SELECT count(*) FROM a WHERE EXISTS (
  SELECT FROM (SELECT x, %s AS q FROM b GROUP BY x ORDER BY x) g WHERE a.x BETWEEN g.x AND g.x + g.q)', q))
FROM unnest(ARRAY['5 / min(w)', 'min(w)']) q;
SELECT outcome('SELECT count(*) FROM a WHERE EXISTS (
  SELECT FROM (SELECT x, 5 / w + (random() * 0)::int AS q FROM b ORDER BY x) g WHERE a.x BETWEEN g.x AND g.x + g.q)');

-- An ORDER BY needs no sort if a subquery or a merge join has that order.
CREATE INDEX b_id ON b (id);
SELECT outcome('SELECT * FROM (SELECT b.id FROM b LEFT JOIN a ON b.n::int = ANY (a.s) ORDER BY b.id) s
  ORDER BY id LIMIT 2');
DROP INDEX b_id;
CREATE TABLE keyed AS SELECT i AS id, i % 50 AS k, ARRAY[i, i + 1] AS s, sign(49 - i % 50)::int AS w
FROM generate_series(1, 5000) i;
ANALYZE keyed;
SELECT outcome('SELECT l.k, count(*) FROM keyed l JOIN keyed r ON l.k = r.k AND l.s && r.s AND l.id / r.w > 0
  GROUP BY l.k ORDER BY l.k LIMIT 2');

-- An input is a join whose output or key fails.
SELECT outcome('SELECT count(*) FROM a WHERE EXISTS (SELECT FROM (SELECT FROM a LIMIT 1) o LEFT JOIN (
    SELECT coalesce(5 / b.w + c.id, 0) AS q, b.x FROM b, (TABLE a LIMIT 1) c) j ON true
  WHERE a.x BETWEEN coalesce(j.x, 0) AND j.x + j.q)');
SELECT outcome(format('SELECT count(*) FROM a WHERE EXISTS (
  SELECT FROM (SELECT b.x, c.x AS y FROM b JOIN a c ON c.id = b.n::int AND c.id < 600 %s) j
  WHERE a.x BETWEEN j.x AND j.y + 50000)', fence))
FROM unnest(ARRAY['', 'OFFSET 0']) fence;

-- An input that fails at its start is not started for an empty outer one.
SELECT outcome('SELECT count(b.id) FROM emptied a LEFT JOIN ' || rest) FROM unnest(ARRAY[
  'b ON a.x BETWEEN b.x AND b.x + 5 AND b.id > (SELECT id FROM b)',
  'b ON a.s && b.s AND b.id > (SELECT id FROM b)',
  'generate_series(1, 1000, (SELECT min(w) FROM b)) b (id) ON a.x BETWEEN b.id AND b.id + 5',
  '(SELECT x, sum(5 / w) AS id FROM b GROUP BY x ORDER BY x) b ON a.x BETWEEN b.x AND b.x + 5']) rest;
SELECT outcome('SELECT count(b.id) FROM emptied a ' || rest) FROM unnest(ARRAY[
  'LEFT JOIN b TABLESAMPLE SYSTEM ((SELECT 200)) ON a.x BETWEEN b.x AND b.x + 5',
  'LEFT JOIN (TABLE b LIMIT (SELECT -1)) b ON a.x BETWEEN b.x AND b.x + 5',
  'JOIN b ON a.x BETWEEN b.x AND b.x + 5 AND b.id > (SELECT id FROM b)']) rest;

-- A lateral part starts for each row, an arm of a UNION ALL after the one before; locks are taken
-- and foreign rows computed as they are fetched.  The last input cannot fail.
CREATE EXTENSION file_fdw SCHEMA safety_reach;
CREATE SERVER safety_files FOREIGN DATA WRAPPER file_fdw;
CREATE TABLE filed (x int) PARTITION BY LIST (x);
CREATE FOREIGN TABLE lines PARTITION OF filed DEFAULT SERVER safety_files
  OPTIONS (program 'seq 10 10 10000; echo oops');
SELECT outcome(format('SELECT count(*) FROM a WHERE EXISTS (
  SELECT FROM (%s) g (x) WHERE a.x BETWEEN g.x AND g.x + 5)', input))
FROM unnest(ARRAY[
  'SELECT e FROM b, generate_series(x, x, w) e',
  'SELECT e FROM b, LATERAL (SELECT max(x / w + z) AS e FROM (VALUES (0), (0)) v (z)) l',
  'SELECT x FROM a UNION ALL SELECT max(x / w) FROM b',
  'SELECT x FROM a UNION ALL SELECT * FROM generate_series(1, 2, (SELECT min(w) FROM b)) OFFSET 0',
  'SELECT x FROM a UNION ALL SELECT x FROM b WHERE (SELECT id FROM b) > 0',
  'SELECT x FROM b FOR UPDATE NOWAIT',
  'TABLE lines',
  'TABLE filed',
  'SELECT e FROM b, unnest(ARRAY[x]) e']) input;

-- Arrays of a type that has an equality and no order.
CREATE TABLE unordered AS SELECT id, ARRAY[id::text::xid] AS v FROM a;
ANALYZE unordered;
SELECT outcome('SELECT count(*) FROM unordered l JOIN unordered r ON (l.id > r.id) IS NULL AND l.v BETWEEN r.v AND r.v');

-- Keys: beside an empty input, behind an index search or a merge by another key, and of a type that is swept.
CREATE TABLE many AS SELECT i AS id, i * 10 AS x FROM generate_series(1, 100000) i;
CREATE TABLE few AS
SELECT i % 20 AS k, i * 10 AS x, 1 AS w, '1' AS n, repeat('x', 300) AS pad FROM generate_series(1, 120) i;
INSERT INTO few VALUES (777, 0, 0, 'oops');
CREATE TABLE days AS SELECT i % 20 AS k, i * 10 + 1 AS x, date '2020-01-01' + i AS day FROM generate_series(1, 100) i;
ANALYZE many, few, days;
SELECT outcome('SELECT count(*) FROM many WHERE id + 0 < 0
  AND EXISTS (SELECT FROM few WHERE many.x = few.x + 5 / few.w)');
CREATE FUNCTION f(text) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1::int; END';
CREATE INDEX ON few (k);
UPDATE pg_class SET reltuples = reltuples * CASE relname WHEN 'days' THEN 1000 ELSE 30000 END
WHERE oid IN ('days'::regclass, 'few'::regclass);
SELECT outcome('SELECT count(*) FROM days WHERE NOT EXISTS (
  SELECT FROM few WHERE days.k = few.k AND days.x = few.x + f(few.n))');
SET work_mem = '64kB';
SELECT outcome('SELECT count(*), sum(w) FROM few WHERE NOT EXISTS (
  SELECT FROM days WHERE days.k + 100 = few.k AND days.x + 3 = few.x + f(few.n))');
RESET work_mem;
INSERT INTO days (day) SELECT date '2020-01-01' + i FROM generate_series(101, 3000) i;
ANALYZE few, days;
SELECT outcome($$SELECT EXISTS (SELECT FROM days JOIN few
  ON day = (SELECT timestamp '2020-01-02' + few.n::int * interval '1 day') - interval '1 day')$$);

-- Pairs that are put off would fill a file.
CREATE TABLE z AS SELECT id, x, (id > 800)::int AS w FROM a;
ANALYZE z;
SET temp_file_limit = '1MB';
SELECT outcome('SELECT count(*) FROM (SELECT a.id, z.id FROM z JOIN a
  ON least(a.id, z.w) <> 0 AND a.x BETWEEN z.x - 5 / z.w AND z.x + 5 / z.w LIMIT 5000) s');
RESET temp_file_limit;

-- Nor are they kept if a condition that cannot fail rejects them.
SELECT node_property('SELECT a.id, z.id FROM z JOIN a
  ON a.x BETWEEN z.x - 5 / z.w AND z.x + 5 / z.w AND least(a.id, z.w) <> 0 LIMIT 5000',
  'Progressive Merge Join', 'Temp Written Blocks');

-- A hash join divides only for pairs that agree in all keys, also those that the indexes lack.
CREATE TABLE evens AS SELECT 2 * i AS k, 0 AS j, 1 AS w FROM generate_series(1, 20000) i;
CREATE TABLE odds AS
  SELECT 2 * i + (i > 3)::int AS k, (i = 1)::int AS j, (i > 1)::int AS w FROM generate_series(1, 20000) i;
CREATE INDEX ON evens USING bbtree (k);
CREATE INDEX ON odds USING bbtree (k);
ANALYZE evens, odds;
SELECT outcome(query), chosen(query) = 'BF Merge'
FROM unnest(ARRAY['e.w / o.w > 0 AND e.j + 1 = o.j + 1', 'e.w / o.w > 0 AND e.j = o.j', 'e.j + 1 = o.j + 1']) conditions,
  concat('SELECT count(*) FROM evens e JOIN odds o ON e.k = o.k AND ', conditions) query;

-- A cursor may be closed before the row that fails.
BEGIN;
DECLARE early CURSOR FOR
  SELECT b.w FROM b LEFT JOIN many ON many.x BETWEEN b.x AND b.x + 5 WHERE b.n::int > 0;
FETCH early;
COMMIT;

-- SELECT INTO takes one row of an endless query.
DO $$
DECLARE
  first int;
BEGIN
  WITH RECURSIVE r (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM r)
  SELECT n INTO first FROM r LEFT JOIN a ON r.n BETWEEN a.x AND a.x + 5;
  RAISE NOTICE 'first: %', first;
END $$;

SET client_min_messages = warning;
DROP SCHEMA safety_reach CASCADE;

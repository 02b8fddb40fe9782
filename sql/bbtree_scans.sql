-- Every kind of scan, against a sequential scan.
CREATE SCHEMA bbtree_scans;
SET search_path = bbtree_scans, public;
\set ECHO none
\i sql/bbtree_helpers.psql
\set ECHO all

CREATE TABLE source AS
SELECT nullif(pick('a' || i, 12), 5) AS a, nullif(pick('b' || i, 12), 5)::text AS b,
       nullif(pick('c' || i, 12), 5)::int8 AS c, i
FROM generate_series(1, 2500) i;

CREATE FUNCTION random_condition(seed text, columns text[]) RETURNS text LANGUAGE sql AS $$
  SELECT string_agg(columns[1 + pick(s || 'c', cardinality(columns))] || ' ' ||
    CASE pick(s || 'k', 10)
      WHEN 0 THEN (ARRAY['IS NULL', 'IS NOT NULL'])[1 + pick(s || 'n', 2)]
      WHEN 1 THEN format('%s ANY (''{%s, NULL, %s}'')', op, x, y)
      WHEN 2 THEN format('= ANY (''{%s, %s, 7, %s}'')', x, y, x)
      WHEN 3 THEN format('IN (%L, %L)', x, y)
      ELSE format('%s %L', op, x) END, ' AND ')
  FROM generate_series(1, 1 + pick(seed, 4)) n, concat(seed, '/', n) s,
       pick(s || 'x', 13) x, pick(s || 'y', 13) y,
       LATERAL (SELECT ('{<, <=, =, >=, >}'::text[])[1 + pick(s || 'o', 5)]) AS ops (op)
$$;

-- Random conditions, contradictory ones included, in both directions.  A condition that the
-- planner finds false gets no scan, of any kind.
CREATE FUNCTION try_index(columns text[], forward text, backward text) RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
  fault text;
BEGIN
  CREATE TABLE t AS SELECT * FROM source WHERE i % 2 = 0;
  EXECUTE format('CREATE INDEX t_i ON t USING bbtree (%s) WITH (fillfactor = 10)', forward);
  INSERT INTO t SELECT * FROM source WHERE i % 2 = 1;
  PERFORM bbtree_verify('t_i');
  SELECT min(coalesce(disagreement(query),
      disagreement(query || ' ORDER BY ' || forward, '{Index Only Scan}'),
      disagreement(query || ' ORDER BY ' || backward, '{Index Scan}')))
  INTO fault
  FROM generate_series(1, 25 * cardinality(columns)) n,
       format('SELECT %s FROM t WHERE %s', array_to_string(columns, ', '),
              random_condition(forward || n, columns)) query
  WHERE scanned(query, 'Seq Scan') <> '{no Seq Scan}';
  DROP TABLE t;
  RETURN coalesce(fault, 'ok');
END $$;

SELECT forward, try_index(columns::text[], forward, backward) FROM (VALUES
  ('{a}', 'a', 'a DESC'),
  ('{a}', 'a DESC', 'a'),
  ('{c}', 'c NULLS FIRST', 'c DESC NULLS LAST'),
  ('{b}', 'b DESC NULLS LAST', 'b NULLS FIRST'),
  ('{a, b}', 'a, b', 'a DESC, b DESC'),
  ('{b, c, a}', 'b DESC, c NULLS FIRST, a', 'b, c DESC NULLS LAST, a DESC')) AS v (columns, forward, backward);

CREATE TABLE t AS SELECT * FROM source;
CREATE INDEX t_abc ON t USING bbtree (a, b, c) INCLUDE (i);
VACUUM ANALYZE t;

-- No condition on the first column; NULL and empty values that the planner cannot see.
SELECT condition, disagreement('SELECT * FROM t WHERE ' || condition) FROM (VALUES
  ('c = 3'), ('b IS NULL AND c > 9'), ('a = (SELECT NULL::int)'), ('a > (SELECT NULL::int)'),
  ($$a = ANY ((SELECT NULL::int[])::int[])$$), ($$a = ANY ((SELECT '{}'::int[])::int[])$$),
  ($$a < ANY ((SELECT '{NULL}'::int[])::int[])$$), ($$a = 3 AND (b, c) > ('3', 4)$$),
  ($$a = 1 AND b LIKE '1%'$$)) AS v (condition);

-- INCLUDE columns, min and max need no heap and no sort.
SET enable_bitmapscan = off;
EXPLAIN (COSTS OFF) SELECT i FROM t WHERE a = 3 ORDER BY b DESC LIMIT 2;
SELECT min(a), max(a), pages_touched('SELECT min(a), max(a) FROM t') < 12 AS few_pages FROM t;

-- A cursor turns round within a leaf, between leaves and between ranges.
SET enable_seqscan = off;
SET enable_sort = off;
CREATE TABLE steps AS SELECT i AS k FROM generate_series(1, 2000) i;
CREATE INDEX steps_k ON steps USING bbtree (k) WITH (fillfactor = 10);
CREATE FUNCTION wander(condition text) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
  keys int[];
  walker refcursor;
  place int := 0;
  step int;
  got int;
BEGIN
  EXECUTE 'SELECT array_agg(k) FROM generate_series(1, 2000) k WHERE ' || condition INTO keys;
  OPEN walker SCROLL FOR EXECUTE format('SELECT k FROM steps WHERE %s ORDER BY k', condition);
  FOR n IN 1..2000 LOOP
    step := pick(n::text, 41) - 20;
    CONTINUE WHEN step = 0;
    FETCH RELATIVE step FROM walker INTO got;
    place := greatest(0, least(place + step, cardinality(keys) + 1));
    IF got IS DISTINCT FROM keys[place] THEN
      RETURN format('step %s gave %s for %s', n, got, keys[place]);
    END IF;
  END LOOP;
  RETURN 'ok';
END $$;
SELECT wander('true'), wander('k > 50 AND k <= 250'),
       wander('k = ANY (ARRAY(SELECT generate_series(-70, 700, 7)))');

-- A merge join marks and restores, across leaves and across the values of an array.
SET enable_hashjoin = off;
SET enable_nestloop = off;
SET enable_material = off;
SET joinery.enabled = off;
CREATE TABLE u AS SELECT * FROM source WHERE i <= 600;
CREATE INDEX ON u USING bbtree (a) WITH (fillfactor = 10);
VACUUM ANALYZE u;
\set join 'SELECT count(*), sum(x.i * y.i) FROM u x JOIN u y USING (a) WHERE x.a IN (1, 2, 7) AND y.a IN (2, 3, 7)'
SELECT count(*) FILTER (WHERE line ~ 'Merge Join') AS merge_joins,
       count(*) FILTER (WHERE line ~ 'Index Scan') AS index_scans,
       count(*) FILTER (WHERE line ~ 'Sort|Materialize') AS others
FROM plan_of(:'join') line;
SELECT ARRAY(SELECT rows_of(:'join')) = scanned(:'join', 'Seq Scan') AS same;
RESET ALL;
SET search_path = bbtree_scans, public;

-- Partial and expression indexes.
DROP INDEX t_abc;
CREATE INDEX t_part ON t USING bbtree ((a * 10 + c)) WHERE b <> '3';
UPDATE t SET b = '3' WHERE i % 9 = 0;
UPDATE t SET b = '4' WHERE i % 11 = 0;
SELECT bbtree_verify('t_part'),
       disagreement($$SELECT i FROM t WHERE a * 10 + c = 41 AND b <> '3'$$, '{Index Scan, Bitmap Index Scan}');

-- A value to look for may be stored out of line.
CREATE TABLE words AS SELECT noise(i, 2500) AS w FROM generate_series(1, 30) i;
CREATE TABLE probe AS SELECT noise(7, 2500) AS w;
CREATE INDEX words_w ON words USING bbtree (w);
SELECT disagreement('SELECT md5(w) FROM words WHERE w >= (SELECT w FROM probe)');

-- An exclusion constraint looks, with a dirty snapshot, for keys that are in a current filter.
CREATE TABLE booked (k int, EXCLUDE USING bbtree (k WITH =));
INSERT INTO booked SELECT i * 7919 % 3001 FROM generate_series(1, 3000) i;
INSERT INTO booked VALUES (1500);
INSERT INTO booked SELECT generate_series(-2, 3003) ON CONFLICT DO NOTHING;
SELECT count(*), count(DISTINCT k) FROM booked;

SET client_min_messages = warning;
DROP SCHEMA bbtree_scans CASCADE;

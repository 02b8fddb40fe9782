-- Set Overlap Join: odd arrays, element types, thresholds, rescans and memory.
CREATE SCHEMA set_join;
SET search_path = set_join, public;
SELECT force_only('set_overlap_join') \gset
SET tests.node = 'Set Overlap Join';

-- NULL elements, duplicates, several dimensions, other lower bounds, and nothing at all.
CREATE TABLE odd (id int, s int[]);
INSERT INTO odd VALUES (1, '{1,2,3}'), (2, '{2,2,2}'), (3, '{2,NULL}'), (4, '{NULL}'), (5, '{}'),
  (6, NULL), (7, '{{1,2},{3,NULL}}'), (8, '[-3:-1]={3,2,1}'), (NULL, '{9,9,8,8}');
CREATE TABLE spellings (condition) AS VALUES ('a.s && b.s'), ('a.s @> b.s'), ('a.s <@ b.s'),
  ('a.id = ANY (b.s)'), ('b.id = ANY (a.s)'), ('set_overlap(a.s, b.s) >= 2'), ('set_jaccard(a.s, b.s) > 0.3');
SELECT condition, same('SELECT * FROM odd a JOIN odd b ON ' || condition) AS inner,
       same('SELECT * FROM odd a LEFT JOIN odd b ON ' || condition) AS left,
       same(format('SELECT * FROM odd a WHERE EXISTS (SELECT FROM odd b WHERE %s)', condition)) AS semi,
       same(format('SELECT * FROM odd a WHERE NOT EXISTS (SELECT FROM odd b WHERE %s)', condition)) AS anti
FROM spellings;
SELECT a.s, array_agg(b.id ORDER BY b.id) AS contained_in FROM odd a LEFT JOIN odd b ON a.s <@ b.s
GROUP BY a.id, a.s ORDER BY a.id;
SELECT same('SELECT * FROM odd a LEFT JOIN (SELECT * FROM odd WHERE id < 0) b ON a.s && b.s') AS no_inner,
       same('SELECT * FROM (SELECT * FROM odd WHERE id < 0) a LEFT JOIN odd b ON a.s && b.s') AS no_outer;

-- Thresholds of every numeric type, to the ends of each.
SELECT threshold,
       same('SELECT a.id, b.id FROM odd a JOIN odd b ON set_overlap(a.s, b.s) >= ' || threshold) AS "overlap >=",
       same('SELECT a.id, b.id FROM odd a JOIN odd b ON set_overlap(a.s, b.s) > ' || threshold) AS "overlap >",
       same('SELECT a.id, b.id FROM odd a JOIN odd b ON set_jaccard(a.s, b.s) >= ' || threshold) AS "jaccard >=",
       same('SELECT a.id, b.id FROM odd a JOIN odd b ON set_jaccard(a.s, b.s) > ' || threshold) AS "jaccard >"
FROM unnest(ARRAY['-1', '0', '1::int2', '2147483647', '9223372036854775807', '1.5', '1.00000000000000000001',
  '0.99999999999999999999', '1 / 3::float8', '(1 / 3.0)::float4', $$'NaN'::float8$$, $$'NaN'::numeric$$,
  $$'-Infinity'::numeric$$, $$'Infinity'::float8$$, '(SELECT NULL::int)', '(SELECT 1)']) threshold;

-- Element types, with equal values whose bytes differ.
CREATE COLLATION caseless (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
CREATE TYPE mood AS ENUM ('sad', 'fine', 'glad');
CREATE TYPE pair AS (n numeric, t text);
CREATE DOMAIN positive AS int CHECK (VALUE > 0);
CREATE FUNCTION try_type(type text, x text, y text, z text) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
  result text;
BEGIN
  EXECUTE format('CREATE TABLE typed (id %s, s %s)', type, regexp_replace(type, '( COLLATE.*)?$', '[]\1'));
  EXECUTE format('INSERT INTO typed VALUES (%1$L, %4$L), (%2$L, %5$L), (%3$L, %6$L), (%1$L, %7$L)',
                 x, y, z, ARRAY[x], ARRAY[y, z], ARRAY[x, y, x], ARRAY[z, NULL, y, x]);
  SELECT string_agg(replace(same('SELECT * FROM typed a JOIN typed b ON ' || condition), 'same, ', ''), ', ')
  INTO result FROM spellings;
  DROP TABLE typed;
  RETURN result;
END $$;
SELECT type, try_type(type, x, y, z) FROM (VALUES
  ('int2', '-1', '1', '32767'), ('int8', '4294967297', '1', '-9223372036854775808'),
  ('oid', '4294967295', '1', '2'), ('positive', '1', '2', '3'), ('mood', 'sad', 'fine', 'glad'),
  ('date', '2020-01-01', 'infinity', '2020-01-02'), ('timestamptz', '2020-01-01 01:00+01', '2020-01-01 00:00+00', 'infinity'),
  ('bool', 't', 'true', 'f'), ('float8', '0', '-0', 'NaN'), ('float4', 'NaN', '-NaN', '1'),
  ('numeric', '1.0', '1.00', '2'), ('interval', '1 day', '24 hours', '1 month'),
  ('text', '', 'a', repeat('a', 5000)), ('varchar', 'a', 'A', 'a '), ('bpchar', 'a', 'a  ', 'b'), ('name', 'a', 'b', 'c'),
  ('text COLLATE caseless', 'a', 'A', 'b'), ('bytea', '\x00', '\x0000', '\x'),
  ('uuid', md5('a'), md5('b'), md5('c')), ('jsonb', '{"a": 1.0}', '{"a": 1}', '[]'),
  ('macaddr', '08:00:2b:01:02:03', '08002b010203', '08:00:2b:01:02:04'), ('pair', '(1.0,a)', '(1,a)', '(1,)')) v (type, x, y, z);

-- = ANY across types, with either side as the inner one.
CREATE TABLE mixed AS
SELECT i::int2, i::int4 AS i4, i + (i % 2) * 4294967296 AS i8, (i / 10.0)::float4 AS f4, i::name AS n, i::varchar AS v,
       ARRAY[i, -i, 2]::int2[] AS s2, ARRAY[i, -i, 2] AS s4, ARRAY[i, i + 4294967296] AS s8,
       ARRAY[i / 10.0]::float8[] AS f8, ARRAY[i, 3]::text[] AS t
FROM generate_series(-5, 5) i;
SELECT condition, same('SELECT * FROM mixed a WHERE EXISTS (SELECT FROM mixed b WHERE ' || condition || ')') AS array_inner,
       same('SELECT * FROM mixed b WHERE EXISTS (SELECT FROM mixed a WHERE ' || condition || ')') AS array_outer
FROM unnest(ARRAY['a.i = ANY (b.s4)', 'a.i4 = ANY (b.s2)', 'a.i8 = ANY (b.s4)', 'a.i8 = ANY (b.s2)', 'a.i4 = ANY (b.s8)',
                  'a.f4 = ANY (b.f8)', 'a.n = ANY (b.t)', 'a.v = ANY (b.t)']) condition;

-- What the node cannot decide, it leaves to stock.
SELECT condition, same('SELECT a.id, b.id FROM odd a JOIN odd b ON ' || condition)
FROM unnest(ARRAY['a.id = ALL (b.s)', 'a.id < ANY (b.s)', 'NOT a.s && b.s', 'set_overlap(a.s, b.s) <= 1',
  '1 >= set_overlap(a.s, b.s)', 'set_overlap(a.s, b.s) >= a.id - b.id', 'set_overlap(a.s, b.s) >= random()',
  'ARRAY[a.id, b.id] && b.s', 'a.s::money[] && b.s::money[]']) condition;

-- An operand that can fail is not computed for rows that another condition may have to reject.
SELECT condition, same('SELECT a.id, b.id FROM odd a LEFT JOIN odd b ON ' || condition)
FROM unnest(ARRAY['a.id <> 2 AND set_overlap(a.s, b.s) >= 4 / (a.id - 2)',
  'a.id = b.id + 2 AND set_overlap(a.s, b.s) >= 4 / (a.id - 2)',
  'a.id = b.id AND set_overlap(a.s, b.s) >= cardinality(a.s) / 2 + 1',
  'a.id < b.id AND set_overlap(a.s, b.s) >= 4 / a.id']) condition;

-- The count is reused in filters and in the output, but not where a padded row would change it.
EXPLAIN (COSTS OFF) SELECT * FROM odd a LEFT JOIN odd b ON a.id = b.id AND set_overlap(a.s, b.s) BETWEEN 1 AND 2;
SELECT same('SELECT a.id, b.id FROM odd a JOIN odd b ON set_overlap(a.s, b.s) BETWEEN 1 AND 2'),
       same('SELECT set_overlap(a.s, coalesce(b.s, ''{1}'')) FROM odd a LEFT JOIN odd b
             ON set_overlap(a.s, coalesce(b.s, ''{1}'')) >= 2');
BEGIN;
SET LOCAL track_functions = 'all';
SELECT a.id, b.id, set_overlap(a.s, b.s), set_jaccard(b.s, a.s) FROM odd a JOIN odd b ON a.s && b.s AND a.id < b.id
ORDER BY set_overlap(a.s, b.s) DESC, set_jaccard(b.s, a.s), 1, 2 LIMIT 4;
SELECT count(*) AS functions_called FROM pg_stat_xact_user_functions WHERE funcname IN ('set_overlap', 'set_jaccard');
COMMIT;

-- intarray's operators, which allow no NULL element.
CREATE EXTENSION intarray SCHEMA set_join;
CREATE VIEW whole AS SELECT * FROM odd WHERE id NOT IN (3, 4, 7);
SELECT condition, same('SELECT * FROM whole a LEFT JOIN whole b ON ' || condition) FROM spellings LIMIT 3;
SELECT count(*) FROM whole a LEFT JOIN odd b ON a.s && b.s;
SELECT count(*) FROM odd a LEFT JOIN whole b ON a.s @> b.s;
SELECT same('SELECT * FROM whole a LEFT JOIN odd b ON a.id = b.id AND a.s && b.s');
DROP EXTENSION intarray;

-- Parameters and rescans, in one block and in several.
CREATE TABLE sets AS SELECT i AS id, ARRAY(SELECT (i * j) % 997 FROM generate_series(1, i % 9) j) AS s
FROM generate_series(1, 1500) i;
ANALYZE sets;
SET plan_cache_mode = force_generic_plan;
PREPARE sharing (int) AS SELECT count(*) FROM odd a JOIN odd b ON set_overlap(a.s, b.s) >= $1;
EXPLAIN (COSTS OFF) EXECUTE sharing(3);
EXECUTE sharing(3);
EXECUTE sharing(1);
CREATE VIEW rescans AS SELECT same(format(
  'SELECT t, (SELECT sum(x) FROM (SELECT a.id + b.id FROM sets a LEFT JOIN sets b ON %s LIMIT 100000) s (x))
   FROM unnest(''{4, 2, 3}''::int[]) t', rest))
FROM unnest(ARRAY['set_overlap(a.s, b.s) >= t WHERE a.id < 30', 'a.s && b.s WHERE a.id < 10 * t',
                  'a.s && b.s AND b.id % t = 0 WHERE a.id < 30']) rest;
TABLE rescans;
SET work_mem = '64kB';
TABLE rescans;
SELECT same('SELECT t, (SELECT a.id FROM sets a LEFT JOIN sets b ON a.s && b.s WHERE a.id + b.id * 0 = t LIMIT 1)
             FROM generate_series(1, 3) t') AS abandoned;

-- Memory: more rows mean more blocks, and a huge array means slices.
CREATE TABLE huge AS
SELECT i AS id, ARRAY(SELECT (e * i) % 40000 FROM generate_series(1, 60000) e) AS s FROM generate_series(1, 2) i;
SELECT figure(query, 'Blocks') > 1 AS several_blocks, figure(query, 'Peak Memory') <= 64 AS within_work_mem
FROM unnest(ARRAY[
  'SELECT FROM sets a WHERE NOT EXISTS (SELECT FROM sets b WHERE a.s && b.s)',
  'SELECT FROM sets a WHERE NOT EXISTS (SELECT FROM sets b WHERE a.s::text[] && b.s::text[])',
  'SELECT FROM huge a WHERE NOT EXISTS (SELECT FROM sets b WHERE set_jaccard(a.s, b.s) > 0.5)',
  'SELECT FROM odd a WHERE NOT EXISTS (SELECT FROM huge b WHERE a.s && b.s)']) query;
SELECT a.id, b.id, set_overlap(a.s, b.s), set_jaccard(a.s, b.s) FROM huge a JOIN huge b ON a.s @> b.s ORDER BY 1, 2;
RESET work_mem;

-- Frequent elements get bitmaps and rare ones lists; sets too small to qualify are left out.
CREATE TABLE skewed AS SELECT i AS id, CASE WHEN i <= 1000 THEN ARRAY[0, -1 - i % 2, i] ELSE ARRAY[i] END AS s
FROM generate_series(1, 2000) i;
SELECT name, figure('SELECT FROM skewed a JOIN skewed b ON set_overlap(a.s, b.s) >= 3', name)
FROM unnest(ARRAY['Blocks', 'Distinct Elements', 'Bitmaps', 'Row Lists']) name;

SET client_min_messages = warning;
DROP SCHEMA set_join CASCADE;

-- Bloom Join within one server.
CREATE SCHEMA bloom_local;
SET search_path = bloom_local, public;
SET max_parallel_workers_per_gather = 0;

CREATE TABLE few AS
  SELECT nullif(i * 37, 74)::int8 AS k, i % 7 AS g,
         CASE WHEN i % 3 = 0 THEN repeat('m', i * 74 % 40) ELSE 'f' || i END AS note
  FROM generate_series(1, 400) i;
INSERT INTO few SELECT k, g, 'twin' FROM few WHERE g = 0;
CREATE TABLE many AS
  SELECT CASE WHEN i % 101 > 0 THEN i / 2 END AS k, i % 7 AS g, repeat('m', i % 40) AS note
  FROM generate_series(1, 20000) i;
CREATE TABLE kinds AS SELECT i AS g, 'kind ' || i AS name FROM generate_series(0, 5) i;
ANALYZE few, many, kinds;

SET tests.node = 'Bloom Join';

-- Unaided, it hashes the input that stock would, or the smaller one where stock cannot.
SELECT plan_of('SELECT * FROM few JOIN many USING (k)');
SELECT plan_of('SELECT * FROM few WHERE NOT EXISTS (SELECT FROM many WHERE many.k = few.k)');

SELECT key, value FROM nodes_run('SELECT * FROM few JOIN many USING (k)', 'Bloom Join') n, jsonb_each(n)
WHERE key ~ '^Filter|Scheme|Bloom|False|Untested|Partitions' ORDER BY 1;

-- Every join type, in memory and on disk, with exact and hashed keys, at each vector level.
SELECT force_only('bloom_join');
CREATE TABLE conditions (condition) AS VALUES
  ('a.k = b.k'), ('a.k = b.k AND a.g = b.g'), ('a.k = b.k AND a.g < b.g'), ('a.k + 1 = b.k - 1'),
  ('a.k::text = b.k::text'), ('a.k::numeric(9, 2) = b.k'), ('a.k = b.k AND a.note = b.note');
CREATE TABLE shapes (shape) AS VALUES
  ('SELECT * FROM %s a JOIN %s b ON %s'), ('SELECT * FROM %s a LEFT JOIN %s b ON %s'),
  ('SELECT * FROM %s a WHERE EXISTS (SELECT FROM %s b WHERE %s)'),
  ('SELECT * FROM %s a WHERE NOT EXISTS (SELECT FROM %s b WHERE %s)');
SELECT format(shape, 'few', 'many', condition), same(format(shape, 'few', 'many', condition))
FROM shapes, conditions;
SET joinery.max_vector_level = portable;
SELECT same('SELECT * FROM few JOIN many USING (k)');
SET joinery.max_vector_level = avx2;
SELECT same('SELECT * FROM few JOIN many USING (k)');
RESET joinery.max_vector_level;
SELECT same('SELECT count(*) FROM few RIGHT JOIN many USING (k)');
SELECT same('SELECT * FROM few FULL JOIN many USING (k)');
SELECT same('SELECT * FROM (SELECT * FROM few WHERE g > 9) a JOIN many USING (k)');
SELECT same('SELECT * FROM few LEFT JOIN (SELECT * FROM many WHERE g > 9) b USING (k)');

-- Seeded random tables, with heavy keys that no split can separate, in the least memory.
SET work_mem = '64kB';
SET hash_mem_multiplier = 1;
SELECT setseed(0.25);
CREATE TABLE x AS
  SELECT CASE WHEN random() < 0.3 THEN 7 WHEN random() < 0.95 THEN (random() * 20000)::int END AS k,
         (random() * 3000)::int AS g, repeat('x', (random() * 30)::int) AS note
  FROM generate_series(1, 8000);
CREATE TABLE y AS
  SELECT CASE WHEN random() < 0.3 THEN 9 WHEN random() < 0.95 THEN (random() * 20000)::int8 END AS k,
         (random() * 3000)::int AS g, repeat('x', (random() * 30)::int) AS note
  FROM generate_series(1, 8000);
INSERT INTO x VALUES (9, 1, ''), (9, 2990, ''), (9, 9999, ''), (-1, 0, repeat('wide', 50000));
INSERT INTO y VALUES (7, 1, ''), (7, 2990, ''), (7, 9999, ''), (-1, 1, '');
INSERT INTO y SELECT * FROM x WHERE k > 9 AND g % 10 = 0;
ANALYZE x, y;
SELECT count(*) FILTER (WHERE x.g = y.g) > 400 AND count(*) FILTER (WHERE x.note = y.note) > 400
  AS compound_keys_match
FROM x JOIN y USING (k);
SELECT left(same(query), 4) AS outcome, count(*)
FROM shapes, conditions, (VALUES ('x', 'y'), ('y', 'x')) sides(a, b), format(shape, a, b, condition) query
WHERE condition IN ('a.k = b.k', 'a.k = b.k AND a.g < b.g', 'a.k::text = b.k::text',
                    'a.k = b.k AND a.g = b.g', 'a.k = b.k AND a.note = b.note')
GROUP BY 1;
SELECT shown(query, 'Partitions')::int > 4 AS split_again, shown(query, 'Peak Memory')::int <= 64 AS in_memory
FROM format('SELECT y.g FROM y LEFT JOIN x USING (k)') query;
RESET work_mem;
RESET hash_mem_multiplier;

-- Equal keys on both sides of a semi or anti join do not take quadratic time.
SET statement_timeout = '60s';
SELECT count(*) FROM (SELECT i / 1000000 FROM generate_series(1, 150000) i) a(k)
WHERE NOT EXISTS (SELECT FROM (SELECT i / 1000000 FROM generate_series(1, 150000) i) b(k) WHERE a.k = b.k);
RESET statement_timeout;

-- A filter that removes little rests, and wakes when the data changes.
CREATE TABLE clustered AS SELECT CASE WHEN i <= 30000 THEN 37 ELSE -i END AS k FROM generate_series(1, 100000) i;
ANALYZE clustered;
SELECT same(query), shown(query, 'Rows Passed Untested')::int > 20000 AS rested,
       shown(query, 'Rows Removed by Bloom Filter')::int > 30000 AS woke
FROM format('SELECT count(*) FROM few LEFT JOIN clustered USING (k)') query;

-- How far down the filter goes.
CREATE TABLE parts (LIKE many) PARTITION BY LIST (g);
CREATE TABLE low PARTITION OF parts FOR VALUES IN (0, 1, 2);
CREATE TABLE high (note text, g int, k int);
ALTER TABLE parts ATTACH PARTITION high DEFAULT;
INSERT INTO parts TABLE many;
CREATE VIEW barrier WITH (security_barrier) AS SELECT m.k FROM many m JOIN kinds ON m.g < kinds.g;
ANALYZE parts;
CREATE TABLE inputs (input) AS VALUES
  ('SELECT k FROM parts'), ('SELECT k FROM many m ORDER BY note'), ('SELECT k FROM many m WHERE g > 2'),
  ('SELECT k FROM many m JOIN kinds ON m.g < kinds.g OFFSET 0'),
  ('SELECT k FROM many m LEFT JOIN kinds USING (g) OFFSET 0'),
  ('SELECT k FROM kinds LEFT JOIN many m USING (g) OFFSET 0'),
  ('SELECT k FROM many m ORDER BY k LIMIT 1000'), ('SELECT k, count(*) FROM many m GROUP BY k'),
  ('SELECT k, rank() OVER (ORDER BY k) FROM many m'), ('SELECT k + 1 AS k FROM many m ORDER BY note'),
  ('SELECT k FROM many m WHERE (SELECT 10 + 200) >= 0 UNION ALL SELECT g FROM kinds'),
  ('SELECT k FROM barrier');
SELECT input, same(query), shown(query, 'Filter Applied At') ~ '"(m|parts_1)"' AS at_scan
FROM inputs, format('SELECT * FROM few LEFT JOIN (%s) b USING (k)', input) query;
SELECT same('WITH c AS MATERIALIZED (TABLE many)
             SELECT count(*), (SELECT count(*) FROM c) FROM few LEFT JOIN c USING (k)');

-- Below another join's hash table, and a merge join's sort, that the planner picks by itself.
SET joinery.force = off;
CREATE TABLE twin AS TABLE many;
ANALYZE twin;
\set deep 'SELECT few.note, b.* FROM few LEFT JOIN (SELECT m.k, t.note FROM many m JOIN twin t USING (k) OFFSET 0) b USING (k)'
SELECT same(:'deep'), shown(:'deep', 'Filter Applied At') ~ '"[mt]"' AS at_scan;
\set merged 'SELECT few.note, b.* FROM few LEFT JOIN (SELECT m.k, t.note FROM many m JOIN twin t ON m.k::bit(32) = t.k::bit(32) OFFSET 0) b USING (k)'
SELECT same(:'merged'), shown(:'merged', 'Filter Applied At') ~ '"[mt]"' AS at_scan,
       EXISTS (SELECT FROM plan_of(:'merged') p WHERE p ~ 'Merge Cond') AS merges;

-- Rescans. A new filter must reach a sort, a hash table or a Bloom Join that holds earlier rows.
SET joinery.force = on;
SELECT input, same(format('SELECT g, (SELECT sum(b.k) FROM few LEFT JOIN (%s) b USING (k)
                                      WHERE few.g = kinds.g) FROM kinds', input))
FROM (VALUES ('TABLE many'), ('SELECT * FROM many ORDER BY note'),
             ('SELECT m.k FROM many m JOIN twin t USING (k, g) OFFSET 0'),
             ('SELECT t.k FROM many m JOIN twin t USING (k, g) OFFSET 0'),
             ('SELECT m.k FROM kinds FULL JOIN many m USING (g) OFFSET 0')) v(input);
SELECT same('SELECT g, (SELECT sum(k) FROM few JOIN many USING (k) WHERE many.g = kinds.g) FROM kinds');
SELECT same('SELECT g, (SELECT k > 0 FROM few JOIN many USING (k) WHERE many.g = kinds.g LIMIT 1) FROM kinds');

-- Rows that row security hides are not counted.
CREATE ROLE regress_bloom_reader;
GRANT USAGE ON SCHEMA bloom_local TO regress_bloom_reader;
GRANT SELECT ON few, twin TO regress_bloom_reader;
ALTER TABLE twin ENABLE ROW LEVEL SECURITY;
CREATE POLICY some_rows ON twin USING (g = 3);
SET ROLE regress_bloom_reader;
SELECT same(query), shown(query, 'Rows Removed by Bloom Filter')::int <= (SELECT count(*) FROM twin) AS visible_only
FROM format('SELECT * FROM few LEFT JOIN twin USING (k)') query;
RESET ROLE;

-- A function with side effects is called as often as on stock, wherever below the join it stands.
CREATE SEQUENCE calls;
CREATE FUNCTION counted(k int8) RETURNS int8 VOLATILE LANGUAGE plpgsql AS $$ BEGIN RETURN nextval('calls'); END $$;
CREATE FUNCTION calls_made(query text, enabled bool) RETURNS int8 LANGUAGE plpgsql AS $$
BEGIN
  PERFORM set_config('joinery.enabled', enabled::text, true), setval('calls', 1, false);
  EXECUTE query;
  RETURN currval('calls');
END $$;
SELECT calls_made(query, true) AS ours, calls_made(query, false) AS stock
FROM unnest(ARRAY[
  'SELECT count(w) FROM few LEFT JOIN (SELECT k, w FROM many, counted(k) w OFFSET 0) s USING (k)',
  'SELECT count(w) FROM few LEFT JOIN (SELECT k, (SELECT counted(a.k)) w
                                       FROM many a LEFT JOIN few b USING (k) OFFSET 0) s USING (k)']) query;

SET client_min_messages = warning;
DROP SCHEMA bloom_local CASCADE;
DROP ROLE regress_bloom_reader;

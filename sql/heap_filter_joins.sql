-- Heap-Filter Merge Join against stock: join types, key types, skew and memory.
CREATE SCHEMA heap_filter;
SET search_path = heap_filter, public;
SELECT force_only('heap_filter_join');
SET max_parallel_workers_per_gather = 0;
SET hash_mem_multiplier = 1;
SET work_mem = '64kB';

SET tests.node = 'Heap-Filter Merge Join';

-- Each join type, between the tables "big" and "medium".
CREATE FUNCTION check_join_types(condition text) RETURNS TABLE (join_type text, result text)
LANGUAGE sql AS $$
  SELECT join_type, same(format(query, condition))
  FROM (VALUES
    ('inner', 'SELECT b.id, b.pad, m.id, m.pad FROM big b JOIN medium m ON %s'),
    ('left', 'SELECT b.id, b.pad, m.id, m.pad FROM big b LEFT JOIN medium m ON %s'),
    ('right', 'SELECT b.id, b.pad, m.id, m.pad FROM big b RIGHT JOIN medium m ON %s'),
    ('full', 'SELECT b.id, b.pad, m.id, m.pad FROM big b FULL JOIN medium m ON %s'),
    ('semi', 'SELECT b.id, b.pad FROM big b WHERE EXISTS (SELECT FROM medium m WHERE %s)'),
    ('anti', 'SELECT b.id, b.pad FROM big b WHERE NOT EXISTS (SELECT FROM medium m WHERE %s)')
  ) AS queries (join_type, query)
$$;

CREATE TABLE medium AS
  SELECT i AS id, nullif(pick(i, 1, 5000), 7) + 100 AS k, pick(i, 2, 3) AS j, md5(i::text) AS pad
  FROM generate_series(1, 4000) i;
CREATE TABLE big AS
  SELECT i AS id, nullif(pick(i, 3, 5200), 9) AS k, pick(i, 4, 3) AS j, repeat('x', i % 90) AS pad
  FROM generate_series(1, 9000) i;
INSERT INTO medium VALUES (-1, NULL, NULL, NULL), (-2, 150, NULL, NULL);
INSERT INTO big VALUES (-1, NULL, NULL, NULL), (-2, 150, NULL, NULL);
ANALYZE big, medium;

SELECT plan_of('SELECT b.pad, m.pad FROM big b JOIN medium m ON b.k = m.k AND b.id > m.id');

-- The inner input on disk, partly resident, read back whole, and never written.
SELECT * FROM check_join_types('b.k = m.k');
SET work_mem = '256kB';
SELECT * FROM check_join_types('b.k = m.k');
SET work_mem = '400kB';
SELECT * FROM check_join_types('b.k = m.k');
SET work_mem = '4MB';
SELECT * FROM check_join_types('b.k = m.k');
SET work_mem = '64kB';

-- Several keys, residual conditions, hashed keys and keys that need a comparator.
SELECT * FROM check_join_types('b.k = m.k AND b.j = m.j');
SELECT * FROM check_join_types('b.k = m.k AND (b.id + m.id) % 3 = 0');
SELECT * FROM check_join_types('b.k::text = m.k::text AND b.j::int8 = m.j');
SELECT * FROM check_join_types('b.k::bit(16) = m.k::bit(16) AND b.j::money = m.j::money');

-- Key types.  Money, bit strings and tsvector cannot be hashed.
CREATE TYPE pair AS (a int, b text);
SELECT outer_key, inner_key, same(format(
         'SELECT b.id, m.id, m.pad FROM big b LEFT JOIN medium m ON %s = %s',
         replace(outer_key, '?', 'b.k'), replace(coalesce(inner_key, outer_key), '?', 'm.k')))
FROM (VALUES
  ('(? - 2000)::int2', '(? - 2000)::int8'),
  ('(? - 2000)::float4', '-(2000 - ?)::float8'),
  ('coalesce(?::float8, ''NaN'')', NULL),
  ('?::numeric(9, 1)', '?::numeric(9, 3)'),
  ('date ''2000-01-01'' + ?', 'timestamp ''2000-01-01'' + ? * interval ''1 day'''),
  ('? * interval ''24 hours''', '? * interval ''1 day'''),
  ('md5(?::text)::uuid', NULL),
  ('(''customer number '' || ?)', '(''customer number '' || ?)::varchar'),
  ('?::char(9)', '?::char(12)'),
  ('int4send(?)', NULL),
  ('ARRAY[? / 10, ? % 10]', NULL),
  ('to_jsonb(?)', NULL),
  ('?::money', NULL),
  ('?::bit(20)::varbit', NULL),
  ('?::text::tsvector', NULL),
  ('(CASE WHEN ? > 0 THEN (? / 10, (? % 10)::text)::pair END)', NULL)
) AS keys (outer_key, inner_key);

-- Empty inputs, and an inner input whose keys are all NULL.
SELECT * FROM check_join_types('b.k = m.k AND b.k + 0 = nullif(m.j, m.j)');
BEGIN;
DELETE FROM medium;
SELECT * FROM check_join_types('b.k = m.k');
ROLLBACK;
BEGIN;
DELETE FROM big;
SELECT * FROM check_join_types('b.k = m.k');
ROLLBACK;

-- Rescans: with the same inner input, with a changed one, and before the end.
SELECT same($$
  SELECT n, (SELECT sum(m.id) FROM big b JOIN medium m ON b.k = m.k WHERE b.id % 3 = n),
            (SELECT count(m.pad) FROM big b LEFT JOIN medium m ON b.k = m.k AND m.j = n),
            (SELECT count(*) - count(b.id) FROM (SELECT * FROM big WHERE j = n) b
             FULL JOIN medium m ON b.k = m.k),
            EXISTS (SELECT FROM big b JOIN medium m ON b.k = m.k WHERE b.j > n OFFSET 0)
  FROM generate_series(0, 3) n $$);

-- Two processes, and a parallel plan that finds no worker.
SET max_parallel_workers_per_gather = 2;
SET parallel_setup_cost = 0;
SET parallel_tuple_cost = 0;
SET min_parallel_table_scan_size = 0;
SELECT plan_of('SELECT count(m.pad), max(b.pad) FROM big b LEFT JOIN medium m ON b.k = m.k');
SELECT * FROM check_join_types('b.k = m.k AND b.id <> m.id');
SET max_parallel_workers = 0;
SELECT same('SELECT count(m.pad), max(b.pad) FROM big b LEFT JOIN medium m ON b.k = m.k');
SET max_parallel_workers_per_gather = 0;

-- Rows wider than a block, and than all of memory; then with rows gathered from their runs.
CREATE VIEW wide_rows AS
  SELECT b.id AS b, md5(b.wide) AS b_wide, m.id AS m, md5(m.wide) AS m_wide
  FROM (SELECT *, repeat('b', CASE id % 500 WHEN 0 THEN id * 20 ELSE 3 END) AS wide
        FROM big OFFSET 0) b
  FULL JOIN (SELECT *, repeat('m', CASE id % 100 WHEN 0 THEN id * 50 ELSE 3 END) AS wide
             FROM medium OFFSET 0) m
  ON b.k::bit(16) = m.k::bit(16);
SELECT same('TABLE wide_rows');
SET work_mem = '2MB';
SELECT same('TABLE wide_rows');

-- Random shapes.  "Giant" gives a third of the rows one key: a group larger than memory.
CREATE FUNCTION shaped_key(shape int, i int, count int, keys int, seed int) RETURNS int
IMMUTABLE LANGUAGE sql
RETURN CASE shape
  WHEN 0 THEN pick(i, seed, keys)                                         -- uniform
  WHEN 1 THEN i * keys / count                                            -- sorted
  WHEN 2 THEN i * keys / count + pick(i, seed, 20)                        -- nearly sorted
  WHEN 3 THEN keys - i * keys / count                                     -- reversed
  WHEN 4 THEN i * keys * 3 / 2 / count % keys                             -- sorted, and again
  WHEN 5 THEN nullif(pick(i, seed, 1 + pick(i, -seed, keys)), 0)          -- skewed
  ELSE CASE WHEN i % 3 = 0 THEN keys / 2 ELSE pick(i, seed, keys) END     -- giant
END;

CREATE FUNCTION check_random(seed int) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
  inner_rows int := 1 + pick(seed, 1, 7000);
  outer_rows int := 1 + pick(seed, 2, 9000);
  keys int := 1 + inner_rows / (1 + pick(seed, 3, 4));
  inner_shape int := pick(seed, 4, 7);
  outer_shape int := pick(seed, 5, CASE inner_shape WHEN 6 THEN 6 ELSE 7 END);
  key text := (ARRAY['?', '?::float8', '?::numeric', 'lpad(?::text, 6, ''0'')',
                     'lpad(?::text, 12, ''0'')', '?::bit(16)', '? / 64, ?::int8'])[1 + pick(seed, 6, 7)];
  condition text := format('(%s) = (%s)', replace(key, '?', 'b.k'), replace(key, '?', 'm.k'))
                    || CASE pick(seed, 7, 3) WHEN 0 THEN ' AND (b.id + m.id) % 2 = 0' ELSE '' END;
  join_type text := (ARRAY['', 'LEFT', 'RIGHT', 'FULL', 'EXISTS', 'NOT EXISTS'])[1 + pick(seed, 8, 6)];
  memory int := (ARRAY[64, 64, 100, 300, 1024, 2048])[1 + pick(seed, 9, 6)];
  widening int := 1 + memory / 100;
BEGIN
  PERFORM set_config('work_mem', memory::text, true);
  TRUNCATE big, medium;
  INSERT INTO medium SELECT i, shaped_key(inner_shape, i, inner_rows, keys, seed), 0,
                            repeat('m', pick(i, seed, 80 * widening))
    FROM generate_series(1, inner_rows) i;
  INSERT INTO big SELECT i, shaped_key(outer_shape, i, outer_rows, keys, seed + 1), 0,
                         repeat('b', pick(i, seed, 90 * widening))
    FROM generate_series(1, outer_rows) i;
  ANALYZE big (k, pad), medium (k, pad);
  RETURN same(CASE WHEN join_type LIKE '%EXISTS'
    THEN format('SELECT b.id, length(b.pad) FROM big b WHERE %s (SELECT FROM medium m WHERE %s)', join_type, condition)
    ELSE format('SELECT b.id, length(b.pad), m.id, length(m.pad) FROM big b %s JOIN medium m ON %s',
                join_type, condition) END);
END $$;

SELECT count(*) AS cases, array_agg(seed || ': ' || result) FILTER (WHERE result NOT LIKE 'same%') AS failures
FROM generate_series(1, 40) seed, check_random(seed) result;

SET client_min_messages = warning;
DROP SCHEMA heap_filter CASCADE;

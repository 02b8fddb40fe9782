-- Set Overlap Join against stock on seeded random sets: every spelling, join type and kernel.
CREATE SCHEMA set_random;
SET search_path = set_random, public;
SET jit = off;
SELECT force_only('set_overlap_join'), setseed(0.25) \gset

-- A few elements are in most sets and most in few; there are duplicates, NULLs and empty sets.
CREATE FUNCTION random_set(most int, domain int) RETURNS int[] LANGUAGE sql AS $$
  SELECT CASE WHEN random() > 0.02 THEN
    ARRAY(SELECT CASE WHEN random() > 0.005 THEN (domain ^ random() ^ 2)::int END
          FROM generate_series(1, (random() ^ 2 * most)::int)) END
$$;
CREATE PROCEDURE fill(name text, count int, most int, domain int) LANGUAGE plpgsql AS $$
BEGIN
  EXECUTE format('CREATE TABLE %I AS
    SELECT id, random_set(%s, %s) AS s, nullif((random() * 5)::int, 0) AS k,
           nullif((random() * 7)::int - 1, 5) AS t, nullif((random() * 11)::int, 11) / 10::float8 AS f
    FROM generate_series(1, %s) id', name, most, domain, count);
  EXECUTE format('ANALYZE %I', name);
END $$;
CALL fill('few', 40, 30, 3000);
CALL fill('many', 1300, 24, 3000);

-- Sets that no block of 64kB holds, and that outgrow the counters of a probe.
INSERT INTO few SELECT -i, ARRAY(SELECT (random() * 3000)::int FROM generate_series(1, 300 * i)), i, i, 0.001
FROM generate_series(1, 2) i;
INSERT INTO many SELECT -i, ARRAY(SELECT (random() * 3000)::int FROM generate_series(1, 1200 * i)) || s, i, i, 0.1
FROM generate_series(1, 2) i, few WHERE id = -i;
CALL fill('tail', 100, 24, 3000);
INSERT INTO many SELECT id + 2000, s, k, t, f FROM tail;

CREATE TABLE conditions (condition) AS VALUES
  ('a.s && b.s'), ('a.s @> b.s'), ('a.s <@ b.s'), ('a.id = ANY (b.s)'), ('b.id = ANY (a.s)'),
  ('set_overlap(a.s, b.s) >= 3'), ('4 < set_overlap(b.s, a.s)'), ('set_overlap(a.s, b.s) >= 0'),
  ('set_overlap(a.s, b.s) >= a.t'), ('set_overlap(a.s, b.s) > b.t'),
  ('set_overlap(a.s, b.s) >= 0.5 * cardinality(b.s)'),
  ('set_jaccard(a.s, b.s) >= 0.25'), ('0.5 < set_jaccard(a.s, b.s)'),
  ('set_jaccard(a.s, b.s) >= a.f'), ('set_jaccard(a.s, b.s) > b.f');
CREATE TABLE extras (extra) AS VALUES (''), (' AND a.k = b.k'), (' AND (a.id + b.id) % 3 = 0');

-- Stock judges each pair once. The rows of every join type follow from those pairs.
CREATE FUNCTION check_joins(a text, b text, condition text, OUT joins int, OUT wrong text)
LANGUAGE plpgsql AS $$
DECLARE
  shape text;
  query text;
  expected text;
  actual text;
  setting text[];
  digest constant text := 'SELECT count(*) || '' '' || coalesce(sum(hashtext(r::text)), 0) FROM (%s) r';
BEGIN
  joins := 0;
  SET LOCAL joinery.enabled = off;
  EXECUTE format('CREATE TEMP TABLE pairs AS
                  SELECT a.id AS a, b.id AS b, set_overlap(a.s, b.s) AS n, set_jaccard(a.s, b.s) AS j
                  FROM %I a JOIN %I b ON %s', a, b, condition);
  FOR shape, expected IN VALUES
    ('SELECT a.id, b.id FROM %I a JOIN %I b ON %s', 'SELECT a, b FROM pairs'),
    ('SELECT a.id, b.id, set_overlap(b.s, a.s), set_jaccard(a.s, b.s) FROM %I a LEFT JOIN %I b ON %s',
     'SELECT id, b, n, j FROM %1$I LEFT JOIN pairs ON id = a'),
    ('SELECT a.id, b.id FROM %I a FULL JOIN %I b ON %s',
     'SELECT x.id, y.id FROM %1$I x LEFT JOIN pairs ON x.id = a FULL JOIN %2$I y ON y.id = b'),
    ('SELECT id FROM %I a WHERE EXISTS (SELECT FROM %I b WHERE %s)', 'SELECT DISTINCT a FROM pairs'),
    ('SELECT id FROM %I a WHERE NOT EXISTS (SELECT FROM %I b WHERE %s)',
     'SELECT id FROM %1$I EXCEPT SELECT a FROM pairs')
  LOOP
    SET LOCAL joinery.enabled = off;
    EXECUTE format(digest, format(expected, a, b)) INTO expected;
    query := format(digest, format(shape, a, b, condition));
    SET LOCAL joinery.enabled = on;
    FOREACH setting SLICE 1 IN ARRAY '{{64kB, avx512}, {200kB, avx2}, {16MB, portable}}'::text[] LOOP
      PERFORM set_config('work_mem', setting[1], true),
              set_config('joinery.max_vector_level', setting[2], true);
      EXECUTE query INTO actual;
      joins := joins + 1;
      IF actual <> expected OR NOT EXISTS (SELECT FROM plan_of(query) p WHERE p ~ 'Set Overlap Join') THEN
        wrong := concat_ws(' ', query, setting, actual, 'instead of', expected);
      END IF;
    END LOOP;
  END LOOP;
  DROP TABLE pairs;
END $$;

SELECT condition, sum(joins) AS joins, min(wrong) AS wrong
FROM conditions, extras, (VALUES ('few', 'many'), ('many', 'few')) tables (a, b),
     check_joins(a, b, condition || extra)
GROUP BY 1 ORDER BY 1;

-- Each kernel, on a block of more stripes than one step sweeps, and on counters of nine planes.
CREATE TABLE tall AS SELECT id, random_set(12, 40) AS s, id % 5 AS t FROM generate_series(1, 18000) id;
CREATE TABLE wide AS SELECT id, ARRAY(SELECT e FROM generate_series(1, 600) e WHERE random() < 0.7 + id * 0) AS s
FROM generate_series(1, 60) id;
CREATE TABLE probes AS SELECT id, random_set(40, 40) AS s FROM generate_series(1, 6) id;
CREATE FUNCTION at_level(level text, query text) RETURNS text LANGUAGE sql AS $$
  SELECT set_config('joinery.max_vector_level', level, true);
  SELECT same_as_stock(query, 'Set Overlap Join');
$$;
SET work_mem = '16MB';
SELECT level, at_level(level, query)
FROM unnest('{portable, avx2, avx512}'::text[]) level, (VALUES
  ('SELECT a.id, b.id, set_overlap(a.s, b.s) FROM probes a LEFT JOIN tall b ON set_overlap(a.s, b.s) >= 3'),
  ('SELECT a.id, b.id FROM probes a LEFT JOIN tall b ON set_overlap(a.s, b.s) > b.t'),
  ('SELECT a.id, b.id, set_overlap(a.s, b.s) FROM wide a JOIN wide b ON set_overlap(a.s, b.s) >= 295')) q (query)
ORDER BY 1, 2;

-- Directories that outgrow the cache, so that rows are read ahead, in one block and in several.
CREATE TABLE sparse AS
SELECT id, id % 2 AS k, CASE WHEN id % 97 <> 0 THEN ARRAY(
  SELECT (random() * 400000)::int FROM generate_series(1, CASE WHEN id % 5000 = 0 THEN 3000 ELSE id % 16 END)) END AS s
FROM generate_series(1, 25000) id;
CREATE TABLE sharing AS
SELECT a.id AS a, b.id AS b, count(DISTINCT e) AS n
FROM (SELECT id, k, unnest(s) e FROM sparse) a JOIN (SELECT id, k, unnest(s) e FROM sparse) b USING (e, k) GROUP BY 1, 2;
CREATE FUNCTION read_ahead(memory text, type text, OUT several_blocks bool, OUT within_work_mem bool, OUT same bool)
LANGUAGE plpgsql AS $$
DECLARE
  query text := format('SELECT a.id, b.id, set_overlap(a.s::%1$s, b.s::%1$s) FROM sparse a
                        LEFT JOIN sparse b ON a.k = b.k AND a.s::%1$s && b.s::%1$s', type);
BEGIN
  PERFORM set_config('work_mem', memory, true);
  SELECT (ran ->> 'Blocks')::int > 1, (ran ->> 'Peak Memory')::int * 1024 <= pg_size_bytes(memory)
  INTO several_blocks, within_work_mem FROM nodes_run(query, 'Set Overlap Join') ran;
  EXECUTE format('SELECT (SELECT (count(*), sum(hashtext(r::text))) FROM (%s) r) = (count(*), sum(hashtext(r::text)))
                  FROM (SELECT id, b, n FROM sparse LEFT JOIN sharing ON id = a) r', query) INTO same;
END $$;
SELECT * FROM (VALUES ('3MB', 'int[]'), ('3MB', 'text[]'), ('64MB', 'int8[]')) v (memory, type), read_ahead(memory, type);

SET client_min_messages = warning;
DROP SCHEMA set_random CASCADE;

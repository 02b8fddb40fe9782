-- BF Merge Join against stock on seeded random tables: key types, join types, index options,
-- duplicates that span leaves, stale filters and empty inputs.  Only differences are printed.
CREATE SCHEMA bf_random;
SET search_path = bf_random, public;
SET client_min_messages = warning;
SET max_parallel_workers_per_gather = 0;
SET parallel_setup_cost = 0;
SET parallel_tuple_cost = 0;
SET min_parallel_table_scan_size = 0;

CREATE TYPE mood AS ENUM ('sad', 'fine');
ALTER TYPE mood ADD VALUE 'low' BEFORE 'fine';
CREATE DOMAIN positive AS int CHECK (VALUE >= 0);
CREATE COLLATION caseless (provider = icu, locale = '@colStrength=secondary', deterministic = false);

-- Each pair of expressions makes equal keys of an equal n, often with different bytes.
CREATE TABLE kinds (id serial, a text, b text);
INSERT INTO kinds (a, b) VALUES
  ('n::bigint * 4046029254386 - 4e15::bigint', 'n::bigint * 4046029254386 - 4e15::bigint'),
  ('n - 500', '(n - 500)::bigint'),
  ('(n % 30000)::smallint', '(n % 30000)::positive'),
  ('n::bigint << 32', 'n::bigint << 32'),
  ('md5(n::text)::uuid', 'md5(n::text)::uuid'),
  ('lpad(n::text, 32, ''0'')::uuid', 'lpad(n::text, 32, ''0'')::uuid'),
  ('md5(n::text) COLLATE "en-x-icu"', 'md5(n::text)::varchar COLLATE "en-x-icu"'),
  ('(n || repeat(''-'', n % 5 * 40)) COLLATE "en-x-icu"', '(n || repeat(''-'', n % 5 * 40)) COLLATE "en-x-icu"'),
  ('(''k'' || n) COLLATE caseless', '(''K'' || n) COLLATE caseless'),
  ('n::text::name COLLATE "C"', 'n::text COLLATE "C"'),
  ('n::text::char(9)', 'n::text::char(12)'),
  ('(repeat(''x'', n % 7 / 6 * 3000) || n)::bytea', '(repeat(''x'', n % 7 / 6 * 3000) || n)::bytea'),
  ('(n - 9) * 0.5', '(n - 9) * 0.50000'),
  ('CASE n WHEN 1 THEN ''NaN'' WHEN 2 THEN ''-0'' ELSE n::float4 END',
   'CASE n WHEN 1 THEN ''NaN'' WHEN 2 THEN ''0'' ELSE n::float8 END'),
  ('date ''1990-01-01'' + n', 'timestamp ''1990-01-01'' + n * interval ''1 day'''),
  ('(n - 40) * interval ''1 day''', '(n - 40) * interval ''24 hours'''),
  ('inet ''10.0.0.0'' + n', '(inet ''10.0.0.0'' + n)::cidr'),
  ('(n * 40000::bigint % 4294967296)::oid', '(n * 40000::bigint % 4294967296)::oid'),
  ('CASE WHEN n < 30 THEN (enum_range(NULL::mood))[n % 3 + 1] END',
   'CASE WHEN n < 30 THEN (enum_range(NULL::mood))[n % 2 + 1] END');

CREATE FUNCTION one_of(VARIADIC choices anyarray) RETURNS anyelement LANGUAGE sql
  AS 'SELECT choices[1 + floor(random() * cardinality(choices))::int]';

-- Rows (k, j, v) whose n is spread, clustered or NULL, and now and then one hot value.
CREATE FUNCTION rows_like(key text, spread int, hot_rows int) RETURNS text LANGUAGE sql AS $$
  SELECT format('SELECT %s AS k, CASE WHEN random() > 0.1 THEN (random() * 2)::int END AS j, v FROM
                 (SELECT CASE WHEN v <= %s THEN 20 WHEN random() > %s THEN %s + (random() * %s)::int END AS n, v
                  FROM generate_series(1, %s) v OFFSET 0) numbers',
                key, hot_rows, one_of(0.0, 0.02, 0.4), one_of(0, 0, 0, spread / 2), greatest(spread / one_of(1, 1, 1, 20), least(spread, 1500)),
                hot_rows + one_of(0, 30, 800, 1500, 1500, 2500, 5000))
$$;

CREATE FUNCTION make_table(name text, key text, spread int, hot_rows int, columns text, indexed bool)
RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  EXECUTE format('DROP TABLE IF EXISTS %s', name);
  EXECUTE format('CREATE %s TABLE %s WITH (autovacuum_enabled = off) AS %s',
                 one_of(''::text, '', 'UNLOGGED'), name, rows_like(key, spread, hot_rows));
  IF indexed THEN
    EXECUTE format('CREATE INDEX ON %s USING bbtree (%s) %s WITH (fillfactor = %s, fpp = %s, filter_levels = %s)',
                   name, replace(columns, 'NULLS', one_of(''::text, '', 'NULLS FIRST', 'NULLS LAST')),
                   one_of(''::text, '', '', 'INCLUDE (v)'), one_of(10, 30, 90), one_of(0.02, 0.02, 0.3, 0.001),
                   one_of(0, 1, 1, 1, 2, 3));
  END IF;
END $$;

CREATE FUNCTION churn(name text, key text, spread int) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  IF random() < 0.4 THEN
    EXECUTE format('INSERT INTO %s %s LIMIT 1500', name, rows_like(key, spread, 0));
    EXECUTE format('DELETE FROM %s WHERE v %% 7 = 0', name);
  END IF;
  EXECUTE format('ANALYZE %s', name);
END $$;

CREATE TABLE trial (round int, key_a text, key_b text, spread int, condition text);
CREATE TABLE outcomes (round int, query text, outcome text);

CREATE FUNCTION set_up(round int) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  kind kinds := (SELECT kinds FROM kinds WHERE id = 1 + round % (SELECT count(*) FROM kinds));
  spread int;
  columns text;
  hot int;
  unindexed text;
BEGIN
  PERFORM setseed(round / 1e6);
  spread := one_of(400, 1500, 20000, 1000000);
  columns := one_of('k NULLS'::text, 'k NULLS', 'k DESC NULLS', 'k NULLS, j NULLS', 'k, j DESC NULLS');
  hot := one_of(0, 0, 1, 2);
  unindexed := one_of(''::text, '', '', '', 'a', 'b');
  PERFORM make_table('a', kind.a, spread, (ARRAY[0, 3, 1300])[hot + 1], columns, unindexed <> 'a');
  PERFORM make_table('b', kind.b, spread, (ARRAY[0, 2500, 3])[hot + 1], columns, unindexed <> 'b');
  DELETE FROM trial;
  INSERT INTO trial VALUES (round, kind.a, kind.b, spread,
                            CASE WHEN columns LIKE '%j%' THEN one_of(''::text, ' AND a.j = b.j', ' AND a.j = b.j') ELSE '' END);
END $$;

CREATE FUNCTION compare() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  t trial := (SELECT trial FROM trial);
  template text;
  query text;
BEGIN
  PERFORM churn('a', t.key_a, t.spread), churn('b', t.key_b, t.spread);
  FOREACH template IN ARRAY ARRAY[
    'SELECT %s FROM a JOIN b ON %s WHERE %s',
    'SELECT %s FROM a LEFT JOIN b ON %s WHERE %s',
    'SELECT a.k, a.v FROM a WHERE EXISTS (SELECT FROM b WHERE %2$s) AND %3$s',
    'SELECT a.k FROM a WHERE NOT EXISTS (SELECT FROM b WHERE %2$s) AND %3$s',
    'SELECT %s FROM a FULL JOIN b ON %s' || one_of(''::text, ' WHERE a.k IS NULL OR b.k IS NULL')]
  LOOP
    -- A full join needs both indexes, and stock's needs a hash for date = timestamp.
    CONTINUE WHEN template LIKE '%FULL%' AND
      (t.key_a LIKE 'date%' OR (SELECT count(*) FROM pg_indexes WHERE schemaname = 'bf_random') < 2);
    query := format(template, one_of('a.v, b.v'::text, 'a.k, b.k', 'a.k, a.j, b.*'),
                    'a.k = b.k' || t.condition || one_of(''::text, '', ' AND b.v % 3 = 0', ' AND a.v + 1200 < b.v'),
                    one_of('true'::text, 'true', 'a.v % 2 = 0',
                         format('a.k %s (SELECT %s FROM (SELECT 20 AS n) x)', one_of('<'::text, '<=', '>', '>='), t.key_b)));
    PERFORM set_config('work_mem', one_of('64kB'::text, '4MB'), true),
            set_config('joinery.max_vector_level', one_of('portable'::text, 'avx2', 'avx512'), true),
            set_config('max_parallel_workers_per_gather', (random() < 0.08)::int::text, true);
    INSERT INTO outcomes VALUES (t.round, query, same_as_stock(query, 'BF Merge Join'));
  END LOOP;
END $$;

SELECT force_only('bf_merge_join');
\getenv rounds BF_ROUNDS
\if :{?rounds} \else \set rounds 57 \endif
\set ECHO none
\o /dev/null
SELECT format('SELECT set_up(%s)', round), CASE WHEN round % 5 > 0 THEN 'VACUUM a, b' END, 'SELECT compare()'
FROM generate_series(1, :rounds) round \gexec
\o
\set ECHO all
SELECT * FROM outcomes WHERE outcome NOT LIKE 'same%';
SELECT count(*) > 4.5 * :rounds AS all_ran, count(*) FILTER (WHERE outcome <> 'same, 0 rows') > 2 * :rounds AS most_had_rows
FROM outcomes;

DROP SCHEMA bf_random CASCADE;

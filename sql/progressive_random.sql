-- Seeded comparisons with stock: every spelling and join type, in memory and spilled, blocking and
-- early, at every vector level.
CREATE SCHEMA progressive_random;
SET search_path = progressive_random, public;
SET timezone = 'America/New_York';
SET max_parallel_workers_per_gather = 0;
SET jit = off;
CREATE TYPE floatrange AS RANGE (subtype = float8);
CREATE TYPE textrange AS RANGE (subtype = text, collation = "C");

-- A number below n, or NULL once in 40 times.
CREATE FUNCTION draw(id int, seed int, n int) RETURNS int IMMUTABLE
RETURN CASE WHEN abs(hashint8extended(id, seed + 1000) % 40) > 0
            THEN abs(hashint8extended(id, seed) % n) END;

-- Intervals are mostly short; some are empty, reversed or giant.
CREATE FUNCTION sample(size int, seed int) RETURNS TABLE (
  id int, pad text, k int, tag text, x int, lo int, hi int, d int, x8 int8, x2 int2, y int,
  f float8, f4 float4, n numeric, s text, s_hi text, u uuid, u_hi uuid, day date, t timestamp,
  t_hi timestamp, tz timestamptz, tz_hi timestamptz, span interval, ttz timetz, ttz_hi timetz,
  r4 int4range, r8 int8range, rn numrange, rt tsrange, rd daterange, rf floatrange, rs textrange,
  net inet, block cidr, p point, b box, c circle, cash money, bits varbit)
LANGUAGE sql AS $$
  SELECT id, repeat('.', 80), k, 'tag ' || k, x, lo, hi, d, x, x, y,
    CASE id % 97 WHEN 0 THEN 'NaN' WHEN 1 THEN 'Infinity' WHEN 2 THEN '-Infinity' WHEN 3 THEN '-0'
                 ELSE x / 10::float8 END,
    x / 10.0, CASE id % 97 WHEN 0 THEN 'NaN' WHEN 1 THEN 'Infinity' ELSE x / 10.0 END,
    'a long common prefix ' || to_char(lo, '0000'), 'a long common prefix ' || to_char(hi, '0000'),
    lpad(abs(lo)::text, 32, '0')::uuid, lpad(abs(hi)::text, 32, '0')::uuid,
    CASE id % 101 WHEN 0 THEN 'infinity' WHEN 1 THEN '-infinity' ELSE '2024-01-01'::date + x / 8 END,
    t, t_hi, t, t_hi, CASE WHEN id % 50 = 0 THEN '1 month' ELSE d * interval '3 h' END,
    timetz '00:00+02' + lo * interval '20 s', timetz '01:00+03' + hi * interval '20 s',
    int4range(first, last, ends), int8range(first, last, ends), numrange(first, last, ends),
    tsrange(CASE WHEN id % 103 = 0 THEN '-infinity' ELSE start + first * interval '3 h' END,
            CASE WHEN id % 107 = 0 THEN 'infinity' ELSE start + last * interval '3 h' END, ends),
    daterange('2024-01-01'::date + first / 8, '2024-01-01'::date + last / 8, ends),
    floatrange(first / 10.0, last / 10.0, ends),
    textrange('a long common prefix ' || to_char(first + 100, '0000'),
              'a long common prefix ' || to_char(last + 100, '0000'), ends),
    net, net, point(x / 30, y), box(point(lo / 30, y), point(hi / 10, y + d)), circle(point(x / 30, y), d),
    x::money, x::bit(12)
  FROM generate_series(1, size) id,
  LATERAL (SELECT draw(id, seed, 4) k, draw(id, seed + 1, 3000) x, draw(id, seed + 2, 3000) lo,
                  draw(id, seed + 3, 9) - 1 d, draw(id, seed + 4, 300) y, timestamp '2024-01-01' start,
                  (ARRAY['[)', '[]', '(]', '()'])[1 + abs(hashint4(id + seed) % 4)] ends OFFSET 0) drawn,
  LATERAL (SELECT lo + CASE WHEN id % 83 = 0 THEN 2000 ELSE draw(id, seed + 5, 14) - 3 END hi OFFSET 0) upper,
  LATERAL (SELECT CASE WHEN id % 113 > 0 THEN coalesce(least(lo, hi), 0) END first,
                  CASE WHEN id % 109 > 0 THEN coalesce(greatest(lo, hi), 0) END last,
                  CASE id % 101 WHEN 2 THEN 'infinity' WHEN 3 THEN '-infinity'
                                ELSE start + lo * interval '3 h' END t,
                  start + hi * interval '3 h' t_hi,
                  CASE WHEN id % 3 = 0 THEN set_masklen(inet '2001:db8::' + x, 128 - greatest(d, 0) - id % 2)
                       WHEN id % 200 = 1 THEN '0.0.0.0/0'
                       ELSE set_masklen(inet '10.0.0.0' + x, 32 - greatest(d, 0)) END net OFFSET 0) derived
$$;
CREATE TABLE a AS SELECT * FROM sample(400, 10);
CREATE TABLE b AS SELECT * FROM sample(450, 20);
ANALYZE a, b;

-- Stock finds the pairs once.  The rows of each join type follow from them, which serves for the
-- full joins that stock cannot run.
CREATE TABLE pairs (a_id int, b_id int);
CREATE VIEW lone_a AS SELECT id, NULL::int FROM a WHERE id NOT IN (SELECT a_id FROM pairs);
CREATE VIEW lone_b AS SELECT NULL::int, id FROM b WHERE id NOT IN (SELECT b_id FROM pairs);
CREATE TABLE join_types (name text, query text, expected text);
INSERT INTO join_types VALUES
  ('inner', 'SELECT a.id, b.id, a.pad || b.pad FROM a JOIN b ON %s', 'TABLE pairs'),
  ('left', 'SELECT a.id, b.id, b.pad FROM a LEFT JOIN b ON %s', 'TABLE pairs UNION ALL TABLE lone_a'),
  ('right', 'SELECT a.id, b.id, a.pad FROM a RIGHT JOIN b ON %s', 'TABLE pairs UNION ALL TABLE lone_b'),
  ('full', 'SELECT a.id, b.id, a.pad || b.pad FROM a FULL JOIN b ON %s',
   'TABLE pairs UNION ALL TABLE lone_a UNION ALL TABLE lone_b'),
  ('semi', 'SELECT id, NULL::int, pad FROM a WHERE EXISTS (SELECT FROM b WHERE %s)',
   'SELECT DISTINCT a_id, NULL::int FROM pairs'),
  ('anti', 'SELECT id, NULL::int, pad FROM a WHERE NOT EXISTS (SELECT FROM b WHERE %s)', 'TABLE lone_a');

CREATE SEQUENCE turn;

-- Returns the number of pairs, or what went wrong.
CREATE FUNCTION check_condition(condition text) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
  kind record;
  memory text;
  suffix text;
  query text;
  expected text;
  actual text;
  digest text := 'SELECT count(*) || '':'' || coalesce(sum(hashtext(format(''%%s,%%s'', l, r))), 0)'
                 ' FROM (%s) result (l, r)';
  blocking text := ' OFFSET 0';
  early text := ' LIMIT (SELECT 1000000)';
  sizes text[] := '{64kB, 4MB, 64kB, 100kB, 64kB, 200kB, 4MB}';
  levels text[] := '{portable, avx2, avx512}';
BEGIN
  DELETE FROM pairs;
  SET LOCAL joinery.enabled = off;
  EXECUTE 'INSERT INTO pairs SELECT a.id, b.id FROM a JOIN b ON ' || condition;
  SET LOCAL joinery.enabled = on;
  FOR kind IN TABLE join_types LOOP
    EXECUTE format(digest, kind.expected) INTO expected;
    FOREACH suffix IN ARRAY ARRAY[blocking, early] LOOP
      memory := sizes[1 + nextval('turn') % 7];
      PERFORM set_config('work_mem', memory, true),
              set_config('joinery.max_vector_level', levels[1 + currval('turn') / 5 % 3], true);
      -- The filter keeps the padding in the join's rows.
      query := format(replace(digest, '(l, r)', '(l, r, pad) WHERE pad IS DISTINCT FROM ''-'''),
                      format(kind.query, condition) || suffix);
      IF NOT EXISTS (
        SELECT FROM plan_of(query) line
        WHERE line ~ CASE WHEN suffix = blocking THEN 'Mode: Blocking'
                          WHEN kind.name = 'semi' THEN 'Progressive' -- often expected to have one row
                          ELSE 'Mode: Early' END)
      THEN
        RETURN format('not used for %s%s', kind.name, suffix);
      END IF;
      EXECUTE query INTO actual;
      IF actual <> expected THEN
        RETURN format('WRONG: %s in %s%s: %s for %s', kind.name, memory, suffix, actual, expected);
      END IF;
    END LOOP;
  END LOOP;
  RETURN (SELECT count(*) FROM pairs);
END $$;

SELECT force_only('progressive_join');

-- The small memory spills, and the limit makes the join report early.
SET work_mem = '64kB';
SELECT ran -> 'Mode' AS mode, (ran -> 'Runs')::int > 2 AS spilled, (ran -> 'Early Joins')::int > 0 AS early
FROM nodes_run('SELECT a.pad, b.pad FROM a JOIN b USING (x) LIMIT (SELECT 1000000)', 'Progressive Merge Join') ran;
RESET work_mem;

\pset format unaligned
\pset fieldsep ' -> '
\set ECHO none
SELECT condition, check_condition(condition) AS pairs FROM unnest(string_to_array($$a.x = b.x
a.x = b.x8 AND b.k = a.k
a.k = b.k AND a.y = b.y
a.s = b.s
a.n = b.n
a.f = b.f4
a.cash = b.cash
a.bits = b.bits
a.day = b.tz
a.k = b.k AND (a.id + b.id) % 50 = 0
a.x BETWEEN b.lo AND b.hi
b.x >= a.lo AND b.x < a.hi
a.lo < b.x8 AND a.hi > b.x8
b.x2 > a.lo AND b.x2 <= a.hi AND a.tag = b.tag
a.x BETWEEN b.lo AND b.hi AND a.k <> b.k
a.s BETWEEN b.s AND b.s_hi
a.s > b.s COLLATE "en-x-icu" AND a.s < b.s_hi COLLATE "en-x-icu" AND a.k = b.k
b.u >= a.u AND b.u < a.u_hi
a.day BETWEEN b.tz AND b.tz_hi
a.t >= b.tz AND a.t < b.t_hi
a.r4 @> b.x
a.x8 <@ b.r8
a.rt @> b.t
a.day <@ b.rd
a.rf @> b.f
a.n <@ b.rn
a.rs @> b.s
int4range(least(a.lo, a.hi), greatest(a.lo, a.hi), '[]') @> b.x AND a.k = b.k
a.x BETWEEN b.x - 3 AND b.x + 5
a.x > b.x - b.d AND a.x < b.x + b.d
a.x8 + 2 >= b.x2 AND a.x8 - 2 < b.x2
a.t BETWEEN b.t - interval '3 h' AND b.t + interval '1 day'
a.tz >= b.tz AND a.tz < b.tz + interval '1 day'
a.tz > b.tz - b.span AND a.tz <= b.tz + b.span
a.day BETWEEN b.day - 1 AND b.day + b.d
a.day BETWEEN b.day - interval '1 day' AND b.day + interval '1 h'
a.f BETWEEN b.f - 0.2 AND b.f + 0.2
a.n BETWEEN b.n * 0.999 AND b.n * 1.001
a.x - b.x BETWEEN -2 AND 4
a.x - b.x8 < a.d AND b.x8 - a.x <= 3
a.t_hi - b.t_hi > interval '-1 day' AND a.t_hi - b.t_hi <= interval '3 h'
abs(a.x - b.x) < 4
3 >= abs(b.x8 - a.x)
abs(a.x - b.x) <= a.d
abs(a.x - b.x) < b.d AND a.k = b.k
abs(a.x - b.x) < 2.5
abs(a.x - b.x) <= (SELECT 2)
abs(a.f - b.f) <= 0.3
abs(a.f4 - b.f4) <= 0.3::float4
abs(a.f4 - b.f) < b.d / 10::float8
abs(a.n - b.n) <= 0.3
abs(a.f - b.f) <= CASE WHEN a.id % 97 < 4 AND a.id < 200 THEN a.f ELSE 0.1 END
a.lo < b.hi AND b.lo < a.hi
a.lo <= b.hi AND a.hi >= b.lo AND a.tag = b.tag
a.lo <= b.lo AND b.hi <= a.hi
a.lo > b.lo AND b.hi > a.hi
a.s <= b.s AND b.s_hi < a.s_hi
a.x > b.x + 2600
a.s < b.s AND a.y = b.y
a.r4 && b.r4
a.r4 @> b.r4 AND a.k = b.k
a.r8 && b.r8
a.r8 <@ b.r8 AND a.k = b.k
a.rt && b.rt
a.rt && b.rt AND a.k = b.k
a.rt @> b.rt AND a.k = b.k
a.rd <@ b.rd AND a.k = b.k
a.rf && b.rf
a.rf <@ b.rf AND a.k = b.k
a.rn && b.rn
a.rn @> b.rn AND a.k = b.k
a.rs && b.rs
(a.t, a.t_hi) OVERLAPS (b.t, b.t_hi)
(b.tz, b.span) OVERLAPS (a.tz, a.tz_hi)
(a.ttz, a.ttz_hi) OVERLAPS (b.ttz, b.ttz_hi)
a.net << b.block
a.net <<= b.net
a.block >> b.net AND a.k = b.k
a.block >>= b.block
a.net && b.net
a.b && b.b
a.b @> b.b
a.b <@ b.b
a.b @> b.p
a.p <@ b.b AND a.k = b.k
a.p <@ b.c
a.p <-> b.p < 5
b.p <-> a.p <= a.d
5 >= a.p <-> b.p AND a.tag = b.tag
abs(a.x - b.x) < 100 AND abs(a.y - b.y) < 10
a.x BETWEEN b.lo AND b.hi + 50 AND a.y BETWEEN b.y - 30 AND b.y
a.rt && b.rt AND a.y BETWEEN b.y - 50 AND b.y + 50$$, E'\n')) condition;
\set ECHO all

SET client_min_messages = warning;
DROP SCHEMA progressive_random CASCADE;

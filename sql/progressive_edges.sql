-- Bounds at the edges of their types, and operands that can fail.
CREATE SCHEMA progressive_edges;
SET search_path = progressive_edges, public;
SET timezone = 'America/New_York';
SET jit = off;
SELECT force_only('progressive_join');
\pset format unaligned
\pset fieldsep ' -> '
\pset tuples_only on

-- Joins a table with itself on each condition.
CREATE FUNCTION self_join(rows regclass, VARIADIC conditions text[]) RETURNS TABLE (condition text, result text)
LANGUAGE sql AS $$
  SELECT c, same_as_stock(format('SELECT a.*::text, b.*::text FROM %1$s a LEFT JOIN %1$s b ON %2$s', rows, c),
                          'Progressive Merge Join')
  FROM unnest(conditions) c
$$;

-- Open and closed bounds, and reversed intervals, at the ends of int8.
CREATE TABLE extremes AS
SELECT lo, hi FROM unnest('{-9223372036854775808, -9223372036854775807, -1, 0,
                            9223372036854775806, 9223372036854775807, NULL}'::int8[]) lo,
                   unnest('{-9223372036854775808, 0, 1, 9223372036854775807}'::int8[]) hi;
SELECT * FROM self_join('extremes',
  'a.lo < b.hi AND b.lo < a.hi', 'a.lo <= b.hi AND b.lo <= a.hi', 'a.lo > b.lo AND a.lo < b.hi',
  'a.lo >= b.lo AND a.lo < b.hi', 'a.lo < b.lo AND b.hi <= a.hi', 'a.lo < b.lo', 'a.hi >= b.lo');

-- x + d would overflow where x - y does not.
CREATE TABLE near_top AS
SELECT 9223372036854775807 - i AS big, 2147483647 - i AS x, (32767 - i)::int2 AS small,
       -9223372036854775807 - 1 + i AS low, i - 1 AS d
FROM generate_series(0, 6) i;
SELECT * FROM self_join('near_top',
  'abs(a.big - b.big) < 3', 'abs(a.big - b.big) <= a.d', 'abs(a.low - b.low) < b.d',
  'abs(a.x - b.x) <= 2', 'abs(a.small - b.small) < 2', 'a.big - b.big < 0 AND a.big - b.big > -3',
  'a.low - b.low < -1', 'abs(a.big - b.big) < 9223372036854775807', 'abs(a.big - b.big) < 2.5');

-- A bound that overflows on a row that stock never tests is no error.
CREATE TABLE guarded (k int, other int, x int, divisor int, t timestamp, f float8);
INSERT INTO guarded VALUES (1, 1, 10, 5, '2024-01-01', 1), (1, 1, 12, 4, '2024-01-20', 2),
                           (2, 3, 2147483647, 0, '294276-12-31', 1e308);
SELECT * FROM self_join('guarded',
  'a.k = b.other AND a.x BETWEEN b.x - 5 AND b.x + 5',
  'a.k = b.other AND a.x BETWEEN 0 AND 100 / b.divisor',
  'a.k = b.other AND a.t BETWEEN b.t AND b.t + interval ''1 month''',
  'a.k = b.other AND a.t BETWEEN b.t AND b.t + interval ''30 days''',
  'a.k = b.other AND a.f BETWEEN b.f / 2 AND b.f * 2',
  'a.k = b.other AND int4range(b.x, 20) @> a.x',
  'a.k = b.other AND a.x BETWEEN b.x AND (SELECT 100) / b.divisor');

-- Nor is a failure in a function that we cannot guard: its condition is left to the filter.
CREATE FUNCTION strict_bound(divisor int) RETURNS int IMMUTABLE LANGUAGE plpgsql
AS 'BEGIN RETURN 100 / divisor; END';
SELECT * FROM self_join('guarded', 'a.k = b.other AND a.x BETWEEN b.x AND strict_bound(b.divisor)');
SELECT plan_of('SELECT FROM guarded a JOIN guarded b ON a.k = b.other AND a.x < strict_bound(b.divisor)')
LIMIT 3;

-- An error that stock raises is not swallowed, be it in a bound or in a subquery within one.
SELECT count(*) FROM guarded a JOIN guarded b ON a.x BETWEEN b.x AND 100 / b.divisor;
SELECT count(*) FROM guarded a JOIN guarded b
ON a.k = b.other AND a.x < b.x / (SELECT min(100 / divisor) FROM guarded);

-- Nor is it swallowed where the operand is a point.
SELECT count(*) FROM guarded a WHERE NOT EXISTS (SELECT FROM guarded b WHERE 100 / a.divisor BETWEEN b.k AND b.x);
SELECT count(*) FROM guarded a JOIN guarded b ON int4range(b.k, b.x) @> 100 / a.divisor;
SELECT count(*) FROM guarded a JOIN guarded b ON numrange(b.k, b.x) @> 100.0 / a.divisor;
SELECT count(*) FROM guarded a JOIN guarded b ON box(point(b.k, 0), point(b.x, 1)) @> point(100 / a.divisor, 0);

-- A subquery in a branch that no row takes does not run.
SELECT * FROM self_join('guarded',
  'a.x BETWEEN b.k AND CASE WHEN b.k < 0 THEN (SELECT x FROM guarded) ELSE b.k * 11 END');

-- A subquery in a bound does not run if there is no row to test.
SELECT count(*) FROM (SELECT * FROM guarded WHERE k > 5) a JOIN (SELECT * FROM guarded WHERE k > 6) b
ON abs(a.x - b.x) < (SELECT min(100 / divisor) FROM guarded);

-- A volatile bound is not swept.
SELECT count(*) FROM plan_of('SELECT FROM guarded a JOIN guarded b ON a.f < b.f + random()') line
WHERE line LIKE '%Progressive%';

-- Infinities, NaN and the two zeros, as values and as distances.
CREATE TABLE floats AS
SELECT x, x::float4 AS narrow, x::numeric AS n, d
FROM unnest('{-Infinity, -1, -0, 0, 0.1, 0.3, 0.4, 16777216, 16777217, Infinity, NaN}'::float8[]) x,
     unnest('{-1, 0, 0.1, Infinity, NaN, NULL}'::float8[]) d;
SELECT * FROM self_join('floats',
  'abs(a.x - b.x) <= a.d', 'abs(a.x - b.x) < b.d', 'abs(a.narrow - b.narrow) <= b.d',
  'abs(a.n - b.n) <= a.d::numeric', 'a.x BETWEEN b.x - b.d AND b.x + b.d',
  'a.narrow >= b.x AND a.narrow < b.d', 'a.n > b.n AND a.n <= b.n + 1',
  'point(a.x, a.d) <-> point(b.x, b.d) <= 0.1', 'point(a.x, 0) <-> point(b.x, 1) <= b.d',
  'box(point(a.x, 0), point(a.d, 1)) && box(point(b.x, 1), point(b.d, 2))');
CREATE TABLE huge AS SELECT sign * 1e400 + i AS n FROM generate_series(1, 4) i, unnest('{-1, 1}'::int[]) sign;
SELECT * FROM self_join('huge', 'abs(a.n - b.n) <= 1', 'a.n BETWEEN b.n - 1 AND b.n');

-- Every kind of range over a few values: empty, unbounded, and with infinite or adjacent ends.
CREATE TABLE ranges AS
SELECT DISTINCT tsrange(t[lo], t[hi], ends) AS times, daterange(d[lo], d[hi], ends) AS days,
       numrange(n[lo], n[hi], ends) AS numbers, int8range(i[lo], i[hi], ends) AS integers,
       t[lo] AS t, d[lo] AS d, n[lo] AS n, i[lo] AS i
FROM generate_series(0, 5) lo, generate_series(lo, 5) hi, unnest('{"[]", "[)", "(]", "()"}'::text[]) ends,
     CAST('{-infinity, 2024-01-01, 2024-01-01 00:00:00.000001, infinity}' AS timestamp[]) t,
     CAST('{-infinity, 2024-01-01, 2024-01-02, infinity}' AS date[]) d,
     CAST('{-Infinity, 1.0, 1.00, NaN}' AS numeric[]) n,
     CAST('{-9223372036854775808, 0, 1, 9223372036854775806}' AS int8[]) i;
SELECT * FROM self_join('ranges',
  'a.times && b.times', 'a.times @> b.times', 'a.times <@ b.times', 'a.times @> b.t',
  'a.days && b.days', 'a.days @> b.days', 'a.d <@ b.days',
  'a.numbers && b.numbers', 'a.numbers <@ b.numbers', 'a.numbers @> b.n',
  'a.integers && b.integers', 'a.integers @> b.integers', 'a.integers @> b.i');

-- Months of differing lengths, and days of 23 and 25 hours.  Stock's merge join fails on the hour
-- that daylight saving skips.
SET enable_mergejoin = off;
CREATE TABLE calendar AS
SELECT day + hours * interval '30 min' AS t, (day + hours * interval '30 min')::timestamptz AS tz,
       day::date AS d
FROM unnest('{2024-01-30, 2024-01-31, 2024-02-29, 2024-03-09, 2024-03-10, 2024-11-02, 2024-11-03,
              infinity, -infinity}'::timestamp[]) day, generate_series(0, 7) hours;
SELECT * FROM self_join('calendar',
  'a.tz >= b.tz AND a.tz < b.tz + interval ''1 day''', 'a.tz >= b.tz AND a.tz < b.tz + interval ''24 h''',
  'a.t > b.t - interval ''1 month'' AND a.t <= b.t', 'a.t BETWEEN b.t AND b.t + interval ''1 month -1 day''',
  'a.t BETWEEN b.tz AND b.tz + interval ''1 h''', 'a.tz BETWEEN b.t AND b.t + interval ''1 h''',
  'a.d >= b.tz AND a.d < b.t + interval ''1 day''', 'a.t = b.tz', 'a.d BETWEEN b.d - 1 AND b.d + 1');

-- The difference of two times is compared with an interval as if months had 30 days.
CREATE TABLE spans AS
SELECT t, tz, span AS d
FROM calendar, unnest('{-1 day, 0, 30 min, 1 day, 1 month, 170000000 years, -170000000 years, NULL}'::interval[]) span
WHERE isfinite(t) AND extract(hour FROM t) = 1;
SELECT * FROM self_join('spans', 'a.tz > b.tz AND a.tz - b.tz < b.d', 'a.t - b.t BETWEEN -b.d AND b.d',
  'a.t - b.t > a.d AND a.t - b.t <= (SELECT interval ''1 month'')', 'a.t - b.t < ''170000000 years''');

-- Bounds of different types make one interval.
SELECT * FROM self_join('near_top', 'a.x BETWEEN b.x * 0.999999999 AND b.x', 'a.d > b.d AND a.d < b.d * 2.5',
  'a.big > b.big AND a.big <= b.big::float8', 'a.small >= b.small - 1.5::float8 AND a.small < b.small',
  'abs(a.small - b.d) < 32763.5');

-- OVERLAPS swaps reversed ends, lets an instant meet the start of a period, and copes with a NULL.
CREATE TABLE periods AS
SELECT lo, hi FROM unnest('{01:00, 02:00, 03:00, NULL}'::time[]) lo, unnest('{01:00, 02:00, 04:00, NULL}'::time[]) hi;
SELECT * FROM self_join('periods', '(a.lo, a.hi) OVERLAPS (b.lo, b.hi)',
  '(b.lo, interval ''-1 h'') OVERLAPS (a.lo, a.hi)', '(a.lo, a.lo) OVERLAPS (b.hi, interval ''0'')');

-- Box operators allow a margin of 1e-6, but not for a point.
CREATE TABLE boxes AS
SELECT box(point(x, 0), point(x + 1, 1)) AS b, point(x, 1) AS p
FROM unnest('{0, 5e-7, 1e-6, 2e-6, -5e-7, 1, 1.0000005, 1.000001, 1.000002}'::float8[]) x;
SELECT * FROM self_join('boxes', 'a.b && b.b', 'a.b @> b.b', 'a.b <@ b.b', 'a.b @> b.p', 'a.p <-> b.p <= 1');

-- Address families do not mix, and host bits do not count.
CREATE TABLE networks AS
SELECT unnest('{0.0.0.0/0, ::/0, 10.1.2.3/8, 10.0.0.0/8, 10.1.2.3, 10.1.2.2/31, 255.255.255.255,
                ::ffff:10.1.2.3, a01:203::, ::1, ::/127, ffff::/16, NULL}'::inet[]) AS n;
SELECT * FROM self_join('networks', 'a.n << b.n', 'a.n <<= b.n', 'a.n >> b.n', 'a.n >>= b.n', 'a.n && b.n',
  'a.n >= b.n');

-- Types that only a comparator orders, with domains, and with values that are compressed.
CREATE TYPE grade AS ENUM ('low', 'middle', 'high');
CREATE DOMAIN positive AS int CHECK (VALUE > 0);
CREATE DOMAIN slot AS int4range;
CREATE TABLE others AS
SELECT (enum_range(NULL::grade))[1 + i % 3] AS g, (enum_range(NULL::grade))[1 + i % 2] AS g2,
       i::positive AS p, int4range(i, i + 2)::slot AS s, ARRAY[i % 3, i] AS list,
       (repeat('x', 5000) || i)::varchar AS long, (i % 4)::text::char(3) AS padded,
       CASE i % 2 WHEN 0 THEN i * interval '1 day' ELSE i * interval '24 h' END AS span
FROM generate_series(1, 9) i;
SELECT * FROM self_join('others',
  'a.g BETWEEN b.g2 AND b.g', 'a.p BETWEEN b.p - 1 AND b.p', 'a.s && b.s', 'a.s @> b.p::int',
  'a.list > b.list AND a.list <= b.list || 1 || 2', 'a.list <= b.list', 'a.long < b.long',
  'a.padded >= b.padded', 'a.span BETWEEN b.span AND b.span * 2');

SET client_min_messages = warning;
DROP SCHEMA progressive_edges CASCADE;

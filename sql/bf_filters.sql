-- Key hashes, sealed filters and the intersection kernels, each against a plain statement of it.
CREATE SCHEMA bf_filters;
SET search_path = bf_filters, public;
\getenv probe PG_ABS_SRCDIR
\set probe :probe /sql/filter_probe
CREATE FUNCTION hash_of(regoperator, "any", bool) RETURNS text STRICT LANGUAGE c AS :'probe', 'joinery_probe_hash';
CREATE FUNCTION build(bigint[], int) RETURNS bytea STRICT LANGUAGE c AS :'probe', 'joinery_probe_build';
CREATE FUNCTION verify(bytea) RETURNS bool STRICT LANGUAGE c AS :'probe', 'joinery_probe_verify';
CREATE FUNCTION contains(bytea, bigint) RETURNS bool STRICT LANGUAGE c AS :'probe', 'joinery_probe_contains';
CREATE FUNCTION disjoint(bytea, bigint[], bytea, bigint[]) RETURNS bool STRICT LANGUAGE c
  AS :'probe', 'joinery_probe_disjoint';
CREATE FUNCTION first_match(bigint[], bigint[]) RETURNS text STRICT LANGUAGE c AS :'probe', 'joinery_probe_intersect';

-- Equal values hash alike.  Indexes store these codes: if one changes, so has the index format.
CREATE FUNCTION hashes(a anyelement, b anycompatible) RETURNS text LANGUAGE sql AS $$
  SELECT CASE WHEN hash_of(op, a, true) IS DISTINCT FROM hash_of(op, b, false) THEN 'DIFFERENT'
              ELSE coalesce(hash_of(op, a, true), 'none') END
  FROM CAST(format('=(%s,%s)', pg_typeof(a), pg_typeof(b)) AS regoperator) op
$$;
CREATE COLLATION caseless (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
CREATE TABLE toasted AS SELECT repeat('long ', 5000) AS t;
SELECT * FROM (VALUES
  ('int2 int8', hashes(-7::int2, -7::int8)), ('int8 int4', hashes(-7::int8, -7)),
  ('int8', hashes(1::int8 << 40, 1::int8 << 40)), ('oid', hashes(4000000000::oid, 4000000000::oid)),
  ('bool', hashes(true, true)), ('"char"', hashes('x'::"char", 'x'::"char")),
  ('money', hashes(2::money, 2::money)),
  ('float4 float8', hashes(1.5::float4, 1.5::float8)), ('zeros', hashes('-0'::float8, '0'::float4)),
  ('NaNs', hashes('NaN'::float8, -('Infinity'::float8 - 'Infinity'))),
  ('numeric', hashes(-12345.6, -12345.600000)), ('numeric, long form', hashes(0.0012, round(0.0012, 200))),
  ('numeric zero', hashes(0::numeric, 0.000)), ('numeric NaN', hashes('NaN'::numeric, 'NaN'::numeric)),
  ('date', hashes(date '2020-02-29', date '2020-02-29')), ('time', hashes(time '12:34', time '12:34')),
  ('timestamp', hashes(timestamp '2020-02-29 12:34', timestamp '2020-02-29 12:34')),
  ('timestamptz', hashes(timestamptz '2020-02-29 12:34+00', timestamptz '2020-02-29 14:34+02')),
  ('interval', hashes(interval '1 month -1 hour', interval '29 days 23 hours')),
  ('uuid', hashes(md5('')::uuid, md5('')::uuid)), ('bytea', hashes('\x00ff'::bytea, '\x00ff'::bytea)),
  ('text name', hashes('a joinery'::text, 'a joinery'::name)),
  ('compressed text', hashes((SELECT t FROM toasted), repeat('long ', 5000))),
  ('char(n)', hashes('ab'::char(3), 'ab'::char(30))), ('inet', hashes(inet '10.0.0.0/8', cidr '10/8'::inet)),
  ('inet6', hashes(inet '::1', inet '0::1')),
  ('caseless', hashes('a'::text COLLATE caseless, 'A'::text)), ('jsonb', hashes('1'::jsonb, '1.0'::jsonb)),
  ('date timestamp', hashes(date '2020-02-29', timestamp '2020-02-29'))) v (kind, hash_and_code);

-- Bytes a key: scattered keys, dense ones, and multiples of a large power of two, which stay apart.
SELECT step, round(length(build(keys, 24)) / 500.0, 1) AS bytes,
       (SELECT count(*) FROM unnest(keys) k WHERE contains(build(keys, 24), k + 500 * step)) AS false_hits
FROM unnest(ARRAY[2, 1000003, 1 << 24, 1::bigint << 32, 1::bigint << 52]) step,
     LATERAL (SELECT array_agg(i * step) FROM generate_series(1, 500) i) k (keys);

-- Pairs of sets of all sizes, densities and widths; in every second pair, one key is shared.
CREATE FUNCTION keys(n int, spread float8, parity int) RETURNS bigint[] LANGUAGE sql AS $$
  SELECT ARRAY(SELECT ((random() - 0.3) * spread)::bigint * 2 + parity FROM generate_series(1, n))
$$;
SELECT FROM setseed(0.5);
CREATE TABLE pairs AS
SELECT i, keys((random() ^ 2 * 700)::int, 10 ^ (3 + i % 3 * 6), 0) AS a, keys(i % 5 / 3 * 90, 1e4, 0) AS a_later,
       keys(1 + (random() ^ 2 * 700)::int, 10 ^ (3 + i / 3 % 3 * 6), 1) AS b, keys(i % 7 / 4 * 37, 1e4, 1) AS b_later,
       (ARRAY[16, 19, 24, 24, 24, 27, 32])[1 + (random() * 6)::int] AS a_bits,
       (ARRAY[16, 19, 24, 24, 24, 27, 32])[1 + (random() * 6)::int] AS b_bits
FROM generate_series(1, 1200) i;
UPDATE pairs SET a = a || (b || b_later)[1 + i % cardinality(b || b_later)] WHERE i % 4 = 0;
UPDATE pairs SET a_later = a_later || (b || b_later)[1 + i % cardinality(b || b_later)] WHERE i % 4 = 2;
CREATE TABLE built AS SELECT *, build(a, a_bits) AS fa, build(b, b_bits) AS fb FROM pairs;

-- Sorted arrays with duplicates, and their first match as SQL finds it.
CREATE TABLE sorted AS
SELECT a, b, (SELECT array_position(a, min(x)) || ' ' || array_position(b, min(x))
              FROM unnest(a) x WHERE x = ANY (b)) AS expected
FROM (SELECT ARRAY(SELECT abs(unnest(keys(i % 90, i * 2, 0))) ORDER BY 1) AS a,
             ARRAY(SELECT abs(unnest(keys(i % 67, i * 2, 0))) ORDER BY 1) AS b
      FROM generate_series(1, 1500) i OFFSET 0) arrays;

CREATE FUNCTION check_level(level text, OUT lost bigint, OUT missed bigint, OUT false_overlaps bigint,
                            OUT answers text, OUT wrong_matches bigint) LANGUAGE sql AS $$
  SELECT set_config('probe.max_vector_level', level, true);
  SELECT (SELECT count(*) FROM built, unnest(a) k WHERE i % 5 = 0 AND NOT contains(fa, k)),
         count(*) FILTER (WHERE apart AND i % 2 = 0),
         count(*) FILTER (WHERE NOT apart AND i % 2 = 1 AND least(a_bits, b_bits) >= 24),
         md5(string_agg(apart::text, '' ORDER BY i)),
         (SELECT count(*) FROM sorted WHERE first_match(a, b) IS DISTINCT FROM expected)
  FROM built, disjoint(fa, a_later, fb, b_later) apart
$$;
SELECT level, lost, missed, false_overlaps < 10 AS sharp, answers = first_value(answers) OVER () AS as_portable,
       wrong_matches
FROM unnest('{portable, avx2, avx512}'::text[]) level, check_level(level);
SELECT bool_and(verify(fa) AND verify(fb)) AS all_sound FROM built;

-- Damaged bytes are refused or give some answer, and a changed length is always noticed.
CREATE FUNCTION read_damaged(level text) RETURNS bool LANGUAGE sql AS $$
  SELECT set_config('probe.max_vector_level', level, true);
  SELECT count(disjoint(bad, a_later, fa, b_later)) = count(contains(bad, b[1])) AND NOT bool_and(verify(bad))
  FROM built, generate_series(0, 19) place, set_byte(fb, place * place % length(fb), i % 256) bad
$$;
SELECT read_damaged(level) FROM unnest('{portable, avx2, avx512}'::text[]) level;
SELECT count(contains(fb || '\x00', 1)) + count(contains(substr(fb, 1, length(fb) - 1), 1)) AS accepted FROM built;

SET client_min_messages = warning;
DROP SCHEMA bf_filters CASCADE;

-- The filter, its kernels and its wire format, through the functions that a remote server runs.
CREATE SCHEMA bloom_filter;
SET search_path = bloom_filter, public;

CREATE FUNCTION request(blocks int, hashes int, type regtype DEFAULT 'int8', label int DEFAULT 0,
                        base bytea DEFAULT NULL, tally int DEFAULT 0, typmod int DEFAULT -1)
RETURNS bytea IMMUTABLE LANGUAGE sql
RETURN 'JBF\001'::bytea || int4send(blocks) || set_byte('\x000601', 0, hashes) ||
       oidsend(type) || int4send(typmod) || int4send(label) || int4send(tally) ||
       coalesce('\x01' || base, '\x00');

CREATE FUNCTION filter_of(request bytea, first int8, last int8) RETURNS bytea IMMUTABLE LANGUAGE sql
RETURN (SELECT joinery_bloom_build(request, i) FROM generate_series(first, last) i);

-- Of a filter that is not a difference.
CREATE FUNCTION digest_of(filter bytea) RETURNS bytea IMMUTABLE LANGUAGE sql
RETURN substr(filter, 29, 16);

CREATE FUNCTION passing(filter bytea, first int8, last int8) RETURNS int8 LANGUAGE plpgsql AS $$
DECLARE
  result int8;
BEGIN
  EXECUTE 'SELECT count(*) FROM generate_series($2, $3) i WHERE joinery_bloom_test($1, i)'
  INTO result USING filter, first, last;
  RETURN result;
END $$;

-- Every kernel sets and tests the same bits as the plain loop, for each number of hashes. The
-- bytes are pinned too: another CPU or release must read them alike.
CREATE VIEW outcomes AS
  SELECT hashes, md5(filter), passing(filter, 1, 3000) AS members, passing(filter, 3001, 13000) AS others
  FROM generate_series(1, 16) hashes, filter_of(request(67, hashes), 1, 3000) filter;
SET joinery.max_vector_level = portable;
CREATE TABLE portable AS TABLE outcomes;
SELECT * FROM portable WHERE hashes IN (1, 2, 8, 16);
SELECT bool_and(members = 3000) AS nothing_lost FROM portable;
SET joinery.max_vector_level = avx2;
TABLE outcomes EXCEPT TABLE portable;
SET joinery.max_vector_level = avx512;
TABLE outcomes EXCEPT TABLE portable;
RESET joinery.max_vector_level;

-- A sparse filter is compressed, a full one is not, and neither loses a key.
SELECT keys, length(filter), passing(filter, 1, keys) = keys AS nothing_lost
FROM unnest('{1, 10, 1000, 5000, 50000}'::int[]) keys, filter_of(request(1000, 7), 1, keys) filter;

-- Keys: integers of any width agree, NULL never passes, and a type that the other server would
-- read differently always does.
SELECT joinery_bloom_test(f, 5::int2) AS int2, joinery_bloom_test(f, 5) AS int4,
       joinery_bloom_test(f, 500) AS absent, joinery_bloom_test(f, NULL::int) AS "null",
       joinery_bloom_test(f, '500'::text) AS unknown, joinery_bloom_test(NULL, 5) AS no_filter
FROM filter_of(request(8, 7), 1, 10) f;
SELECT joinery_bloom_test(f, 42) AS printed, joinery_bloom_test(f, 43) AS absent
FROM (SELECT joinery_bloom_build(request(8, 7, 'text'), '42'::text)) s(f);
SELECT passing(joinery_bloom_build(request(8, 7), 1.5), 1, 1000) AS all_pass;
SELECT joinery_bloom_build(request(8, 7), i) IS NULL AS no_rows FROM generate_series(1, 0) i;
SELECT joinery_bloom_test(filter_of(request(8, 7), 1, 10), 1, 2);
SELECT joinery_bloom_build(NULL, 1);

-- The filter may differ from row to row.
SELECT i, joinery_bloom_test(filter_of(request(8, 7), i, i), 2) FROM generate_series(1, 3) i;

-- Removed rows are counted on request, and reported once.
SELECT passing(filter_of(request(64, 7, tally => 7), 1, 10), 1, 100);
SELECT joinery_bloom_removed(7), joinery_bloom_removed(7), joinery_bloom_removed(0);

-- A filter with a label is cached, and the next can be a difference from it.
SELECT filter_of(request(1000, 7, label => 1), 1, 50000) AS old \gset
BEGIN;
SELECT joinery_bloom_cached(digest_of(:'old'));
SELECT filter_of(request(1000, 7, label => 1, base => digest_of(:'old')), 101, 50100) AS change \gset
SELECT length(:'old'::bytea) AS whole, length(:'change'::bytea) AS difference,
       passing(:'change', 101, 50100) AS members,
       passing(:'change', 1, 100) < 10 AS removed_keys_are_gone;
COMMIT;

-- The base was promised for that transaction only.
SET joinery.bloom_cache_size = '100kB';
SELECT length(filter_of(request(1000, 7, label => 2), 1, 1)) > 0 AS evicts;
SELECT joinery_bloom_cached(digest_of(:'old'));
SELECT passing(:'change', 1, 1);
SELECT joinery_bloom_cached('\x00');
RESET joinery.bloom_cache_size;

-- Each kind of damage has its error.
CREATE FUNCTION verdict(filter bytea) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
  detail text;
BEGIN
  RETURN CASE passing(filter, 1, 20) WHEN 20 THEN 'sound' ELSE 'LOSES KEYS' END;
EXCEPTION WHEN OTHERS THEN
  GET STACKED DIAGNOSTICS detail = PG_EXCEPTION_DETAIL;
  RETURN concat_ws(' ', SQLSTATE, SQLERRM || '.', detail);
END $$;

SELECT damage, verdict(damaged)
FROM filter_of(request(4, 3), 1, 20) f, LATERAL (VALUES
  ('none', f), ('empty', ''), ('cut short', substr(f, 1, length(f) - 1)), ('too long', f || '\x00'),
  ('magic', set_byte(f, 0, 0)), ('version', set_byte(f, 3, 2)), ('oversize', set_byte(f, 4, 1)),
  ('no blocks', set_byte(f, 7, 0)), ('fewer blocks', set_byte(f, 7, 1)),
  ('no hashes', set_byte(f, 8, 0)), ('other hashes', set_byte(f, 8, 4)),
  ('encoding', set_byte(f, 9, 200)), ('columns', set_byte(f, 10, 9)), ('type', set_byte(f, 11, 1)),
  ('flags', set_byte(f, 27, 2)), ('digest', set_byte(f, 28, get_byte(f, 28) # 1)),
  ('coding', set_byte(f, 44, 2)), ('shift', set_byte(f, 49, 30))) v(damage, damaged);

-- Fuzzing: a few bytes changed, cut or inserted. Bytes 9 to 18 say what the key is, so a change
-- there may describe another sound filter; nothing else may lose a key or fail unclearly.
CREATE FUNCTION mutate(filter bytea) RETURNS bytea LANGUAGE plpgsql AS $$
DECLARE
  at int;
BEGIN
  FOR step IN 0 .. floor(random() * 3) LOOP
    at := floor(random() * length(filter));
    filter := CASE floor(random() * 8)
      WHEN 0 THEN substr(filter, 1, at + 1)
      WHEN 1 THEN overlay(filter PLACING int4send((random() * 2e9)::int) FROM at + 1 FOR 0)
      WHEN 2 THEN set_byte(filter, at, 255)
      WHEN 3 THEN set_byte(filter, at, 0)
      ELSE set_byte(filter, at, get_byte(filter, at) # (1 << floor(random() * 8)::int)) END;
  END LOOP;
  RETURN filter;
END $$;

SELECT setseed(0.7);
CREATE TABLE seeds AS
  SELECT filter_of(request(4, 3), 1, 20) AS filter UNION ALL
  SELECT filter_of(request(1, 12), 1, 20) UNION ALL
  SELECT filter_of(request(4, 3, base => digest_of(filter_of(request(4, 3, label => 3), 1, 21))), 1, 20);
CREATE TABLE fuzzed AS
  SELECT filter, mutate(filter) AS mutant FROM seeds, generate_series(1, 2000);
SELECT DISTINCT left(verdict(mutant), 5) AS outcome FROM fuzzed
WHERE substr(mutant, 10, 10) = substr(filter, 10, 10) OR verdict(mutant) <> 'LOSES KEYS' ORDER BY 1;

SET client_min_messages = warning;
DROP SCHEMA bloom_filter CASCADE;

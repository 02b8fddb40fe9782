-- set_overlap() and set_jaccard() on their own.
CREATE SCHEMA set_functions;
SET search_path = set_functions, public;

SELECT a, b, set_overlap(a, b) AS overlap, set_jaccard(a, b) AS jaccard
FROM (VALUES ('{1,2,3}'::int[], '{2,3,4}'::int[]), ('{1,1,2,2}', '{2,2,2}'), ('{1,NULL}', '{NULL,1}'),
             ('{NULL}', '{NULL}'), ('{}', '{}'), ('{}', '{1}'), ('{{1,2},{3,4}}', '[-5:-3]={4,1,0}'),
             ('{0,-2147483648,2147483647}', '{2147483647,0,-2147483648}'), (NULL, '{1}')) v (a, b);

-- Equal values with different bytes are one element.
CREATE COLLATION caseless (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
SELECT set_overlap('{1.0,1.00,2}'::numeric[], '{1,3}') AS numeric,
       set_overlap('{0,-0,NaN}'::float8[], '{-0,-NaN}') AS float,
       set_overlap('{1 day}'::interval[], '{24 hours}') AS interval,
       set_overlap('{"a ",b}'::bpchar[], '{a,"b  "}') AS bpchar,
       set_overlap('{a,A,b}'::text[], '{a,A,B}') AS text,
       set_overlap('{a,A,b}'::text[] COLLATE caseless, '{a,A,B}') AS caseless;

-- A type needs equality, but no hash function.
SELECT set_overlap('{1,10,10}'::varbit[], '{10,11}'), set_jaccard(ARRAY[(1, 'a'::text)], ARRAY[(1, 'a'::text)]);
SELECT set_overlap(ARRAY['{}'::json], ARRAY['{}'::json]);

-- Against the definitions, for each form of element and for strings of every length to 300.
SELECT setseed(0.5) \gset
CREATE TABLE pairs AS
SELECT ARRAY(SELECT (random() * n)::int FROM generate_series(1, (random() * n)::int)) AS a,
       ARRAY(SELECT nullif((random() * n)::int, 7) FROM generate_series(1, (random() * n)::int)) AS b
FROM generate_series(1, 300) n;
CREATE FUNCTION agrees(a anyarray, b anyarray) RETURNS bool LANGUAGE sql AS $$
  SELECT set_overlap(a, b) = shared AND set_jaccard(a, b) = coalesce(shared / nullif(total, 0), 0)
  FROM (SELECT count(e)::float8 FROM (SELECT unnest(a) INTERSECT SELECT unnest(b)) s (e)) i (shared),
       (SELECT count(e)::float8 FROM (SELECT unnest(a) UNION SELECT unnest(b)) s (e)) u (total)
$$;
CREATE FUNCTION strings(int[]) RETURNS text[] LANGUAGE sql
RETURN ARRAY(SELECT repeat('x', e) FROM unnest($1) e);
SELECT bool_and(agrees(a, b)) AS int4, bool_and(agrees(a::int2[], b::int2[])) AS int2,
       bool_and(agrees(a::int8[], b::int8[])) AS int8, bool_and(agrees(a::text[], b::text[])) AS text,
       bool_and(agrees(strings(a), strings(b))) AS strings,
       bool_and(agrees(a::numeric[], b::numeric[])) AS numeric,
       bool_and(agrees(a::float8[], b::float8[])) AS float8
FROM pairs;

-- Enough strings for some to have equal hashes, and too many for one slice.
SET work_mem = '64kB';
SELECT set_overlap(a, b), set_jaccard(a, b), set_overlap(a::text[], b::text[]), set_jaccard(a::text[], b::text[])
FROM (SELECT ARRAY(SELECT i % 150000 FROM generate_series(1, 200000) i),
             ARRAY(SELECT generate_series(100000, 249999))) v (a, b);

SELECT proname, provolatile, proparallel, prosupport FROM pg_proc
WHERE proname IN ('set_overlap', 'set_jaccard') ORDER BY 1;

SET client_min_messages = warning;
DROP SCHEMA set_functions CASCADE;

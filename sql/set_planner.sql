-- When the planner chooses Set Overlap Join unaided, what it expects of it, and in parallel.
CREATE SCHEMA set_planner;
SET search_path = set_planner, public;
SET max_parallel_workers_per_gather = 0;

-- The tables are small enough for ANALYZE to read every row.
CREATE TABLE posts AS
SELECT i AS id, ARRAY(SELECT hashint4(i * 8 + j) & 65535 FROM generate_series(1, 6) j) AS tags
FROM generate_series(1, 20000) i;
CREATE TABLE tags (id int PRIMARY KEY);
INSERT INTO tags SELECT generate_series(1, 20000);
CREATE INDEX ON posts USING gin (tags);
CREATE UNIQUE INDEX ON posts (id);
CREATE TABLE baskets AS
SELECT i AS id, ARRAY(SELECT (2000 ^ ((hashint4(i * 32 + j) & 65535) / 65536::float8))::int
                      FROM generate_series(1, 2 + i % 20) j) AS items
FROM generate_series(1, 2000) i;
CREATE TABLE keyed AS SELECT id % 10 AS k, tags FROM posts;
VACUUM (ANALYZE) posts, tags, baskets, keyed;

-- An index serves a handful of rows, and the join serves many.
SELECT query, EXISTS (SELECT FROM plan_of('SELECT FROM ' || query) line WHERE line ~ 'Set Overlap Join') AS chosen
FROM unnest(ARRAY[
  'posts a JOIN posts b ON a.tags && b.tags',
  'posts a JOIN posts b ON a.tags && b.tags WHERE a.id <= 5',
  'posts a JOIN posts b ON a.tags <@ b.tags',
  'posts a JOIN posts b ON a.tags <@ b.tags WHERE a.id <= 5',
  'posts p LEFT JOIN tags t ON t.id = ANY (p.tags)',
  'posts p LEFT JOIN tags t ON t.id = ANY (p.tags) WHERE p.id <= 5',
  'posts a JOIN posts b ON set_overlap(a.tags, b.tags) >= 2 WHERE a.id <= 5',
  'baskets a JOIN baskets b ON set_jaccard(a.items, b.items) >= 0.5']) query;

-- A key that leaves many pairs does not make a semi or anti join a job for hashing or merging.
SELECT test, EXISTS (SELECT FROM plan_of(format('SELECT FROM keyed a WHERE %s)', test)) line
                     WHERE line ~ 'Set Overlap Join') AS chosen
FROM unnest(ARRAY[
  'EXISTS (SELECT FROM keyed b WHERE a.k = b.k AND a.tags && b.tags',
  'NOT EXISTS (SELECT FROM keyed b WHERE a.k = b.k AND set_overlap(a.tags, b.tags) >= 2']) test;

CREATE FUNCTION estimate_is_sane(query text) RETURNS bool LANGUAGE sql AS $$
  SELECT (ran ->> 'Plan Rows')::float8 / (ran ->> 'Actual Rows')::float8 BETWEEN 0.2 AND 5
  FROM nodes_run(query, 'Set Overlap Join') ran
$$;
SELECT query, estimate_is_sane('SELECT FROM ' || query)
FROM unnest(ARRAY[
  'baskets a JOIN baskets b ON a.items && b.items',
  'baskets a JOIN baskets b ON set_overlap(a.items, b.items) >= 3',
  'baskets a JOIN baskets b ON set_overlap(a.items, b.items) >= 6',
  'baskets a JOIN baskets b ON set_jaccard(a.items, b.items) >= 0.2',
  'baskets a JOIN tags t ON t.id = ANY (a.items)',
  'posts a JOIN posts b ON a.tags && b.tags']) query;

-- Each process joins a share of the outer rows with all blocks, also when no worker is free.
SELECT force_only('set_overlap_join') \gset
SET max_parallel_workers_per_gather = 2;
SET parallel_setup_cost = 0;
SET parallel_tuple_cost = 0;
SET min_parallel_table_scan_size = 0;
SET work_mem = '64kB';
CREATE VIEW in_parallel AS
SELECT node_property(query, 'Set Overlap Join', 'Parallel Aware') AS parallel,
       same_as_stock(query, 'Set Overlap Join')
FROM unnest(ARRAY[
  'SELECT a.id, b.id FROM baskets a LEFT JOIN baskets b ON set_overlap(a.items, b.items) > 4 WHERE a.id <= 250',
  'SELECT id FROM baskets a WHERE id <= 250
   AND NOT EXISTS (SELECT FROM baskets b WHERE a.items @> b.items AND a.id <> b.id)']) query;
TABLE in_parallel;
SET max_parallel_workers = 0;
TABLE in_parallel;
SET max_parallel_workers_per_gather = 0;

-- A comparison of two unrelated CTEs may guard an operand, and a range may lack a hash function.
WITH a AS MATERIALIZED (SELECT id, items FROM baskets WHERE id < 4),
     b AS MATERIALIZED (SELECT id, CASE id WHEN 1 THEN 'junk' ELSE '{}' END AS items FROM baskets WHERE id < 4)
SELECT count(*) FROM a JOIN b ON a.id < b.id AND a.items @> b.items::int[];
CREATE TYPE prices AS RANGE (SUBTYPE = money);
CREATE TABLE offers AS SELECT r, ARRAY[r] AS list FROM generate_series(1, 3) i, prices(i::money, NULL) r;
SELECT count(*) FROM offers a JOIN offers b ON a.r = ANY (b.list);

-- A function that only has the name of ours is not taken for it.
CREATE FUNCTION set_planner.set_overlap(int[], int[]) RETURNS int IMMUTABLE STRICT LANGUAGE plpgsql
AS 'BEGIN RETURN 0; END';
SELECT same_as_stock('SELECT FROM baskets a JOIN baskets b ON set_overlap(a.items, b.items) >= 1
                      WHERE a.id < 9 AND b.id < 9', 'Set Overlap Join');

-- The operators need nothing of the extension but its library.
BEGIN;
SET LOCAL client_min_messages = warning;
DROP EXTENSION joinery CASCADE;
SELECT same_as_stock('SELECT a.id, b.id FROM baskets a JOIN baskets b ON a.items && b.items WHERE a.id < 9',
                     'Set Overlap Join');
ROLLBACK;

SET client_min_messages = warning;
DROP SCHEMA set_planner CASCADE;

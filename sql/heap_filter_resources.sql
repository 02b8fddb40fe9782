-- Heap-Filter Merge Join's runs, memory and disk, and when the planner chooses it.
CREATE SCHEMA heap_filter;
SET search_path = heap_filter, public;
SET max_parallel_workers_per_gather = 0;
SET hash_mem_multiplier = 1;
SET work_mem = '256kB';
SELECT force_only('heap_filter_join');
SET joinery.force = off;

SET tests.node = 'Heap-Filter Merge Join';

CREATE TABLE customers AS
  SELECT i AS id, i * 7919 % 12000 AS shuffled, least(i, 1000) AS giant, md5(i::text) AS name,
         to_char(i, 'FM00000') AS code
  FROM generate_series(0, 11999) i;
CREATE TABLE orders AS
  SELECT (hashint4(i) & 2147483647) % 12000 AS random, i / 5 + hashint4(i) % 50 AS nearly_sorted,
         12000 - i / 5 AS reversed, 5 AS constant, to_char(i / 5 + i % 40, 'FM00000') AS code,
         repeat(md5(i::text), 2) AS note
  FROM generate_series(1, 60000) i;
ANALYZE customers, orders;

CREATE FUNCTION joined(outer_key text, inner_key text DEFAULT 'id') RETURNS text LANGUAGE sql
  RETURN format('SELECT count(*), max(o.note), max(c.name) FROM orders o JOIN customers c ON o.%s = c.%s',
                outer_key, inner_key);

-- A join that fails on stock succeeds, unaided, even if our own cost is out of all proportion.
SET temp_file_limit = '2MB';
SET joinery.enabled = off;
SELECT joined('random', 'shuffled') AS query \gset
\set VERBOSITY sqlstate
:query;
\set VERBOSITY default
RESET joinery.enabled;
:query;
SET effective_cache_size = 1;
SET work_mem = '64kB';
SELECT chosen(:'query');
RESET temp_file_limit;
SELECT chosen(:'query');
RESET effective_cache_size;
SET work_mem = '256kB';

-- It is chosen where a hash join would spill, and only there.
SELECT chosen(joined('random'));
SET work_mem = '4MB';
SELECT chosen(joined('random'));
SET work_mem = '256kB';
SET joinery.enable_heap_filter_join = off;
SELECT chosen(joined('random'));
RESET joinery.enable_heap_filter_join;

-- A merge that reads the outer input from its index writes none of it either, and stays.
CREATE TABLE folders AS SELECT i AS id, repeat(md5(i::text), 3) AS title FROM generate_series(1, 16000) i;
CREATE TABLE sheets AS SELECT 1 + pick(i, 1, 16000) AS folder, md5(i::text) AS title FROM generate_series(1, 11000) i;
ANALYZE folders, sheets;
\set grouped 'SELECT f.title, list FROM folders f LEFT JOIN (SELECT folder, json_agg(title) AS list FROM sheets GROUP BY 1) s ON folder = id'
SELECT chosen(:'grouped');
CREATE INDEX ON folders (id);
SELECT chosen(:'grouped'), reason ~ 'can read the outer input in order' AS says_why FROM joinery_advise(:'grouped');

-- Runs, in units of memory: a heap entry is 88 bytes here.
SET joinery.force = on;
SELECT figure(joined('random'), 'Mean Run Length') * 88 / (256 * 1024) BETWEEN 1.25 AND 2 AS random_is_twice,
       figure(joined('reversed'), 'Mean Run Length') * 88 / (256 * 1024) BETWEEN 0.7 AND 1 AS reversed_is_once;
SELECT figure(joined('nearly_sorted'), 'Runs') AS runs,
       figure(joined('nearly_sorted'), 'Inner Passes') < 1.1 AS one_pass,
       figure(joined('code', 'code'), 'Runs') AS runs_of_text;

-- Segments that no row waits for are not read.
SELECT figure(query, 'Inner Passes') < figure(query, 'Runs') / 4 AS reads_little
FROM joined('random / 10') query;

-- A sorted inner input is written once, another at most twice, and the outer input never.
SELECT inner_key, node_property(query, 'Heap-Filter Merge Join', 'Inner Presorted') AS presorted,
       ceil(figure(query, 'Peak Disk') / figure(query, 'Inner Size')) AS copies
FROM unnest(ARRAY['id', 'shuffled']) inner_key, joined('random', inner_key) query;

-- With room for larger blocks, the rows of an unsorted one stay in their runs: one copy again.
SET work_mem = '2MB';
SELECT figure(query, 'Peak Disk') < 1.05 * figure(query, 'Inner Size') AS one_copy
FROM (VALUES ('SELECT max(a.note), max(b.note) FROM orders a JOIN orders b USING (random)')) q (query);

-- Memory holds under any skew, also with a group of equal inner keys that is larger.
CREATE FUNCTION stays_within(memory int, query text) RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
  PERFORM set_config('work_mem', memory::text, true);
  RETURN figure(query, 'Peak Memory') <= memory;
END $$;
SELECT outer_key, inner_key,
       array_agg(stays_within(memory, joined(outer_key, inner_key)) ORDER BY memory) AS within
FROM (VALUES ('random', 'shuffled'), ('constant', 'id'), ('random', 'giant'), ('code', 'code'))
       AS keys (outer_key, inner_key),
     unnest(ARRAY[64, 256, 600, 2000]) memory
GROUP BY 1, 2 ORDER BY 1, 2;

SET client_min_messages = warning;
DROP SCHEMA heap_filter CASCADE;

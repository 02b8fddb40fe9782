-- Early rows, key order, memory, rescans and parallel plans.
CREATE SCHEMA progressive_execution;
SET search_path = progressive_execution, public;
SET max_parallel_workers_per_gather = 0;
SET synchronize_seqscans = off;
SET jit = off;
SELECT force_only('progressive_join');

SET tests.node = 'Progressive Merge Join';

CREATE TABLE ascending AS SELECT i AS k, i % 7 AS v FROM generate_series(1, 30000) i;
CREATE TABLE descending AS SELECT * FROM ascending ORDER BY k DESC;
CREATE TABLE a AS SELECT * FROM ascending ORDER BY hashint8extended(k, 1);
CREATE TABLE b AS SELECT * FROM ascending ORDER BY hashint8extended(k, 2);
CREATE TABLE few AS SELECT i * 1500 AS k FROM generate_series(0, 20) i;
ANALYZE ascending, descending, a, b, few;

-- A hundred rows take about sqrt(100 / 30000) of each input, and tell the size of the result.
SELECT r ->> 'Mode' AS mode, (r -> 'Rows Read Before First Output')::int <= 1024 AS first_row_soon,
       (r #> '{Plans, 0, Actual Rows}')::numeric <= 4500 AS little_read,
       (r -> 'Estimated Result Rows')::int BETWEEN 20000 AND 40000 AS good_estimate
FROM report('SELECT * FROM a JOIN b USING (k) LIMIT 100') r;

-- So do they when the samples outgrow memory.
SET work_mem = '64kB';
SELECT (r -> 'Runs')::int > 0 AS spilled, (r #> '{Plans, 0, Actual Rows}')::numeric <= 4500 AS little_read
FROM report('SELECT * FROM a JOIN b USING (k) LIMIT 100') r;
SELECT same('SELECT * FROM a JOIN b USING (k) LIMIT (SELECT 100000)');

-- Inputs that are far larger than the planner thinks.
CREATE FUNCTION shuffled(seed int) RETURNS SETOF int LANGUAGE plpgsql ROWS 10
AS 'BEGIN RETURN QUERY SELECT k FROM a WHERE k <= 10000 ORDER BY hashint8extended(k, seed); END';
SELECT same(format('SELECT * FROM shuffled(3) x %s JOIN shuffled(4) y ON x = y + 9 LIMIT (SELECT 100000)', kind))
FROM unnest('{INNER, FULL}'::text[]) kind;
RESET work_mem;

-- EXISTS and cursors get early rows too, and a cursor that runs to its end gets each pair once.
SELECT figure('SELECT EXISTS (SELECT FROM a JOIN b ON abs(a.k - b.k) < 3)',
              'Rows Read Before First Output') <= 512 AS exists_is_early;
BEGIN;
EXPLAIN (COSTS OFF) DECLARE pairs CURSOR FOR SELECT a.k FROM a JOIN b ON a.k BETWEEN b.k AND b.k + 1;
DECLARE pairs SCROLL CURSOR FOR SELECT a.k FROM a JOIN b ON a.k BETWEEN b.k AND b.k + 1;
\set QUIET off
MOVE 10 IN pairs;
MOVE BACKWARD 5 IN pairs;
MOVE ALL IN pairs;
\set QUIET on
COMMIT;

-- Samples that never meet cost little: at most half as many rows again are sorted.
SELECT (r -> 'Early Joins')::int > 0 AS sampled, (r -> 'Rows Sorted')::int <= 90000 AS cheap
FROM report('SELECT * FROM ascending JOIN descending USING (k) LIMIT 1') r;

-- A small input is kept, and the other streams past it.
SET work_mem = '64kB';
SELECT figure('SELECT * FROM few LEFT JOIN a ON a.k >= few.k AND a.k < few.k + 1500', 'Runs') AS runs,
       figure('SELECT * FROM a LEFT JOIN few ON a.k >= few.k AND a.k < few.k + 1500', 'Runs') AS runs;

-- Sorted inputs are not sorted again, and spill as one run each.
SELECT r -> 'Rows Sorted' AS sorted, r -> 'Runs' AS runs
FROM report('SELECT * FROM ascending x JOIN ascending y ON x.k BETWEEN y.k - 1 AND y.k + 1') r;

-- Output in key order needs no Sort above it, for exact keys and for others.
EXPLAIN (COSTS OFF) SELECT k FROM a JOIN b USING (k) ORDER BY k;
SELECT node_property(query, 'Progressive Merge Join', 'Mode'), same_order_as_stock(query, 'Progressive Merge Join')
FROM unnest(ARRAY['SELECT k FROM a JOIN b USING (k) ORDER BY k',
                  'SELECT a.k / 3 FROM a JOIN b ON a.k / 3 = b.k / 3 AND a.v < b.v - 1 ORDER BY 1',
                  'SELECT a.v, a.k FROM a JOIN b ON a.v = b.v AND a.k = b.k ORDER BY 1, 2',
                  'SELECT a.k::text FROM a JOIN few ON a.k::text = few.k::text ORDER BY 1',
                  'SELECT v FROM a WHERE EXISTS (SELECT FROM few WHERE few.k = a.v) ORDER BY v']) query;

-- Memory stays in bounds with equal keys, giant intervals and wide rows.
SET work_mem = '256kB';
CREATE TABLE skewed AS
SELECT i, CASE WHEN i <= 3 THEN 0 ELSE i END AS rare, 0 AS common, i AS lo,
       CASE WHEN i % 2 = 0 THEN 1000000 ELSE i END AS long, CASE WHEN i = 1 THEN 1000000 ELSE i END AS giant
FROM generate_series(1, 30000) i;
ANALYZE skewed;
SELECT (r -> 'Actual Rows')::numeric::int AS rows, (r -> 'Peak Memory')::int <= 256 AS within_memory,
       (r -> 'Peak Disk')::int > 0 AS spilled
FROM unnest(ARRAY[
  'SELECT x.i, y.i FROM skewed x FULL JOIN skewed y ON x.common = y.rare',
  'SELECT x.i FROM skewed x WHERE EXISTS (SELECT FROM skewed y WHERE x.common = y.common AND x.i <> y.i)',
  'SELECT x.i FROM skewed x WHERE NOT EXISTS (SELECT FROM skewed y WHERE x.lo BETWEEN y.lo + 1 AND y.long)',
  'SELECT x.i, y.i FROM skewed x JOIN skewed y ON x.lo <= y.giant AND y.lo <= x.giant',
  'SELECT x.i, y.i FROM skewed x RIGHT JOIN skewed y ON y.rare - 29990 BETWEEN x.lo AND x.long',
  'SELECT x.*, y.* FROM (SELECT k, repeat(md5(k::text), 100) FROM a WHERE k < 2000 OFFSET 0) x JOIN b y USING (k)'
  ]) query, report(query) r;

-- A plane of many points, spread out or in a line: each meets only its twin.
RESET work_mem;
SELECT (SELECT count(*) FROM a JOIN b ON point(a.k % width, a.k / width) <-> point(b.k % width, b.k / width) < 0.5)
FROM unnest('{1, 170, 40000}'::int[]) width;

-- With room for all runs, each row is written once.
SET work_mem = '1MB';
SELECT (r -> 'Temp Written Blocks')::int * 8 BETWEEN 1 AND 60000 * 24 / 1024 + 16 AS written_once
FROM report('SELECT a.v, b.v FROM a JOIN b USING (k)') r;

-- Rescans: with a changed distance, a changed outer input and a changed inner one, run to the end
-- or stopped early.
SELECT memory, same(format('SELECT d, (SELECT count(*) FROM (%s) pairs) FROM generate_series(1, 3) d', query))
FROM unnest('{64kB, 4MB}'::text[]) memory, set_config('work_mem', memory, false), unnest(ARRAY[
  'SELECT FROM few x JOIN few y ON abs(x.k - y.k) <= d * 1500',
  'SELECT FROM a JOIN few ON abs(a.k - few.k) <= 1 WHERE a.v = d',
  'SELECT FROM a FULL JOIN (SELECT k + d AS k FROM few) y USING (k)',
  'SELECT FROM few LEFT JOIN (SELECT * FROM a WHERE v = d) a ON abs(a.k - few.k) <= 1',
  'SELECT FROM a JOIN b USING (k) WHERE a.v = d LIMIT 50',
  'SELECT FROM a JOIN few ON abs(a.k - few.k) <= 9 WHERE a.v = d LIMIT 50']) query
WHERE set_config IS NOT NULL;

-- The distance as a parameter of a generic plan.
SET plan_cache_mode = force_generic_plan;
PREPARE band(int) AS SELECT count(*) FROM few JOIN a ON abs(few.k - a.k) <= $1;
EXPLAIN (COSTS OFF) EXECUTE band(0);
EXECUTE band(0);
EXECUTE band(2);
EXECUTE band(NULL);
RESET plan_cache_mode;

-- Inputs of other kinds, and empty ones.
SELECT same(query) FROM unnest(ARRAY[
  'SELECT * FROM generate_series(0, 30000, 1000) lo LEFT JOIN few ON k >= lo AND k < lo + 1000',
  'WITH c AS MATERIALIZED (SELECT * FROM few) SELECT * FROM c JOIN unnest(''{1, 1499}''::int[]) u ON abs(k - u) < 2',
  'SELECT * FROM few x JOIN few y ON abs(x.k - y.k) < 2000 JOIN few z ON z.k BETWEEN x.k AND y.k',
  'SELECT * FROM few x LEFT JOIN (SELECT * FROM few WHERE k < 0) y ON abs(x.k - y.k) < 2000',
  'SELECT * FROM few x JOIN (SELECT * FROM few WHERE k < 0) y ON abs(x.k - y.k) < 2000']) query;

-- Parallel plans share the inner runs, in memory and on disk, or each read a small inner input.
SET max_parallel_workers_per_gather = 2;
SET parallel_setup_cost = 0;
SET parallel_tuple_cost = 0;
SET min_parallel_table_scan_size = '100kB';
CREATE VIEW parallel_joins AS SELECT unnest(ARRAY[
  'SELECT count(*), sum(a.k - b.v) FROM a JOIN b USING (k)',
  'SELECT count(*), sum(b.k) FROM a LEFT JOIN b ON a.k / 2 = b.k / 2 AND numrange(a.v, 7, ''(]'') @> b.v::numeric',
  'SELECT count(*), sum(k) FROM a WHERE NOT EXISTS (SELECT FROM b WHERE a.k / 2 = b.k / 2 AND b.v > a.v)',
  'SELECT count(*), sum(a.k) FROM a JOIN few ON abs(a.k - few.k) < 5']) AS query;
SELECT memory, r ->> 'Mode' AS mode, r -> 'Parallel Aware' AS parallel, same(query)
FROM unnest('{64kB, 4MB}'::text[]) memory, set_config('work_mem', memory, false), parallel_joins,
     report(query || left(set_config, 0)) r;

-- They are right with no worker, and with no leader.
SET max_parallel_workers = 0;
SELECT same(query) FROM parallel_joins;
RESET max_parallel_workers;
SET parallel_leader_participation = off;
SELECT same(query) FROM parallel_joins;
RESET parallel_leader_participation;

-- A rescan of the Gather makes new shared runs.
SET enable_material = off;
SELECT r -> 'Parallel Aware' AS parallel, (r -> 'Actual Loops')::int >= 3 AS rescanned, same(query)
FROM format('SELECT * FROM (VALUES (1), (2), (3)) x LEFT JOIN (%s) y ON true',
            'SELECT count(*) FROM a JOIN b USING (k)') query, report(query) r;

SET client_min_messages = warning;
DROP SCHEMA progressive_execution CASCADE;

-- Bloom Join in parallel plans.
CREATE SCHEMA bloom_parallel;
SET search_path = bloom_parallel, public;
SET max_parallel_workers_per_gather = 2;
SET parallel_setup_cost = 0;
SET parallel_tuple_cost = 0;
SET min_parallel_table_scan_size = 0;
SET jit = off;
SET joinery.enable_progressive_join = off;
SET enable_mergejoin = off;
SET enable_nestloop = off;
SET tests.node = 'Bloom Join';

CREATE TABLE big AS
  SELECT i AS id, CASE WHEN i % 61 > 0 THEN pick(i, 1, 30000) END AS k, i % 10 AS g FROM generate_series(1, 29000) i;
CREATE TABLE small WITH (autovacuum_enabled = off) AS
  SELECT i AS id, CASE WHEN i % 59 > 0 THEN pick(i, 2, 30000) END AS k, i % 10 AS g FROM generate_series(1, 9000) i;
INSERT INTO big VALUES (0, 77, 3), (-1, 77, 99);
CREATE TABLE few WITH (parallel_workers = 0) AS SELECT i * 97 AS k, i % 3 AS g FROM generate_series(1, 200) i;
ANALYZE big, small, few;

-- A heavy key, of which the planner knows nothing.
INSERT INTO small SELECT -i, 77, i % 10 FROM generate_series(1, 3000) i;

CREATE TABLE queries (query) AS VALUES
  ('SELECT b.id, s.id FROM big b JOIN small s USING (k)'),
  ('SELECT b.id, s.id FROM big b LEFT JOIN small s ON b.k = s.k AND b.g < s.g'),
  ('SELECT b.id, s.id FROM big b JOIN small s ON b.k::text = s.k::text'),
  ('SELECT s.id FROM small s WHERE EXISTS (SELECT FROM big b WHERE s.k = b.k AND s.g < b.g AND b.id < 5000)'),
  ('SELECT b.id FROM big b WHERE NOT EXISTS (SELECT FROM small s WHERE s.k = b.k)');

-- Only from 16 can stock share the table of a right or full join.
INSERT INTO queries SELECT format('SELECT b.id, s.id FROM big b %s JOIN small s ON b.k = s.k AND b.g < s.g', kind)
FROM unnest(ARRAY['RIGHT', 'FULL']) kind;

-- Stock runs once, for in little memory the heavy key would take it minutes.
CREATE FUNCTION sorted(rows text[]) RETURNS text[] RETURN ARRAY(SELECT unnest(rows) ORDER BY 1);
CREATE TABLE answers AS SELECT query, sorted(stock_rows_of(query)) AS stock FROM queries;
CREATE VIEW outcomes AS
  SELECT cardinality(stock) AS rows, sorted(ARRAY(SELECT rows_of(query))) = stock AS same,
         CASE WHEN query !~ 'RIGHT|FULL' THEN ran ->> 'Hash Table' END AS hash_table,
         (ran ->> 'Partitions')::int > 0 AS spilled
  FROM answers, report(query) ran;

-- One table for all, in memory and on disk; without the leader; without workers; and a table each.
TABLE outcomes;
SET work_mem = '64kB';
SET hash_mem_multiplier = 1;
TABLE outcomes;
SET parallel_leader_participation = off;
TABLE outcomes;
RESET parallel_leader_participation;
SET max_parallel_workers = 0;
TABLE outcomes;
RESET max_parallel_workers;
RESET work_mem;
RESET hash_mem_multiplier;
SET enable_parallel_hash = off;
SELECT bool_and(same) AS same FROM outcomes;
\set each 'SELECT count(*), sum(big.g) FROM few JOIN big USING (k)'
SELECT same(:'each'), shown(:'each', 'Hash Table'), figure(:'each', 'Rows Removed by Bloom Filter') > 28000 AS removed;
RESET enable_parallel_hash;

-- A cursor runs the same plan with no shared memory, and a LIMIT stops it early.
DO $$
DECLARE
  total int8 := 0;
  pair record;
BEGIN
  FOR pair IN SELECT b.id FROM big b JOIN small s USING (k) LOOP total := total + 1; END LOOP;
  RAISE NOTICE '% rows', total;
END $$;
SELECT count(*) FROM (SELECT FROM big JOIN small USING (k) LIMIT 5) s;

-- A Gather that is rescanned builds its table again.
SET enable_material = off;
SET enable_nestloop = on;
\set again 'SELECT * FROM (SELECT count(*), sum(s.g) FROM big b JOIN small s USING (k)) c RIGHT JOIN (VALUES (1), (2), (3)) v ON true'
SELECT same(:'again'), figure(:'again', 'Actual Loops') >= 3 AS rescanned;
SELECT stock_rows_of(:'again') AS stock \gset
SET work_mem = '64kB';
SELECT ARRAY(SELECT rows_of(:'again')) = :'stock' AS same, figure(:'again', 'Partitions') > 0 AS spilled;
RESET work_mem;
RESET enable_material;
SET enable_nestloop = off;

-- The filter of a join above a Gather reaches the workers' scans, also below a GROUP BY.
CREATE TEMP TABLE wanted AS SELECT *, k::text AS t FROM few;
CREATE TABLE repeated AS SELECT i % 500 * 97 AS k, (i % 500 * 97)::text AS t, i AS v FROM generate_series(1, 30000) i;
ANALYZE wanted, repeated;
SET parallel_leader_participation = off;
\set plain 'SELECT b.id FROM big b JOIN wanted USING (k) WHERE b.g < 9'
\set grouped 'SELECT * FROM (SELECT t, sum(v) FROM repeated GROUP BY t) r JOIN wanted USING (t)'
SELECT plan_of(:'plain');
SELECT same(:'plain'), shown(:'plain', 'Filter Applied At');
SET parallel_setup_cost = 10;
SELECT same(:'plain'), figure(:'plain', 'Rows Removed by Bloom Filter') > 25000 AS removed;
SELECT same(:'grouped'), shown(:'grouped', 'Filter Applied At'), figure(:'grouped', 'Rows Removed by Bloom Filter') > 17000 AS removed;
RESET parallel_leader_participation;
SELECT same(:'plain');
SELECT same('SELECT (SELECT sum(b.id) FROM (SELECT * FROM big WHERE g < 9 OFFSET 0) b JOIN wanted USING (k) WHERE wanted.g = n)
             FROM generate_series(0, 3) n');

-- Only one input of this group could be filtered, and the other's sum is zero.
\set mixed 'SELECT * FROM (SELECT k, 10 / sum(v) FROM (SELECT id AS k, g + 1 AS v FROM big UNION ALL SELECT id + 0, g * 0 FROM big b WHERE EXISTS (SELECT FROM small s WHERE s.id = b.id AND b.g / s.id < 99)) u GROUP BY k) r JOIN (SELECT * FROM wanted LIMIT 20) w USING (k)'
SELECT same(:'mixed'), EXISTS (SELECT FROM plan_of(:'mixed') line WHERE line ~ 'Parallel Hash .*Join') AS has_stock_join;

SET client_min_messages = warning;
DROP SCHEMA bloom_parallel CASCADE;

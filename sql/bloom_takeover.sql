-- Bloom Join in the place of stock's Hash Join.  Nothing is forced here.
CREATE SCHEMA bloom_takeover;
SET search_path = bloom_takeover, public;
SET max_parallel_workers_per_gather = 0;
SET jit = off;
SET joinery.enable_progressive_join = off;
SET enable_mergejoin = off;
SET enable_nestloop = off;
SET tests.node = 'Bloom Join';

CREATE TABLE facts AS
  SELECT i AS id, CASE WHEN i % 53 > 0 THEN pick(i, 1, 1500) END AS k, pick(i, 2, 40) AS shop,
         nullif(pick(i, 3, 300), 5) AS day, pick(i, 4, 50) AS n, repeat('f', i % 9) AS note
  FROM generate_series(1, 9000) i;
CREATE TABLE items AS
  SELECT nullif(i, 7) AS k, i % 20 AS kind, 'item ' || i AS name FROM generate_series(1, 2000) i;
INSERT INTO items SELECT 3, i % 20, 'again' FROM generate_series(1, 30) i;
CREATE TABLE shops AS SELECT i AS shop, i % 4 AS region FROM generate_series(0, 39) i;
CREATE TABLE days AS SELECT i AS day, i / 30 AS month FROM generate_series(0, 299) i;
ALTER TABLE shops ADD PRIMARY KEY (shop);
ANALYZE facts, items, shops, days;

-- The plan keeps its shape and its costs, and a small join stays stock's.
CREATE FUNCTION costs(query text, enabled text) RETURNS jsonb LANGUAGE plpgsql AS $$
DECLARE plan jsonb;
BEGIN
  PERFORM set_config('joinery.enabled', enabled, true);
  EXECUTE 'EXPLAIN (FORMAT JSON) ' || query INTO plan;
  RETURN jsonb_path_query_array(plan, 'strict $.** ? (@."Node Type" != "Hash")."Total Cost"');
END $$;
\set star 'SELECT name, n FROM facts JOIN items USING (k) JOIN shops USING (shop) JOIN days USING (day) WHERE n BETWEEN 5 AND 44 AND kind < 10 AND region < 3 AND month = 2'
SELECT count(*) AS joins FROM nodes_run(:'star', 'Bloom Join');
SELECT costs(:'star', 'on') = costs(:'star', 'off') AS same_costs;
SELECT same_order(:'star');
SELECT plan_of('SELECT n FROM facts JOIN days USING (day) WHERE month = 2');
SELECT chosen('SELECT * FROM shops JOIN days ON day = shop');
SELECT method, served, reason FROM joinery_advise(:'star');
SET joinery.enable_bloom_join = off;
SELECT chosen(:'star');
RESET joinery.enable_bloom_join;

-- All filters of a star reach the fact table, and the most selective comes to be tested first.
CREATE TABLE many_facts AS SELECT facts.* FROM facts, generate_series(1, 8);
ANALYZE many_facts;
SET join_collapse_limit = 1;
SELECT ran ->> 'Join Cond' AS condition, ran ->> 'Filter Applied At' AS place,
       round((ran ->> 'Rows Removed by Bloom Filter')::numeric / 72000, 1) AS removed
FROM nodes_run('SELECT count(*) FROM many_facts f JOIN shops USING (shop) JOIN days USING (day)
                WHERE region < 2 AND month = 2', 'Bloom Join') ran;
RESET join_collapse_limit;

-- Every join type with every kind of key, in memory and on disk.
CREATE TABLE shapes (shape) AS VALUES
  ('SELECT a.id, b.name FROM facts a JOIN items b ON %s'),
  ('SELECT a.id, b.name FROM facts a LEFT JOIN items b ON %s'),
  ('SELECT a.id, b.name FROM facts a RIGHT JOIN items b ON %s'),
  ('SELECT a.id, b.name FROM facts a FULL JOIN items b ON %s'),
  ('SELECT a.id FROM facts a WHERE EXISTS (SELECT FROM items b WHERE %s)'),
  ('SELECT a.id FROM facts a WHERE NOT EXISTS (SELECT FROM items b WHERE %s)'),
  ('SELECT b.name FROM items b WHERE EXISTS (SELECT FROM facts a WHERE %s)'),
  ('SELECT b.name FROM items b WHERE NOT EXISTS (SELECT FROM facts a WHERE %s)');
CREATE TABLE conditions (condition, work_mem) AS VALUES
  ('a.k = b.k', '4MB'), ('a.k = b.k', '64kB'), ('a.k::int8 = b.k::int2 AND a.n > b.kind', '64kB'),
  ('a.k = b.k AND a.shop = b.kind', '4MB'), ('a.k = b.k AND a.shop = b.kind AND a.n % 2 = b.k % 2', '64kB'),
  ('md5(a.k::text)::uuid = md5(b.k::text)::uuid', '64kB'), ('''item '' || a.k = b.name', '4MB'),
  ('a.k::numeric(8, 2) = b.k::numeric', '64kB'), ('ARRAY[a.k] = ARRAY[b.k] AND a.id % 8 = b.kind', '4MB');
SELECT condition, work_mem, array_agg(regexp_replace(same(format(shape, condition)), '^same, | rows$', '', 'g') ORDER BY shapes.ctid) AS row_counts
FROM conditions, set_config('work_mem', work_mem, true), shapes GROUP BY 1, 2 ORDER BY 1, 2;

-- Equal values whose bytes differ, read from the page.
CREATE TABLE plain AS
  SELECT i::numeric AS n, (i - 9)::float8 AS f, i * interval '1 day' AS span, i::text::char(8) AS c,
         md5(i::text)::uuid AS u, repeat(i::text, CASE WHEN i % 500 = 0 THEN 9000 ELSE 2 END) AS t
  FROM generate_series(1, 2000) i;
CREATE TABLE other (n numeric(9, 3), f float4, span interval, c char(5), u uuid, t varchar);
ALTER TABLE other ALTER t SET STORAGE EXTERNAL;
INSERT INTO other SELECT n, -(-f + 0), extract(day FROM span) * interval '24 hours', c, u, t FROM plain WHERE n % 3 <> 1;
ANALYZE plain, other;
SELECT key, same(format('SELECT a.n, b.n FROM plain a JOIN other b USING (%s)', key))
FROM unnest(ARRAY['n', 'f', 'span', 'c', 'u', 't', 'u, t, n']) key;

-- One key with more rows than fit, of which the planner knows nothing.
SET work_mem = '64kB';
SET hash_mem_multiplier = 1;
CREATE TABLE heavy WITH (autovacuum_enabled = off) AS SELECT i AS k, i AS v FROM generate_series(3001, 4000) i;
CREATE TABLE light AS SELECT CASE WHEN i % 900 = 0 THEN 0 ELSE i END AS k, i AS v FROM generate_series(1, 9000) i;
ANALYZE heavy, light;
INSERT INTO heavy SELECT 0, i FROM generate_series(1, 3000) i;
SELECT kind, same(query), figure(query, 'Peak Memory') <= 64 AS in_memory, figure(query, 'Partitions') > 0 AS spilled
FROM unnest(ARRAY['INNER', 'LEFT', 'RIGHT', 'FULL']) kind,
     format('SELECT l.v, h.v FROM light l %s JOIN heavy h ON l.k = h.k AND l.v <= h.v', kind) query;
RESET work_mem;
RESET hash_mem_multiplier;

-- With no probe row, the other input is not read, so its errors are not met.
\set nothing 'SELECT * FROM facts f JOIN days d USING (day) WHERE 1 / (d.month - 3) <> 7 AND f.n + 0 <> f.n'
SELECT same(:'nothing'), report(:'nothing') #>> '{Plans,1,Actual Loops}' AS builds;

-- The table is kept over rescans unless its input changes.
SELECT same(query), report(query) ->> 'Actual Loops' AS runs, report(query) #>> '{Plans,1,Actual Loops}' AS builds
FROM unnest(ARRAY['JOIN days USING (day) WHERE n <> region', 'FULL JOIN days ON facts.day = days.day AND n > region',
                  'JOIN days USING (day) WHERE month <> region']) tail,
     format('SELECT (SELECT sum(n + month) + count(*) FROM facts %s) FROM shops WHERE shop < 4', tail) query;

-- A key is computed once for each row.
CREATE SEQUENCE calls;
CREATE FUNCTION counted(k int) RETURNS text STABLE LANGUAGE plpgsql AS $$ BEGIN PERFORM nextval('calls'); RETURN k; END $$;
SELECT chosen('SELECT count(*) FROM facts f JOIN items i ON counted(f.k) = (SELECT counted(i.k))');
SELECT count(*) FROM facts f JOIN items i ON counted(f.k) = (SELECT counted(i.k));
SELECT currval('calls') = (SELECT count(*) FROM facts) + (SELECT count(*) FROM items) AS once;

-- A filter below a GROUP BY must not leave a part of a group, whose sum could be zero here.
CREATE TABLE signed AS SELECT i / 3 AS k, CASE i % 3 WHEN 0 THEN 1 WHEN 1 THEN -1 ELSE 5 END AS v FROM generate_series(0, 29999) i;
ANALYZE signed;
\set grouped 'SELECT * FROM (SELECT k, 10 / sum(v) FROM signed GROUP BY k) s JOIN days ON day = k AND month < 2'
SELECT same(:'grouped'), shown(:'grouped', 'Filter Applied At');

-- Conditions that can fail run only on rows that stock's scan would give them.
SELECT same('SELECT id FROM facts JOIN items USING (k) WHERE n <> 0 AND 100 / n > 3 AND note <> ''ff''');

-- Pairs may come in another order than stock's, so a condition that can fail must be tested on all or none.
SELECT chosen('SELECT * FROM facts JOIN days ON facts.day = days.day AND n / month > 1 LIMIT 5') AS limited,
       chosen('SELECT count(*) FROM facts JOIN days ON facts.day = days.day AND n / month > 1') AS whole;

-- This table just fits in stock's memory and not in ours, so we would read beyond the LIMIT.
CREATE TABLE wide AS SELECT i AS k, repeat('w', 1000) || i AS t FROM generate_series(1, 950) i;
CREATE TABLE narrow AS SELECT i % 950 + 1 AS k, i AS v FROM generate_series(1, 30000) i;
ANALYZE wide, narrow;
SET work_mem = '512kB';
SELECT chosen(query), ARRAY(SELECT rows_of(query)) = stock_rows_of(query) AS same
FROM format('SELECT * FROM narrow JOIN wide USING (k) WHERE 1 / (v - 110) <> 5 LIMIT 100') query;
SELECT figure('SELECT * FROM narrow JOIN wide USING (k) WHERE v <> 5 LIMIT 100', 'Partitions') > 0 AS spilled;
RESET work_mem;

-- Cursors, writes and row locks.
BEGIN;
DECLARE pairs SCROLL CURSOR FOR SELECT id, name FROM facts JOIN items USING (k);
MOVE 100 IN pairs;
FETCH BACKWARD 2 FROM pairs;
SELECT chosen('UPDATE facts SET n = -1 FROM items WHERE items.k = facts.k AND kind = 4');
UPDATE facts SET n = -1 FROM items WHERE items.k = facts.k AND kind = 4;
SELECT count(*) AS updated, bool_and(k % 20 = 4 OR k = 3) AS rightly FROM facts WHERE n = -1;
SELECT same('SELECT id FROM facts JOIN shops USING (shop) WHERE region = 1 FOR UPDATE');
ROLLBACK;

SET client_min_messages = warning;
DROP SCHEMA bloom_takeover CASCADE;

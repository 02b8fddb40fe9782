-- Which node runs a large equi-join.
CREATE SCHEMA planner_choices;
SET search_path = planner_choices, public;
SET max_parallel_workers_per_gather = 0;
SET work_mem = '64MB';
SET jit = off;

CREATE TABLE a AS SELECT hashint8extended(i, 1) AS k, i AS v, md5(i::text) AS note FROM generate_series(1, 120000) i;
CREATE TABLE b AS SELECT k, -v AS v, note FROM a;
CREATE TABLE rare AS SELECT k + sign(v % 100)::int AS k, v, note FROM a;
CREATE TABLE small AS SELECT * FROM a WHERE v <= 90000;
VACUUM (ANALYZE) a, b, rare, small;

CREATE FUNCTION stock_chosen(query text) RETURNS text LANGUAGE sql SET joinery.enabled = off AS $$
  SELECT chosen(query)
$$;
CREATE FUNCTION choice(joined text, OUT stock text, OUT chosen text, OUT same bool) LANGUAGE sql AS $$
  SELECT stock_chosen(query), chosen(query), ARRAY(SELECT rows_of(query)) = stock_rows_of(query)
  FROM concat('SELECT count(*), sum(a.v + 2 * b.v) FROM ', joined) query
$$;

-- Without indexes, nothing beats a hash table of ours.
SELECT * FROM choice('a JOIN b USING (k)');
SELECT * FROM choice('a JOIN small b USING (k)');

-- The server's settings for its own joins hold for our equi-joins too, but not for a band.
SET enable_hashjoin = off;
SELECT * FROM choice('a JOIN b USING (k)');
SET enable_mergejoin = off;
SELECT chosen('SELECT * FROM a JOIN b USING (k)'),
       chosen('SELECT * FROM a JOIN b ON b.v BETWEEN a.v AND a.v + 1') AS band;
RESET enable_hashjoin;
SELECT * FROM choice('a JOIN b USING (k)');
RESET enable_mergejoin;
CREATE INDEX ON a (k) INCLUDE (v);
CREATE INDEX ON b (k) INCLUDE (v);

-- A bbtree needs no B-tree beside it to win where one key in a hundred matches.
CREATE INDEX ON a USING bbtree (k);
CREATE INDEX ON rare USING bbtree (k);
SELECT * FROM choice('a JOIN rare b USING (k)');

-- With every method switched off, plans and costs are stock's.
CREATE TABLE sets AS SELECT ARRAY[v % 7, v % 11, v % 1000] AS s FROM a WHERE v <= 2000;
ANALYZE sets;
CREATE FUNCTION costed_plan(query text, enabled text) RETURNS text LANGUAGE plpgsql AS $$
DECLARE plan text;
BEGIN
  PERFORM set_config('joinery.enabled', enabled, true);
  EXECUTE 'EXPLAIN (FORMAT JSON) ' || query INTO plan;
  RETURN plan;
END $$;
CREATE VIEW corrected AS SELECT what, costed_plan(query, 'on') <> costed_plan(query, 'off') AS differs FROM (VALUES
  ('hash join', 'SELECT sum(a.v + b.v) FROM a JOIN b USING (k)'),
  ('sampled rows', 'SELECT * FROM a JOIN rare USING (k)'),
  ('band', 'SELECT * FROM small s JOIN a ON a.v BETWEEN s.v AND s.v + 1'),
  ('first match', 'SELECT * FROM small s WHERE EXISTS (SELECT FROM a WHERE a.v BETWEEN s.v AND s.v + 1)'),
  ('sets', 'SELECT * FROM sets x JOIN sets y ON set_overlap(x.s, y.s) >= 3')) v (what, query);
TABLE corrected;
SELECT count(set_config(name, 'off', false)) >= 5 FROM pg_settings WHERE name LIKE 'joinery.enable\_%';
TABLE corrected;

SET client_min_messages = warning;
DROP SCHEMA planner_choices CASCADE;

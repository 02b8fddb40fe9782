-- Where the planner chooses Progressive Merge Join unaided, and where it does not.
CREATE SCHEMA progressive_planner;
SET search_path = progressive_planner, public;
SET max_parallel_workers_per_gather = 0;
SET joinery.enable_bloom_join = off;
SET jit = off;

-- These are small enough for ANALYZE to read every row.
CREATE TABLE events AS
SELECT i AS id, i % 10 AS room, t, t + 50 AS t_end, int4range(t, t + 50) AS during
FROM generate_series(1, 30000) i, CAST(abs(hashint4(i) % 1000000) AS int) t;
CREATE TABLE indexed AS
SELECT id, room, u AS t, u + 50 AS t_end, int4range(u, u + 50) AS during
FROM events, CAST(abs(hashint4(-id) % 1000000) AS int) u;
CREATE INDEX ON indexed (t);
CREATE INDEX ON indexed USING gist (during);
CREATE TABLE handful AS SELECT * FROM events WHERE id <= 20;
VACUUM ANALYZE events, indexed, handful;

\pset format unaligned
\pset fieldsep ' -> '
\pset tuples_only on
SELECT joined, chosen('SELECT a.id, b.id FROM ' || joined) FROM unnest(ARRAY[
  'events a JOIN events b ON b.t BETWEEN a.t - 10 AND a.t + 10',
  'events a JOIN events b ON b.t BETWEEN a.t - 10 AND a.t + 10 LIMIT 10',
  'events a FULL JOIN events b ON a.during && b.during',
  'events a JOIN events b ON a.room = b.room AND a.during && b.during',
  'events a JOIN indexed b ON b.t BETWEEN a.t - 10 AND a.t + 10',
  'handful a JOIN events b ON b.t BETWEEN a.t - 10 AND a.t + 10',
  'handful a JOIN indexed b ON b.t BETWEEN a.t - 10 AND a.t + 10',
  'handful a LEFT JOIN indexed b ON a.during && b.during',
  'events a JOIN events b ON a.id = b.id',
  'events a JOIN events b ON a.id = b.id AND a.t < b.t_end',
  'events a JOIN handful b ON a.id = b.id LIMIT 1']) joined;

-- An index that is bounded on one side only is half read by each search.
CREATE TABLE half_indexed AS TABLE indexed;
CREATE INDEX ON half_indexed (t, t_end);
CREATE TABLE hundreds AS SELECT * FROM events WHERE id <= 300;
VACUUM ANALYZE half_indexed, hundreds;
SELECT chosen('SELECT FROM hundreds a JOIN half_indexed b ON a.t BETWEEN b.t AND b.t_end');

-- Stock charges a semi or anti join for one pair a row, however many it must try.
SELECT joined, chosen('SELECT a.id FROM ' || joined || ')') FROM unnest(ARRAY[
  'events a WHERE EXISTS (SELECT FROM events b WHERE a.room = b.room AND a.during && b.during',
  'events a WHERE NOT EXISTS (SELECT FROM events b WHERE a.room = b.room AND a.t < b.t_end AND b.t < a.t_end',
  'hundreds a WHERE NOT EXISTS (SELECT FROM half_indexed b WHERE a.t BETWEEN b.t AND b.t_end',
  'handful a WHERE EXISTS (SELECT FROM indexed b WHERE a.room = b.room AND a.during && b.during',
  'events a WHERE EXISTS (SELECT FROM events b WHERE a.id = b.id AND a.during && b.during']) joined;

-- The narrowest condition is swept, on both of its sides, so that few pairs reach the filter.
SELECT condition, coalesce((r -> 'Rows Removed by Join Filter')::int, 0) < 1000
FROM unnest(ARRAY['numrange(0, b.t + 1000000) @> a.t::numeric AND a.t BETWEEN b.t AND b.t_end',
                  'a.room BETWEEN b.room - 9 AND b.room + 9 AND numrange(a.t, a.t_end) && numrange(b.t, b.t_end)',
                  'a.t BETWEEN b.t AND b.t * 1.00001', 'a.t > b.t - 0.5::float8 AND a.t < b.t_end']) condition,
     nodes_run('SELECT FROM hundreds a JOIN events b ON ' || condition, 'Progressive Merge Join') r;

-- The row estimate comes from the widths, where stock's is a fixed share of all pairs.
SELECT condition, (r -> 'Plan Rows')::numeric / (r -> 'Actual Rows')::numeric BETWEEN 0.5 AND 2
FROM unnest(ARRAY['b.t BETWEEN a.t - 10 AND a.t + 90', 'abs(a.t - b.t) < 30', 'a.during @> b.t',
                  'a.t < b.t_end + 900 AND b.t < a.t_end AND a.room = b.room']) condition,
     nodes_run('SELECT FROM events a JOIN indexed b ON ' || condition, 'Progressive Merge Join') r;

SET client_min_messages = warning;
DROP SCHEMA progressive_planner CASCADE;

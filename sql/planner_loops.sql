-- Stock's loop over an index stays wherever it may be right, and is costed for the rows that it finds.
\pset tuples_only on
\pset format unaligned
CREATE SCHEMA planner_loops;
SET search_path = planner_loops, public;
SET max_parallel_workers_per_gather = 0;
SET work_mem = '16MB';
SET default_statistics_target = 200;

CREATE TABLE events AS SELECT i AS id, i * 10 AS t, ARRAY[i, i + 1] AS s, md5(i::text) AS note FROM generate_series(1, 60000) i;
CREATE TABLE many AS SELECT id, t, t + 25 AS until, s, 'Open' AS state FROM events WHERE id % 2 = 0;
CREATE TABLE few AS SELECT * FROM many WHERE id % 200 = 0;
CREATE INDEX ON events (t);
CREATE INDEX ON events USING gin (s);
VACUUM ANALYZE events, many, few;

CREATE VIEW conditions AS SELECT unnest(ARRAY['e.t BETWEEN d.t AND d.t + 25', 'e.t >= d.t AND e.t < d.until', 'e.s && d.s']) AS condition;
CREATE FUNCTION joined(driver text, condition text) RETURNS text
  RETURN format('SELECT max(e.note) FROM %s d JOIN events e ON %s', driver, condition);

-- Few rows; many; a number that statistics tell; and one that is guessed.
SELECT driver, string_agg(chosen(joined(driver, condition)), ', ')
FROM unnest(ARRAY['few', 'many', '(SELECT * FROM many WHERE id > 20000)', '(SELECT * FROM many WHERE id + 0 > 59990)'])
       WITH ORDINALITY drivers (driver, position), conditions
GROUP BY position, driver ORDER BY position;
SELECT chosen(joined('(SELECT * FROM many ORDER BY t DESC LIMIT 5)', 'e.t > d.t'));

-- With nothing to mend a wrong guess, the estimate decides.
SET work_mem = '256kB';
SELECT chosen(joined('(SELECT * FROM many WHERE id + 0 > 59990)', condition)) FROM conditions LIMIT 1;
SET work_mem = '16MB';

-- Stock expects two million rows and would compile the query.  There are under a thousand.
CREATE FUNCTION top_join(query text) RETURNS jsonb LANGUAGE plpgsql AS $$
DECLARE
  plan jsonb;
BEGIN
  EXECUTE 'EXPLAIN (FORMAT JSON) ' || query INTO plan;
  RETURN plan -> 0 -> 'Plan' -> 'Plans' -> 0;
END $$;
CREATE VIEW estimates AS
  SELECT (j ->> 'Plan Rows')::float8 BETWEEN 300 AND 3000 AS rows_are_near, (j ->> 'Total Cost')::float8 < 10000 AS is_cheap
  FROM (TABLE conditions LIMIT 2) bands, top_join(joined('few', condition)) j;
TABLE estimates;
SET joinery.enabled = off;
TABLE estimates;
RESET joinery.enabled;

-- A loop over a join that reads a large input each time is charged for that.
CREATE TABLE large AS SELECT i % 20000 AS k FROM generate_series(1, 100000) i;
CREATE TABLE keys AS SELECT generate_series(1, 20000) AS k;
CREATE INDEX ON keys (k);
VACUUM ANALYZE large, keys;
UPDATE pg_class SET reltuples = reltuples * 30 WHERE oid = 'large'::regclass;
\set dear 'WITH l AS MATERIALIZED (TABLE large) SELECT FROM few d WHERE d.id + 0 = 200 AND d.t IN (SELECT keys.k FROM keys JOIN l USING (k))'
SELECT count(*) FROM plan_of(:'dear') line WHERE line ~ 'Nested Loop Semi';

SET client_min_messages = warning;
DROP SCHEMA planner_loops CASCADE;

-- Automatic Index gives stock's rows, in stock's order, whenever it switches.
\pset tuples_only on
\pset format unaligned
CREATE SCHEMA automatic_lookups;
SET search_path = automatic_lookups, public;
SET tests.node = 'Automatic Index';
SELECT force_only('automatic_index');

CREATE TABLE rows AS
  SELECT i AS id, nullif(pick(i, 1, 9), 0) AS k, x, x + pick(i, 3, 9) AS y, md5(x::text) AS t,
         round(x / 10, i % 3) AS n, timestamp '2020-01-01' + x * interval '1 hour' AS at,
         int4range(x, x + i % 9) AS r, set_masklen(inet '10.0.0.0' + x * 4, 24 + i % 9) AS net,
         point(x, i % 20) AS p, ARRAY[pick(i, 4, 40), pick(i, 5, 40), pick(i, 6, 5)] AS s
  FROM generate_series(1, 600) i, nullif(pick(i, 2, 200), 0) x;
CREATE TABLE callers AS SELECT * FROM rows WHERE id % 20 = 0 OR x IS NULL;
CREATE TABLE indexed AS SELECT * FROM rows ORDER BY t;
CREATE INDEX ON indexed (k, at);
CREATE INDEX ON indexed (x DESC, id);
CREATE INDEX ON indexed USING gin (s);
CREATE INDEX ON indexed USING gist (r);
CREATE TABLE parted (LIKE rows) PARTITION BY HASH (id);
CREATE TABLE part_0 PARTITION OF parted FOR VALUES WITH (MODULUS 2, REMAINDER 0);
CREATE TABLE part_1 PARTITION OF parted FOR VALUES WITH (MODULUS 2, REMAINDER 1);
INSERT INTO parted TABLE rows;
VACUUM ANALYZE rows, callers, indexed, parted;

-- The structures that answered calls.
CREATE FUNCTION structures(query text) RETURNS text LANGUAGE sql AS $$
  SELECT coalesce(string_agg(DISTINCT ran ->> 'Structure', ', '), 'NONE')
  FROM nodes_run(query, 'Automatic Index') ran WHERE (ran ->> 'Calls Answered')::int > 0
$$;
-- Switches before each of the calls in turn.
CREATE FUNCTION at_every_call(query text) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
  verdicts text[];
BEGIN
  FOR calls IN REVERSE (SELECT count(*) FROM callers) .. 0 LOOP
    PERFORM set_config('joinery.automatic_index_after', calls::text, true);
    verdicts := verdicts || same_order(query);
  END LOOP;
  RETURN (SELECT string_agg(DISTINCT v, ' / ') FROM unnest(verdicts) v) || ': ' || structures(query);
END $$;
CREATE FUNCTION at_once(query text) RETURNS text RETURN same_order(query) || ': ' || structures(query);

EXPLAIN (COSTS OFF) SELECT (SELECT sum(x) FROM rows i WHERE i.k = o.k) FROM callers o;

-- Each kind of condition, over a table, its indexes, partitions, a WITH query and a subquery.
SELECT condition, string_agg(DISTINCT at_once(format('WITH stored AS MATERIALIZED (TABLE rows)
  SELECT ARRAY(SELECT id FROM %s i WHERE %s) FROM callers o', source, condition)), ' / ')
FROM unnest(ARRAY['i.x = o.x', 'i.t = o.t AND i.k = o.k', 'i.n = o.n AND i.id <> o.id', 'i.x < o.x',
                  'i.at BETWEEN o.at - interval ''3 h'' AND o.at AND i.k = o.k', 'o.x BETWEEN i.x AND i.y',
                  'i.t > o.t', 'i.r && o.r', 'i.net >>= o.net', 'i.p <-> o.p < 3', 'i.s && o.s',
                  'i.s @> o.s[1:2]', 'o.k = ANY (i.s)', 'set_overlap(i.s, o.s) >= 2'])
       WITH ORDINALITY AS conditions (condition, position),
     unnest(ARRAY['rows', 'indexed', 'parted', 'stored', '(TABLE rows OFFSET 0)']) source
GROUP BY position, condition ORDER BY position;

-- Each kind of caller.
SELECT at_every_call(query) FROM unnest(ARRAY[
  'SELECT (SELECT count(*) FROM rows i WHERE i.x BETWEEN o.x AND o.y) FROM callers o',
  'SELECT (SELECT string_agg(t, '''') FROM indexed i WHERE i.s && o.s) FROM callers o',
  'SELECT EXISTS (SELECT FROM rows i WHERE i.x = o.y AND i.id > o.id) FROM callers o',
  'SELECT o.k IN (SELECT k FROM rows i WHERE i.x = o.y) FROM callers o',
  'SELECT o.id, i.id FROM callers o, LATERAL (SELECT id FROM rows i WHERE i.x = o.y OFFSET 0) i',
  'SELECT o.id, i.id FROM callers o LEFT JOIN rows i ON i.x BETWEEN o.x AND o.x + 1',
  'SELECT o.id, i.id FROM callers o LEFT JOIN indexed i ON i.r && o.r ORDER BY 1, 2',
  'SELECT o.id FROM callers o WHERE NOT EXISTS (SELECT FROM rows i WHERE i.x > o.x AND i.y < o.y)']) query;

-- The first row by some order.
SET enable_bitmapscan = off;
SELECT at_once(format('SELECT (%s) FROM callers o', format(lookup, source))) FROM unnest(ARRAY[
  'SELECT at FROM %s i WHERE k = o.k AND at <= o.at ORDER BY at DESC LIMIT 1',
  'SELECT at FROM %s i WHERE k = o.k AND at > o.at ORDER BY at LIMIT 1',
  'SELECT id FROM %s i WHERE x > o.x AND x < o.y ORDER BY x DESC, id LIMIT 1 OFFSET 1',
  'SELECT max(at) FROM %s i WHERE k = o.k AND at < o.at',
  'SELECT id FROM %s i WHERE k = o.k AND (x < o.x OR x IS NULL) ORDER BY x DESC, id LIMIT 1',
  'SELECT min(x) FROM %s i WHERE x >= o.y',
  'SELECT min(n) FROM %s i WHERE k = o.k']) lookup, unnest(ARRAY['rows', 'indexed']) source;
\set as_of 'SELECT q.id FROM callers o, LATERAL (SELECT id FROM indexed WHERE k = o.k AND at <= o.at ORDER BY at DESC LIMIT 1) q'
EXPLAIN (COSTS OFF) :as_of;
SELECT at_every_call(:'as_of');
-- Only GiST knows the order of its rows, so it keeps the calls whose values depend on that.
SET enable_seqscan = off;
SELECT at_once('SELECT ARRAY(SELECT id FROM indexed i WHERE i.r && o.r) FROM callers o');
-- Rows that tie in a fixed column need not tie in the index's next one.
SELECT at_once('SELECT ARRAY(SELECT at FROM indexed i WHERE k = o.k ORDER BY k FETCH FIRST 1 ROW WITH TIES) FROM callers o');
SET enable_hashjoin = off;
SET enable_mergejoin = off;
SELECT at_once('SELECT i.id FROM callers o LEFT JOIN indexed i ON i.k = o.k
  AND i.at = (SELECT max(at) FROM indexed WHERE k = o.k AND at < o.at)');
RESET enable_seqscan;
RESET enable_bitmapscan;

-- Rows, and subqueries among the conditions, that change with an outer query.
SELECT at_every_call('SELECT ARRAY(SELECT (SELECT count(*) FROM (SELECT * FROM rows WHERE k = m OFFSET 0) i
  WHERE i.x = o.x) FROM callers o) FROM generate_series(1, 2) m');
SELECT at_every_call('SELECT ARRAY(SELECT (SELECT count(*) FROM rows i WHERE i.k = o.k
  AND i.x NOT IN (SELECT x FROM rows WHERE k = m AND x > 0)) FROM callers o) FROM generate_series(1, 2) m');
SELECT at_every_call('SELECT ARRAY(SELECT (WITH near AS MATERIALIZED (SELECT id FROM callers WHERE id < o.id)
  SELECT count(*) FROM near WHERE near.id <> i.id) FROM rows i WHERE i.k = o.k AND i.id < 30) FROM callers o');
SELECT at_once('SELECT (SELECT sum(i.x) FROM callers o LEFT JOIN rows i
  ON i.k = (o.k IN (SELECT k FROM callers WHERE k = m))::int) FROM generate_series(1, 5) m');

-- Whole rows and system columns.
SELECT at_once(format('WITH stored AS MATERIALIZED (TABLE rows)
  SELECT ARRAY(SELECT %s FROM %s i WHERE i.x = o.x) FROM callers o', output, source))
FROM (VALUES ('(i, ctid, tableoid, xmin)', 'parted'), ('i', 'stored'), ('i', '(TABLE rows OFFSET 0)')) v (output, source);

-- A call with the values of an earlier one is not run again.  1.0 and 1.00 are not the same values.
\set again 'SELECT (SELECT count(*) || v::text FROM rows WHERE x % 7 <> v) FROM unnest(''{1.0, 1.00, 1.0, NULL, NULL}''::numeric[]) v'
SELECT same_order(:'again'), figure(:'again', 'Calls Repeated');

-- What EXPLAIN ANALYZE says.
SET joinery.automatic_index_after = 3;
SELECT report('SELECT o.id FROM callers o LEFT JOIN rows i ON i.x = o.x') ?& ARRAY['Switched', 'Peak Memory'];
SELECT key, value FROM jsonb_each(report('SELECT o.id FROM callers o LEFT JOIN rows i ON i.x = o.x'))
WHERE key IN ('Switched', 'Calls Before Switch', 'Structure', 'Rows Loaded', 'Calls Answered') ORDER BY key;
SET joinery.automatic_index_after = 1000;
SELECT shown('SELECT o.id FROM callers o LEFT JOIN rows i ON i.x = o.x', 'Reason');
RESET joinery.automatic_index_after;

-- Unaided, it switches once a loop has worked far longer than loading takes.
SET joinery.force = off;
SELECT structures('SELECT (SELECT count(*) FROM rows i WHERE i.x = m) FROM generate_series(1, 20000) m');

-- Statements that search only once, or a few times in a B-tree, keep stock's plans.
CREATE UNIQUE INDEX ON indexed (id);
SELECT count(*) FROM unnest(ARRAY[
  'SELECT * FROM indexed WHERE id = 5',
  'UPDATE indexed SET y = 1 WHERE id = 5',
  'SELECT (SELECT x FROM indexed i WHERE i.id = o.id) FROM callers o',
  'SELECT * FROM callers o JOIN indexed i USING (id)',
  'SELECT (SELECT sum(y) FROM indexed i WHERE i.x = o.x) FROM indexed o WHERE id < 4',
  'SELECT * FROM indexed o JOIN indexed i ON i.k = o.k WHERE o.id = 5']) query, plan_of(query) line
WHERE line ~ 'Custom';

SET client_min_messages = warning;
DROP SCHEMA automatic_lookups CASCADE;

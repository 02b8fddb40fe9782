-- An OR of equalities between tables that outgrow memory is a Bloom Join for each arm.
\pset format unaligned
\pset tuples_only on
CREATE SCHEMA spelling_alternatives;
SET search_path = spelling_alternatives, public;
SET tests.node = 'Bloom Join';
CREATE TABLE a AS
  SELECT i AS id, nullif(pick(i, 1, 5000), 7) AS x, CASE WHEN i % 9 > 0 THEN pick(i, 1 + i % 2, 5000) END::int8 AS y,
         md5(pick(i, 3, 9000)::text) AS s, pick(i, 4, 9000) / 2.0 AS n
  FROM generate_series(1, 8000) i;
CREATE TABLE b AS SELECT id, x, y, md5(pick(id, 5, 9000)::text) AS s, n FROM a;
CREATE INDEX ON b (x);
CREATE INDEX ON b (y);
CREATE INDEX ON b (s);
CREATE INDEX ON b (n);
CREATE INDEX ON b (id);
VACUUM ANALYZE a, b;
SET work_mem = '64kB';
SET joinery.enable_set_overlap_join = off;
SET max_parallel_workers_per_gather = 0;

CREATE FUNCTION outcome(query text) RETURNS text LANGUAGE sql AS $$
  SELECT same(query) || ', joins: ' || (SELECT count(*) FROM nodes_run(query, 'Bloom Join'))
$$;
CREATE FUNCTION splits(query text) RETURNS bool RETURN EXISTS (SELECT FROM plan_of(query) line WHERE line ~ 'Append');

SELECT outcome('SELECT a.id, b.id FROM a JOIN b ON ' || condition) FROM unnest(ARRAY[
  'a.x = b.x OR a.y = b.y', 'a.x IN (b.x, b.y)', 'b.s = a.s OR a.n = b.n OR a.x = b.y', 'a.x = b.x OR b.x = a.x OR a.y = b.y',
  '(a.x = b.x AND a.y = b.y) OR (a.s = b.s AND a.id < b.id)', '(a.x = b.x OR a.y = b.y) AND a.id <> b.id AND a.n > 5']) condition;

-- Under other joins and aggregates, and run again.
SELECT same(query), splits(query) FROM unnest(ARRAY[
  'SELECT c.id, b.id FROM a c LEFT JOIN (a JOIN b ON a.x = b.x OR a.y = b.y) ON c.id = a.id',
  'SELECT a.x, max(b.s || a.s) FROM a JOIN b ON a.x = b.x OR a.y = b.y GROUP BY 1',
  'SELECT a, b FROM a JOIN b ON a.x = b.x OR a.y = b.y ORDER BY a.id, b.id LIMIT 9',
  'SELECT (SELECT count(*) FROM a JOIN b ON a.x = b.x OR a.y = b.y WHERE a.id <> g) FROM generate_series(1, 2) g']) query;
SELECT DISTINCT relations, method, served FROM joinery_advise('SELECT count(*) FROM a JOIN b ON a.x = b.x OR a.y = b.y');

-- Not where a table cannot be read twice, something may fail, or an arm has no key.
SELECT count(*) FILTER (WHERE splits(query)), count(*) FROM unnest(ARRAY[
  'SELECT FROM a JOIN b ON a.x = b.x OR a.y = b.y FOR UPDATE',
  'UPDATE a SET n = b.n FROM b WHERE a.x = b.x OR a.y = b.y',
  'SELECT FROM a JOIN b ON a.x = b.x OR a.y = b.y WHERE a.id > random()',
  'SELECT FROM a TABLESAMPLE BERNOULLI (99) JOIN b ON a.x = b.x OR a.y = b.y',
  'SELECT FROM a JOIN b ON a.x = b.x OR a.y = 1 / b.y',
  'SELECT FROM a JOIN b ON a.x = b.x OR a.y < b.y',
  'SELECT FROM a LEFT JOIN b ON a.x = b.x OR a.y = b.y']) query;

-- Nor where each arm would run a placeholder's subquery again.
SELECT splits(format('SELECT z FROM a c FULL JOIN (SELECT a.id, coalesce(%s, 0) AS z FROM a JOIN b ON a.x = b.x OR a.y = b.y) s USING (id)', z))
FROM unnest(ARRAY['a.x', '(a.id IN (SELECT id FROM b WHERE id < 9))::int']) z;

-- Nor by an operator that claims to hash, and lacks a commutator or a hash function.
CREATE OPERATOR === (FUNCTION = int4eq, LEFTARG = int, RIGHTARG = int, HASHES, RESTRICT = eqsel, JOIN = eqjoinsel);
CREATE OPERATOR CLASS one_way FOR TYPE int USING hash AS OPERATOR 1 ===, FUNCTION 1 hashint4(int);
CREATE OPERATOR ==== (FUNCTION = int4eq, LEFTARG = int, RIGHTARG = int, HASHES, RESTRICT = eqsel, JOIN = eqjoinsel, COMMUTATOR = ====);
SELECT splits('SELECT FROM a JOIN b ON ' || condition) FROM unnest(ARRAY['a.x === b.x OR b.id === a.id', 'a.x ==== b.x OR a.y = b.y']) condition;

SET parallel_setup_cost = 0;
SET parallel_tuple_cost = 0;
SET min_parallel_table_scan_size = 0;
SET max_parallel_workers_per_gather = 2;
\set parallel 'SELECT count(*), sum(a.id * b.id) FROM a JOIN b ON a.x = b.x OR a.s = b.s'
SELECT outcome(:'parallel'), shown(:'parallel', 'Hash Table');

SET client_min_messages = warning;
DROP SCHEMA spelling_alternatives CASCADE;

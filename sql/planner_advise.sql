-- joinery_advise
CREATE SCHEMA advise;
SET search_path = advise, public;
CREATE TABLE "Odd Name" ("the key" bigint, t int);
CREATE TABLE plain (k bigint, t int);
INSERT INTO "Odd Name" SELECT i * 2, i FROM generate_series(1, 30000) i;
INSERT INTO plain SELECT i * 2 + (i % 1000 <> 0)::int, i FROM generate_series(1, 30000) i;
CREATE TABLE tiny AS SELECT i AS id, i AS t FROM generate_series(1, 50) i;
ALTER TABLE tiny ADD PRIMARY KEY (id);
VACUUM ANALYZE "Odd Name", plain, tiny;
\pset format unaligned
\pset tuples_only on

-- Shows a query's methods before and after its remedies, which are then undone.
CREATE FUNCTION follow(query text) RETURNS SETOF text LANGUAGE plpgsql AS $$
DECLARE
  remedies text := (SELECT string_agg(remedy, E'\n') FROM joinery_advise(query));
  before text := (SELECT string_agg(method, ', ') FROM joinery_advise(query));
  after text;
BEGIN
  IF remedies IS NULL THEN
    RETURN NEXT 'no remedy';
    RETURN;
  END IF;
  BEGIN
    EXECUTE remedies;
    after := (SELECT string_agg(method || coalesce(' and ' || remedy, ''), ', ') FROM joinery_advise(query));
    RAISE no_data_found;
  EXCEPTION WHEN no_data_found THEN
    RETURN NEXT remedies;
    RETURN NEXT CASE WHEN before = after THEN 'UNCHANGED' ELSE 'then ' || after END;
  END;
END $$;

-- Indexes are proposed, quoted, if they would bring a node.  A sample shows how few keys match.
\set query 'SELECT sum(plain.t + o.t) FROM "Odd Name" o JOIN plain ON "the key" = k'
SELECT follow(:'query');
SELECT follow('SELECT sum(a.k + b.k) FROM plain a JOIN plain b USING (t)');
SELECT follow('SELECT * FROM tiny a JOIN tiny b USING (t)');
SELECT follow('SELECT count(*) FROM pg_class c JOIN pg_attribute ON relnatts = attnum') ~ 'INDEX';
SELECT follow('SELECT sum(plain.t + o.t) FROM "Odd Name" o JOIN plain ON "the key" = k AND plain.t = o.t');

-- So are the settings that stand in the way, and no others.  Checking them leaves no trace.
\set band 'SELECT count(*) FROM plain a JOIN plain b ON a.t BETWEEN b.t - 1 AND b.t + 1'
SET joinery.enable_progressive_join = off;
SET joinery.enable_set_overlap_join = off;
SET joinery.enable_automatic_index = off;
SELECT follow(:'band');
SELECT follow('SELECT FROM plain a JOIN plain b ON a.t <> b.t');
SHOW joinery.enable_progressive_join;
SELECT force_only(NULL);
SET joinery.enabled = off;
SELECT * FROM joinery_advise(:'band');
RESET joinery.enabled;

-- Missing statistics: of a table, of a parent whose partitions have some, and of a new column.
CREATE TABLE fresh WITH (autovacuum_enabled = off) AS TABLE plain;
CREATE TABLE parted (k bigint) PARTITION BY LIST (k);
CREATE TABLE part PARTITION OF parted DEFAULT;
INSERT INTO parted SELECT k FROM plain;
CREATE TABLE empty (k bigint);
ANALYZE part;
ALTER TABLE tiny ADD added int DEFAULT 1, ADD ignored int, ALTER ignored SET STATISTICS 0;
SELECT relations, remedy FROM unnest(ARRAY[
  'SELECT FROM fresh JOIN "Odd Name" ON k = "the key"',
  'SELECT (SELECT count(*) FROM fresh WHERE k < id) FROM tiny',
  'SELECT FROM parted JOIN tiny ON k = id',
  'SELECT FROM tiny a JOIN tiny b ON a.id = b.added',
  'SELECT FROM tiny JOIN empty ON k = ignored']) query, joinery_advise(query);
SELECT reason FROM joinery_advise('SELECT FROM tiny a JOIN tiny b ON a.id = b.added');

-- Each node says why it does not serve a join, and only of the order of joins that the plan has.
SELECT * FROM joinery_advise('SELECT FROM plain a JOIN plain b ON a.t <> b.t');
SELECT reason FROM joinery_advise('SELECT FROM tiny a JOIN tiny b USING (t) JOIN plain c ON c.t <> a.id')
WHERE relations = 'a, b, c';

-- Subqueries.
CREATE TABLE keyed AS TABLE plain;
ALTER TABLE keyed ADD PRIMARY KEY (t);
ANALYZE keyed;
SELECT advice.* FROM unnest(ARRAY[
  'SELECT (SELECT count(*) FROM plain p WHERE p.t < o.t) FROM "Odd Name" o',
  'SELECT FROM "Odd Name" o, LATERAL (SELECT k FROM plain WHERE t < o.t ORDER BY t DESC LIMIT 1) p',
  'SELECT (SELECT count(*) FROM plain p WHERE p.t <> o.t) FROM "Odd Name" o',
  'SELECT (SELECT sum(random()) FROM plain p WHERE p.t <> o.t) FROM "Odd Name" o',
  'SELECT (SELECT k FROM keyed WHERE t = o.t) FROM "Odd Name" o',
  'SELECT (SELECT count(*) FROM plain p WHERE p.t < keyed.k) FROM keyed WHERE t = 1',
  'SELECT (SELECT count(*) FROM plain)',
  'SELECT FROM plain WHERE t NOT IN (SELECT t FROM tiny)',
  'SELECT FROM plain WHERE t > ALL (SELECT t FROM tiny)']) query, joinery_advise(query) advice;
SET work_mem = '64kB';
SELECT relations, served FROM joinery_advise('SELECT FROM "Odd Name" WHERE t NOT IN (SELECT t FROM plain)');
SELECT follow('SELECT t NOT IN (SELECT t FROM plain) FROM "Odd Name"');
RESET work_mem;

-- As-of joins that make all pairs first, then some that need all pairs.
CREATE TABLE deals AS SELECT i AS id, i % 3 AS symbol, i * 10 + 5 AS at FROM generate_series(0, 100) i;
CREATE TABLE quotes AS SELECT i % 3 AS symbol, i * 10 AS at, i AS price FROM generate_series(1, 100) i;
ANALYZE deals, quotes;
\set earlier 'FROM deals d JOIN quotes q ON q.symbol = d.symbol AND q.at <= d.at'
SELECT substring(remedy FROM '(?n)^--.*') FROM unnest(ARRAY[
  'SELECT DISTINCT ON (d.id) d.id, price %s ORDER BY d.id, q.at DESC',
  'SELECT DISTINCT ON (d.id) d.id, price %s AND price <> 7 ORDER BY d.id, d.at - q.at',
  'SELECT * FROM (SELECT price, rank() OVER (PARTITION BY d.id ORDER BY q.at DESC) r %s) s WHERE r = 1',
  'WITH s AS MATERIALIZED (SELECT row_number() OVER (PARTITION BY d.id ORDER BY q.at DESC) r %s) SELECT FROM s WHERE r = 1',
  'SELECT d.id, max(q.at) %s GROUP BY d.id',
  'SELECT d.id, (array_agg(price ORDER BY q.at DESC))[1] %s GROUP BY d.id',
  'SELECT d.id, min(q.at) FROM deals d LEFT JOIN quotes q ON d.at + 5 < q.at GROUP BY d.id']) shape,
  joinery_advise(format(shape, :'earlier'));
SELECT count(*), count(*) FILTER (WHERE concat(reason, remedy) ~ 'LATERAL') FROM unnest(ARRAY[
  'SELECT d.id, price %s',
  'SELECT DISTINCT ON (d.id) d.id, price %s ORDER BY d.id, price DESC',
  'SELECT DISTINCT ON (d.id) d.id, price %s ORDER BY d.id, q.at',
  'SELECT rank() OVER (PARTITION BY d.id ORDER BY q.at DESC) %s',
  'SELECT d.id, max(q.at), sum(price) %s GROUP BY d.id',
  'SELECT d.id, max(q.at) FROM deals d RIGHT JOIN quotes q ON q.at <= d.at GROUP BY d.id']) shape,
  joinery_advise(format(shape, :'earlier'));

-- The form that is named gives the same rows.
SELECT format('SELECT d.id, price FROM deals d %s ORDER BY 1', substring(remedy FROM '(?n)^-- (.*)')) AS lateral, query
FROM format('SELECT DISTINCT ON (d.id) d.id, price %s ORDER BY d.id, q.at DESC', :'earlier') query, joinery_advise(query) \gset as_of_
SELECT count(*), array_agg(row) = stock_rows_of(:'as_of_query') FROM rows_of(:'as_of_lateral') row;

-- The methods are those of EXPLAIN, also under a LIMIT, for partitions, and in a genetic search.
SET enable_partitionwise_join = on;
SET geqo_threshold = 3;
SELECT string_agg(relations, '; ' ORDER BY relations),
  count(*) FILTER (WHERE served) = (SELECT count(*) FROM plan_of(query) line WHERE line ~ 'Custom Scan')
FROM unnest(ARRAY[
  'SELECT FROM plain a JOIN plain b ON a.t BETWEEN b.t - 1 AND b.t + 1 LIMIT 1',
  'SELECT FROM parted a JOIN parted b USING (k)',
  'SELECT FROM tiny JOIN (SELECT DISTINCT k FROM parted a JOIN parted b USING (k)) s ON k = id',
  'SELECT FROM (SELECT t FROM plain UNION ALL SELECT t FROM tiny) u JOIN tiny ON u.t < id',
  'SELECT FROM tiny a JOIN tiny b ON a.t = b.t AND a.id + b.id = 2 JOIN plain c ON c.t > a.t + b.id',
  'SELECT FROM tiny LEFT JOIN (SELECT t FROM plain WHERE false) nothing USING (t)'])
  WITH ORDINALITY queries (query, number), joinery_advise(query)
GROUP BY query, number ORDER BY number;
RESET enable_partitionwise_join;
RESET geqo_threshold;

-- Joins are found in subqueries, CTEs and writes, and nothing is run.
SELECT relations, method FROM joinery_advise($$
  WITH near AS MATERIALIZED (SELECT a.t FROM plain a JOIN plain b ON a.t BETWEEN b.t - 1 AND b.t + 1)
  DELETE FROM plain WHERE t = (SELECT max(t) / 0 FROM near) + (SELECT count(*) FROM
    (SELECT DISTINCT c.t FROM plain c JOIN plain d ON abs(c.t - d.t) < 2) s) $$) ORDER BY 1;
SELECT relations, method FROM joinery_advise($$
  INSERT INTO keyed VALUES (1, 1) ON CONFLICT (t) DO UPDATE SET k = (SELECT k FROM keyed o WHERE o.t = keyed.k) $$);
SELECT count(*) FROM joinery_advise('SELECT FROM plain WHERE k > (SELECT count(*) FROM tiny a, tiny b WHERE a.t < k) AND false');
SELECT count(*) FROM plain;
SELECT count(*) FROM joinery_advise('SELECT * FROM plain');

-- A function that runs during planning does not see the indexes that are supposed.
CREATE FUNCTION early() RETURNS bigint IMMUTABLE LANGUAGE plpgsql AS $$
DECLARE
  found bigint;
BEGIN
  EXECUTE 'SELECT count(*) FROM plain WHERE k = 3' INTO found;
  RETURN found;
END $$;
SELECT follow(:'query' || ' AND plain.t + o.t > early()');

-- It takes one plannable statement, from a user who may run it.
\set VERBOSITY sqlstate
SELECT joinery_advise('SELECT 1; DROP TABLE plain');
SELECT joinery_advise('');
SELECT joinery_advise('DROP TABLE plain');
SELECT joinery_advise('SELECT 1 INTO made');
SELECT joinery_advise('SELECT FROM nowhere');
CREATE ROLE regress_advise;
GRANT USAGE ON SCHEMA advise TO regress_advise;
SET ROLE regress_advise;
SELECT joinery_advise(:'query');
RESET ROLE;

-- Every object of the extension has a comment.
SELECT pg_describe_object(classid, objid, 0) FROM pg_depend
WHERE deptype = 'e' AND refobjid = (SELECT oid FROM pg_extension WHERE extname = 'joinery')
  AND classid <> 'pg_type'::regclass -- a view's own row type
  AND NOT EXISTS (SELECT FROM pg_description WHERE (classoid, objoid) = (classid, objid));

SET client_min_messages = warning;
DROP SCHEMA advise CASCADE;
DROP ROLE regress_advise;

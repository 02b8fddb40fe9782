-- joinery_advise
CREATE SCHEMA advise;
SET search_path = advise, public;
CREATE TABLE "Odd Name" ("the key" bigint, t int);
CREATE TABLE plain (k bigint, t int);
INSERT INTO "Odd Name" SELECT i * 2, i FROM generate_series(1, 30000) i;
INSERT INTO plain SELECT i * 2 + (i % 1000 <> 0)::int, i FROM generate_series(1, 30000) i;
VACUUM ANALYZE "Odd Name", plain;
\pset format unaligned
\pset tuples_only on

-- The remedy names the missing indexes, quoted, and following it brings the node.
\set query 'SELECT count(*) FROM "Odd Name" JOIN plain ON "the key" = k'
SELECT relations, method = 'BF Merge Join', remedy FROM joinery_advise(:'query');
SELECT regexp_split_to_table(remedy, '\n') FROM joinery_advise(:'query') \gexec
SELECT * FROM joinery_advise(:'query');

-- Each node says why it does not serve a join.
SELECT relations, method, served, regexp_replace(reason, ': .+', ': why', 'gn')
FROM joinery_advise('SELECT FROM plain a JOIN plain b ON a.t <> b.t');
SET joinery.enabled = off;
SELECT served, reason FROM joinery_advise(:'query');
RESET joinery.enabled;

-- Joins are found in subqueries, CTEs and writes, and nothing is run.
SELECT relations, method FROM joinery_advise($$
  WITH near AS MATERIALIZED (SELECT a.t FROM plain a JOIN plain b ON a.t BETWEEN b.t - 1 AND b.t + 1)
  DELETE FROM plain WHERE t = (SELECT max(t) / 0 FROM near) + (SELECT count(*) FROM
    (SELECT DISTINCT c.t FROM plain c JOIN plain d ON abs(c.t - d.t) < 2) s) $$) ORDER BY 1;
SELECT count(*) FROM plain;
SELECT count(*) FROM joinery_advise('SELECT * FROM plain');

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

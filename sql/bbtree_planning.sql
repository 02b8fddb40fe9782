-- Stepping through lists and over leading columns, what that costs, and what else a B-tree gives.
CREATE SCHEMA bbtree_planning;
SET search_path = bbtree_planning, public;
SET joinery.enabled = off;
SET jit = off;
\set ECHO none
\i sql/bbtree_helpers.psql
\set ECHO all
CREATE FUNCTION uses(query text, wanted text) RETURNS bool LANGUAGE sql
  RETURN EXISTS (SELECT FROM plan_of(query) line WHERE line ~ wanted);

-- A leading column with few values is stepped over, and the planner knows when that pays.
CREATE TABLE t AS SELECT i % 3 AS tenant, i AS a, i AS b, i AS c FROM generate_series(1, 30000) i;
CREATE INDEX t_few ON t USING bbtree (tenant, a);
CREATE INDEX t_many ON t USING bbtree (a, b, c);
VACUUM ANALYZE t;
BEGIN;
DROP INDEX t_many;
SELECT uses(query, 't_few'), pages_touched(query) < 20 AS few_pages, disagreement(query)
FROM unnest(ARRAY['SELECT tenant FROM t WHERE a = 15000',
                  'SELECT tenant FROM t WHERE tenant < 2 AND a BETWEEN 15000 AND 15020']) query;
ROLLBACK;
SELECT uses('SELECT * FROM t WHERE b = 15000', 'Seq Scan') AS too_many_to_step_over;

-- Three lists have 3,375,000 combinations, but no leaf is read twice.
SELECT format('SELECT a FROM t WHERE a = ANY (%1$L) AND b = ANY (%1$L) AND c = ANY (%1$L)', array_agg(i * 20)) AS lists
FROM generate_series(1, 150) i \gset
SELECT uses(:'lists', 't_many'), pages_touched(:'lists') < 60 AS few_pages, disagreement(:'lists');

-- The filters spare a list the leaves that hold none of its values.
CREATE TABLE evens AS SELECT generate_series(2, 40000, 2) AS k;
CREATE INDEX evens_k ON evens USING bbtree (k);
VACUUM ANALYZE evens;
SET enable_seqscan = off;
SELECT pages_touched(query) < 50 AS few_pages, disagreement(query), disagreement(query || ' ORDER BY k DESC', '{Index Scan}')
FROM (SELECT format('SELECT k FROM evens WHERE k = ANY (%L)', array_agg(i) || 20000) FROM generate_series(1, 40000, 202) i) q (query);
RESET enable_seqscan;

-- Parallel scans, in both directions, with steps, and begun again.
SET parallel_setup_cost = 0;
SET parallel_tuple_cost = 0;
SET min_parallel_index_scan_size = 0;
SET min_parallel_table_scan_size = 0;
SET enable_seqscan = off;
SET enable_bitmapscan = off;
SET enable_sort = off;
SET enable_material = off;
ALTER TABLE t SET (parallel_workers = 2);
SELECT uses(query, 'Parallel Index'), ARRAY(SELECT rows_of(query)) = scanned(query, 'Seq Scan') AS same
FROM unnest(ARRAY['SELECT a FROM t WHERE a > 100 AND c % 7 = 0 ORDER BY a',
                  'SELECT * FROM t WHERE a < 29000 AND c % 7 = 0 ORDER BY a DESC',
                  'SELECT count(*), sum(c) FROM t WHERE tenant IN (0, 2) AND a > 20000',
                  'SELECT count(*), sum(a) FROM t WHERE b > 10000 AND c < 25000',
                  'SELECT * FROM (SELECT sum(a) FROM t WHERE a > 9) s RIGHT JOIN (VALUES (1), (2)) v ON true']) query;
RESET ALL;
SET search_path = bbtree_planning, public;
SET jit = off;

-- Pattern classes serve LIKE under any deterministic collation.
CREATE TABLE words (t text COLLATE "en-x-icu", v varchar(9) COLLATE "en-x-icu", c char(6) COLLATE "en-x-icu", flag bool);
INSERT INTO words SELECT w, w, w, i % 500 = 0 FROM generate_series(1, 5000) i, translate(i::text, '01234', 'aAéB_') w;
CREATE INDEX ON words USING bbtree (t text_pattern_ops);
CREATE INDEX ON words USING bbtree (v varchar_pattern_ops DESC);
CREATE INDEX ON words USING bbtree (c bpchar_pattern_ops);
CREATE INDEX ON words USING bbtree (flag);
VACUUM ANALYZE words;
SELECT col, bool_and(uses(query, 'Index Cond')) AS searched, min(disagreement(query)) AS fault
FROM unnest('{t, v, c}'::text[]) col, unnest(ARRAY[$$LIKE 'Aé%'$$, $$LIKE 'Aé_a%'$$, $$~ '^éB'$$, $$= 'AaB'$$]) condition,
     format('SELECT %1$s FROM words WHERE %1$s %2$s', col, condition) query
GROUP BY col ORDER BY col;
SELECT uses(query, 'Index Cond'), disagreement(query) FROM format('SELECT flag FROM words WHERE flag') query;
CREATE COLLATION caseless (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
CREATE INDEX words_caseless ON words USING bbtree (t COLLATE caseless text_pattern_ops);

-- From PostgreSQL 18, the planner asks the index for values beyond its statistics.
ALTER TABLE evens SET (autovacuum_enabled = off);
INSERT INTO evens VALUES (400000000);
SELECT (estimate('SELECT * FROM evens WHERE k > 50000') > 100) = (current_setting('server_version_num')::int >= 180000) AS as_the_server_allows;

-- From PostgreSQL 17, pg_maintain may maintain.  Before that, the owner stands in for it here.
CREATE ROLE regress_bbtree_keeper;
GRANT USAGE ON SCHEMA bbtree_planning TO regress_bbtree_keeper;
DO $$ BEGIN
  EXECUTE CASE WHEN to_regrole('pg_maintain') IS NULL THEN 'ALTER TABLE evens OWNER' ELSE 'GRANT pg_maintain' END
    || ' TO regress_bbtree_keeper';
END $$;
SET ROLE regress_bbtree_keeper;
SELECT bbtree_maintain('evens_k');
RESET ROLE;

-- amvalidate() names the pairs of a family's types that cannot be compared.
CREATE OPERATOR FAMILY two_ops USING bbtree;
CREATE OPERATOR CLASS two4_ops FOR TYPE int4 USING bbtree FAMILY two_ops AS
  OPERATOR 1 <, OPERATOR 2 <=, OPERATOR 3 =, OPERATOR 4 >=, OPERATOR 5 >, FUNCTION 1 btint4cmp(int4, int4);
CREATE OPERATOR CLASS two8_ops FOR TYPE int8 USING bbtree FAMILY two_ops AS
  OPERATOR 1 <, OPERATOR 2 <=, OPERATOR 3 =, OPERATOR 4 >=, OPERATOR 5 >, FUNCTION 1 btint8cmp(int8, int8);
SELECT amvalidate(oid) FROM pg_opclass WHERE opcname = 'two4_ops';

SET client_min_messages = warning;
DROP SCHEMA bbtree_planning CASCADE;
DROP ROLE regress_bbtree_keeper;

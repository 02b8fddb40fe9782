-- Equalities by which stock cannot hash.
\set ECHO none
\i sql/spelling_helpers.psql
\set ECHO all
\pset format unaligned
\pset tuples_only on

-- NULL as a value.
SELECT force_only('progressive_join');
SET tests.node = 'Progressive Merge Join';
SELECT condition, in_all_joins(condition) FROM unnest(ARRAY[
  'a.x IS NOT DISTINCT FROM b.x',
  'a.x IS NOT DISTINCT FROM b.big AND b.key IS NOT DISTINCT FROM a.key',
  'a.x IS NOT DISTINCT FROM b.x AND a.y IS NOT DISTINCT FROM b.y',
  'a.n IS NOT DISTINCT FROM b.n', 'a.f IS NOT DISTINCT FROM b.r', 'a.keys IS NOT DISTINCT FROM b.keys',
  'a.s IS NOT DISTINCT FROM b.s COLLATE blind',
  'a.x = b.x OR (a.x IS NULL AND b.x IS NULL)', '(b.n IS NULL AND a.x IS NULL) OR a.x = b.n',
  'a.key IS NOT DISTINCT FROM b.key AND a.x BETWEEN b.x AND b.y']) condition;
SELECT condition, same('SELECT a.id, b.id FROM a JOIN b ON ' || condition) FROM unnest(ARRAY[
  'a.x IS DISTINCT FROM b.x', 'a.x = b.x OR (a.x IS NULL AND b.y IS NULL)', 'a.x = b.x OR a.x IS NULL']) condition;

-- The NULLs that an outer join adds match too.
SELECT same('SELECT a.id, c.id FROM (a LEFT JOIN b ON a.id = b.id - 60) JOIN a c ON b.x IS NOT DISTINCT FROM c.x');

-- Alternatives.
SELECT force_only('set_overlap_join');
SET tests.node = 'Set Overlap Join';
SELECT condition, in_all_joins(condition) FROM unnest(ARRAY[
  'a.x = b.x OR a.y = b.y', 'a.x IN (b.x, b.y, b.big)', 'b.s = a.s OR a.n = b.n OR a.f = b.r',
  '(a.x = b.x AND a.k = b.k) OR (a.y = b.y AND a.n < b.n)', 'a.s = b.s COLLATE blind OR a.x IS NOT DISTINCT FROM b.y',
  '(a.x = b.x OR a.y = b.y) AND a.key IS NOT DISTINCT FROM b.key']) condition;
SELECT rejected('a.x = b.x OR a.y = b.y');
SELECT condition, same('SELECT a.id, b.id FROM a JOIN b ON ' || condition) FROM unnest(ARRAY[
  'a.x = b.x OR a.y < b.y', 'a.x = b.x OR a.y = 1', 'a.k = b.k OR a.id / (a.k + 1) = b.id']) condition;

-- NOT IN.
SELECT force_only('bloom_join');
CREATE FUNCTION not_in(query text) RETURNS text LANGUAGE sql AS $$
  SELECT CASE WHEN EXISTS (SELECT FROM plan_of(query) line WHERE line ~ 'Anti') THEN 'anti join, ' ELSE 'subplan, ' END ||
         CASE WHEN ARRAY(SELECT * FROM rows_of(query) ORDER BY 1) = ARRAY(SELECT unnest(stock_rows_of(query)) ORDER BY 1)
              THEN (SELECT count(*) FROM rows_of(query)) || ' rows' ELSE 'DIFFERENT' END
$$;
SELECT condition, not_in('SELECT id FROM a WHERE ' || condition) FROM unnest(ARRAY[
  'x NOT IN (SELECT x FROM b)', 'x NOT IN (SELECT x FROM b WHERE x > 9)', 'x NOT IN (SELECT x FROM b WHERE id < 0)',
  'k = 1 AND x NOT IN (SELECT n FROM b WHERE n > 1) AND key NOT IN (SELECT DISTINCT s FROM b WHERE s > ''a'')',
  'x NOT IN (SELECT x FROM b WHERE x < 9 UNION SELECT y FROM b WHERE y > 30)',
  'x NOT IN (SELECT x FROM b WHERE x > 9 AND at < now() - interval ''1 day'')',
  '(x, y) NOT IN (SELECT x, y FROM b WHERE id < 140)', '(x, k, key) NOT IN (SELECT x, k, key FROM b)',
  '(x, y) NOT IN (SELECT x, y FROM b WHERE id < 0)']) condition;
SELECT not_in('WITH c AS (SELECT x, k FROM b WHERE x > 9) SELECT * FROM (SELECT id FROM a WHERE x NOT IN (SELECT x FROM c)) s');
SELECT not_in('WITH not_in AS (SELECT x, k FROM b WHERE x > 9) SELECT id FROM a WHERE (x, k) NOT IN (TABLE not_in)');
SELECT not_in('SELECT a.id, b.id FROM a LEFT JOIN b ON a.x = b.x WHERE b.y NOT IN (SELECT y FROM a WHERE y > 20)');

-- It stays a subplan where that could be noticed.
SELECT condition, not_in('SELECT id FROM a WHERE ' || condition) FROM unnest(ARRAY[
  'x NOT IN (SELECT id FROM b ORDER BY id LIMIT 5)', 'x NOT IN (SELECT id FROM b WHERE random() < 2)',
  'x NOT IN (SELECT 1000 / id FROM b)', 'x NOT IN (SELECT id FROM b WHERE b.k = a.k)',
  'k > 0 AND 9 / k NOT IN (SELECT id FROM b)', 'k = 1 OR x NOT IN (SELECT id FROM b)',
  'k NOT IN (SELECT k FROM b WHERE k = 0) AND 9 / k + 9 / k > 9']) condition;
SELECT not_in('SELECT a.id FROM a JOIN b ON a.x = b.x AND b.id / a.k > 0 WHERE a.k NOT IN (SELECT k FROM b WHERE k = 0)');
SELECT not_in('SELECT * FROM (SELECT 121 AS x) s WHERE x NOT IN (SELECT id FROM b ORDER BY id DESC LIMIT 5)');
SELECT query, not_in(format(query, 'k NOT IN (SELECT k FROM b WHERE k = 0)')) FROM unnest(ARRAY[
  'SELECT q FROM (SELECT 9 / k AS q, k FROM a UNION ALL SELECT 9 / k, k FROM b) s WHERE %s',
  'SELECT q FROM (SELECT 9 / k AS q FROM a WHERE %s) s GROUP BY ROLLUP (q)',
  'SELECT id, q FROM a, generate_series(1, 2 / k) q WHERE %s',
  'SELECT id, q FROM a, LATERAL (SELECT (SELECT 9 / a.k) AS q FROM b LIMIT 1) s WHERE %s',
  'SELECT id, q FROM a, LATERAL (WITH c AS MATERIALIZED (SELECT 9 / a.k AS q) TABLE c) s WHERE %s',
  'SELECT id, q FROM a, LATERAL (SELECT 9 / a.k AS q FROM b LIMIT 1) s WHERE %s']) query;

-- These are computed for the same rows in either plan.
SELECT query, not_in(format(query, 'k NOT IN (SELECT k FROM b WHERE k = 0)')) FROM unnest(ARRAY[
  'SELECT 9 / k FROM a WHERE %s', 'SELECT k FROM generate_series(0, 5) k WHERE %s',
  'SELECT * FROM (SELECT k, sum(9 / id) FROM a GROUP BY k) s WHERE %s']) query;
BEGIN;
DECLARE absent CURSOR FOR SELECT id FROM a WHERE id NOT IN (SELECT id FROM b);
FETCH absent;
DELETE FROM a WHERE CURRENT OF absent RETURNING id;
ROLLBACK;
SELECT count(*) FROM plan_of('DELETE FROM a WHERE x NOT IN (SELECT x FROM b)') line WHERE line ~ 'Anti';

-- Unaided, it is an anti join only if stock cannot hash the subquery.
SELECT force_only(NULL);
CREATE TABLE many AS SELECT i AS id, i * 2 AS x FROM generate_series(1, 9000) i;
ANALYZE many;
SELECT not_in('SELECT id FROM a WHERE x NOT IN (SELECT x FROM many)');
SET work_mem = '64kB';
SELECT not_in('SELECT id FROM a WHERE x NOT IN (SELECT x FROM many)');
SELECT not_in('SELECT id FROM a WHERE (k, x) NOT IN (SELECT id, x FROM many)');
SELECT not_in('SELECT k FROM a WHERE 9 / id < 5 AND x NOT IN (SELECT x FROM many) GROUP BY k HAVING count(*) > 1');
SELECT count(*) FROM many WHERE id NOT IN (SELECT x FROM many);

SET client_min_messages = warning;
DROP SCHEMA spelling, addons CASCADE;

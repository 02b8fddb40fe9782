-- BF Merge Joins that take several walks: full joins, and joins of partitioned tables.
CREATE SCHEMA bf_passes;
SET search_path = bf_passes, public;
SET max_parallel_workers_per_gather = 0;
SET tests.node = 'BF Merge Join';

-- Key 7 spans leaves on both sides.
CREATE TABLE a WITH (autovacuum_enabled = off) AS
  SELECT CASE WHEN i <= 20 THEN 7 WHEN i % 500 > 0 THEN i END AS k, i AS v FROM generate_series(1, 3000) i;
CREATE TABLE b WITH (autovacuum_enabled = off) AS
  SELECT i AS v, CASE WHEN i > 3100 THEN 7 WHEN i % 700 > 0 THEN i + 50 END::bigint AS k FROM generate_series(1, 4500) i;
CREATE INDEX ON a USING bbtree (k) WITH (fillfactor = 10);
CREATE INDEX ON b USING bbtree (k NULLS FIRST) WITH (fillfactor = 10);
VACUUM (ANALYZE) a, b;
SELECT force_only('bf_merge_join');

-- Where only the differences are wanted, no row that has a partner is fetched.
\set differences 'SELECT a.v, b.v FROM a FULL JOIN b ON a.k = b.k WHERE a.k IS NULL OR b.k IS NULL'
SELECT plan_of(:'differences');
SELECT same(:'differences'), figure(:'differences', 'Heap Fetches') AS fetched;

DELETE FROM a WHERE v % 90 = 0;
UPDATE b SET k = k + 1 WHERE v % 110 = 0;
SET work_mem = '64kB';
SELECT same(q) FROM unnest(ARRAY[:'differences',
  'SELECT * FROM a FULL JOIN b USING (k)',
  'SELECT * FROM a FULL JOIN b USING (k) WHERE a.v IS DISTINCT FROM b.v + 50',
  'SELECT * FROM a FULL JOIN b USING (k) WHERE b.k IS NULL OR a.v < 3',
  'SELECT * FROM a FULL JOIN b ON a.k = b.k AND b.v > a.v * 1000',
  'SELECT * FROM a FULL JOIN b ON a.k = b.k AND b.v % 2 = 0 WHERE a.k IS NULL OR b.k IS NULL',
  'SELECT * FROM (SELECT *, 1 AS one FROM a WHERE k > 900) a FULL JOIN (SELECT * FROM b WHERE k < 2000) b USING (k)',
  'SELECT count(*) FROM a FULL JOIN a other USING (k)',
  'SELECT n, (SELECT sum(s.v) FROM (SELECT b.v FROM a FULL JOIN b ON a.k = b.k AND a.v > n WHERE a.k IS NULL) s)
   FROM generate_series(10, 2010, 1000) n',
  'SELECT n, EXISTS (SELECT FROM a FULL JOIN b USING (k) WHERE coalesce(b.v, a.v) = n AND (a.k IS NULL OR b.k IS NULL))
   FROM unnest(ARRAY[3099, 30, 1000, 3098]) n']) q;
RESET work_mem;

-- Copies of a and b, with the columns of one partition in another order.
CREATE PROCEDURE divide(name text, source text, method text, VARIADIC bounds text[]) LANGUAGE plpgsql AS $$
BEGIN
  EXECUTE format('CREATE TABLE %s (k int, v int) PARTITION BY %s', name, method);
  FOR i IN 1..cardinality(bounds) LOOP
    EXECUTE format('CREATE TABLE %s%s (%s) WITH (autovacuum_enabled = off)', name, i,
                   CASE i WHEN 2 THEN 'v int, k int' ELSE 'k int, v int' END);
    EXECUTE format('ALTER TABLE %1$s ATTACH PARTITION %1$s%2$s %3$s', name, i,
                   coalesce('FOR VALUES ' || bounds[i], 'DEFAULT'));
  END LOOP;
  EXECUTE format('INSERT INTO %s SELECT k, v FROM %s WHERE v < 3150', name, source);
  EXECUTE format('CREATE INDEX ON %s USING bbtree (k)', name);
  EXECUTE format('ANALYZE %s', name);
END $$;
CALL divide('ra', 'a', 'RANGE (k)', 'FROM (0) TO (1000)', 'FROM (1000) TO (2000)', NULL);
CALL divide('rb', 'b', 'RANGE (k)', 'FROM (0) TO (1000)', 'FROM (1000) TO (2000)', NULL);
CALL divide('shifted', 'b', 'RANGE (k)', 'FROM (0) TO (1000)', 'FROM (1000) TO (2001)', NULL);
CALL divide('ha', 'a', 'HASH (k)', 'WITH (MODULUS 2, REMAINDER 0)', 'WITH (MODULUS 2, REMAINDER 1)');
CALL divide('hb', 'b', 'HASH (k)', 'WITH (MODULUS 2, REMAINDER 0)', 'WITH (MODULUS 2, REMAINDER 1)');
CALL divide('va', 'a', 'RANGE (v)', 'FROM (0) TO (10)', NULL);
CALL divide('vb', 'b', 'RANGE (v)', 'FROM (0) TO (10)', NULL);
CREATE TABLE nested (k int, v int) PARTITION BY RANGE (k);
CREATE TABLE nested1 PARTITION OF nested FOR VALUES FROM (0) TO (1000) PARTITION BY HASH (v);
CREATE TABLE nested1a PARTITION OF nested1 FOR VALUES WITH (MODULUS 2, REMAINDER 0);
CREATE TABLE nested1b PARTITION OF nested1 FOR VALUES WITH (MODULUS 2, REMAINDER 1);
CREATE TABLE nested2 PARTITION OF nested FOR VALUES FROM (1000) TO (2000);
CREATE TABLE nested3 PARTITION OF nested DEFAULT;
INSERT INTO nested TABLE ra;
CREATE INDEX ON nested USING bbtree (k);
VACUUM (ANALYZE) ra, hb, nested;

SELECT plan_of('SELECT * FROM ra LEFT JOIN rb USING (k) WHERE ra.k >= 1500');

-- The passes that each join takes.  None means that one side is sorted, or that the join is stock's.
CREATE FUNCTION passes(query text) RETURNS text LANGUAGE sql AS $$
  SELECT CASE WHEN same(query) LIKE 'DIFFERENT%' THEN same(query) ELSE shown(query, 'Passes') END
$$;
SELECT x, y,
       passes(format('SELECT x, y FROM %s x JOIN %s y USING (k)', x, y)) AS inner,
       passes(format('SELECT * FROM %s x LEFT JOIN %s y USING (k)', x, y)) AS left,
       passes(format('SELECT x.tableoid::regclass, v FROM %s x WHERE EXISTS (SELECT FROM %s y WHERE y.k = x.k)', x, y)) AS semi,
       passes(format('SELECT k FROM %s x WHERE NOT EXISTS (SELECT FROM %s y WHERE y.k = x.k AND y.v > x.v - 60)', x, y)) AS anti,
       passes(format('SELECT * FROM %s x FULL JOIN %s y USING (k)', x, y)) AS full
FROM (VALUES ('ra', 'rb'), ('ha', 'hb'), ('ra', 'shifted'), ('ra', 'hb'), ('va', 'vb'), ('va', 'a'), ('a', 'va'),
             ('nested', 'rb'), ('rb', 'nested')) AS pair (x, y);

-- Partitions that are pruned on one side or both; one that is left keeps its order.
SELECT same(q), shown(q, 'Passes') AS passes FROM unnest(ARRAY[
  'SELECT * FROM ra JOIN rb USING (k) WHERE ra.k < 1500 AND rb.k >= 1000',
  'SELECT * FROM ra LEFT JOIN rb ON ra.k = rb.k AND rb.k >= 2000',
  'SELECT * FROM (SELECT * FROM ra WHERE k < 1500) ra FULL JOIN (SELECT * FROM rb WHERE k > 1200) rb USING (k)',
  'SELECT * FROM ra JOIN rb USING (k) WHERE ra.v > (SELECT 2500)',
  'SELECT n, (SELECT sum(k) FROM ha JOIN hb USING (k) WHERE ha.v < n) FROM generate_series(0, 2000, 1000) n']) q;
SELECT same_order('SELECT k FROM ra JOIN rb USING (k) WHERE k BETWEEN 1100 AND 1200 ORDER BY k');
SELECT same_order('SELECT k FROM ha JOIN hb USING (k) ORDER BY k');

-- Partitions that may be pruned while the query runs are left to stock's scans.
SELECT same(q), shown(q, 'Passes') AS passes
FROM unnest(ARRAY['SELECT * FROM ra JOIN a USING (k) WHERE ra.k > (SELECT 2500)']) q;

-- Writes find their rows' partitions.
BEGIN;
SELECT plan_of('UPDATE ra SET v = -ra.v FROM rb WHERE ra.k = rb.k AND rb.v % 100 = 0');
UPDATE ra SET v = -ra.v FROM rb WHERE ra.k = rb.k AND rb.v % 100 = 0;
SELECT stock_rows_of('SELECT k, v FROM ra WHERE v < 0 ORDER BY 1, 2') =
       stock_rows_of('SELECT k, -v FROM a WHERE k IN (SELECT k FROM rb WHERE v % 100 = 0) ORDER BY 1, 2') AS updated;
ROLLBACK;

-- With the server's own partition-wise join, each pair has a node.
SET enable_partitionwise_join = on;
SELECT same('SELECT * FROM ra LEFT JOIN rb USING (k) WHERE ra.k >= 1500');
SELECT same('SELECT * FROM nested FULL JOIN rb USING (k)');
SELECT same('SELECT * FROM ra JOIN rb USING (k) JOIN b USING (k) WHERE k > 7');
RESET enable_partitionwise_join;

-- Each partition needs an index of its own, whatever its name or parent.
DROP INDEX hb_k_idx;
CREATE INDEX ON hb1 USING bbtree (k);
CREATE INDEX ON hb2 USING bbtree (v);
SELECT passes('SELECT * FROM ha JOIN hb USING (k)');
CREATE INDEX ON hb2 USING bbtree (k, v);
SELECT passes('SELECT * FROM ha JOIN hb USING (k)');

SET client_min_messages = warning;
DROP SCHEMA bf_passes CASCADE;

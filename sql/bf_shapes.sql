-- BF Merge Join with hot keys, in parallel, under row security, and its estimates.
CREATE SCHEMA bf_shapes;
SET search_path = bf_shapes, public;
SET max_parallel_workers_per_gather = 0;

SET tests.node = 'BF Merge Join';

-- Keys 100 and 101 span many leaves on both sides.  The largest integer is no NULL.
CREATE TABLE a WITH (autovacuum_enabled = off) AS
  SELECT CASE WHEN i <= 150 THEN 100 + i % 2 ELSE i * 3 END::bigint AS k, i AS v FROM generate_series(1, 9000) i
  UNION ALL VALUES (9223372036854775807, 0), (NULL, 0), (-9223372036854775808, 0);
CREATE TABLE b WITH (autovacuum_enabled = off) AS
  SELECT CASE WHEN i <= 3000 THEN 100 + i % 2 ELSE i * 5 END::bigint AS k, i AS v FROM generate_series(1, 9000) i
  UNION ALL VALUES (9223372036854775807, 0), (NULL, 0), (-9223372036854775808, 0);
CREATE TABLE plain AS TABLE b;
CREATE INDEX ON a USING bbtree (k) WITH (fillfactor = 10);
CREATE INDEX ON b USING bbtree (k) WITH (fillfactor = 10);
VACUUM (ANALYZE) a, b, plain;
SELECT force_only('bf_merge_join');

CREATE TABLE queries (id serial, q text);
INSERT INTO queries (q) SELECT format(shape, inner_table) FROM unnest('{b, plain}'::text[]) inner_table, unnest(ARRAY[
  'SELECT count(*), sum(a.v * b.v) FROM a JOIN %s b USING (k)',
  'SELECT count(*), sum(a.v * b.v) FROM a LEFT JOIN %s b ON a.k = b.k AND b.v %% 50 = a.v',
  'SELECT * FROM a WHERE EXISTS (SELECT FROM %s b WHERE b.k = a.k AND b.v > a.v + 2900)',
  'SELECT * FROM a WHERE NOT EXISTS (SELECT FROM %s b WHERE b.k = a.k)']) shape;
SET work_mem = '64kB';
SELECT id, same(q) FROM queries ORDER BY id;
RESET work_mem;

-- An anti join looks at one partner of a hot key, not at all of them.
SELECT figure('SELECT k FROM a WHERE k < 200 AND NOT EXISTS (SELECT FROM b WHERE b.k = a.k)', 'Leaves Read') < 25
  AS few_read;

-- The processes divide the keys, also when no worker is to be had.
SET max_parallel_workers_per_gather = 2;
SET parallel_setup_cost = 0;
SET parallel_tuple_cost = 0;
SET min_parallel_table_scan_size = 0;
SELECT plan_of('SELECT count(*) FROM a LEFT JOIN b USING (k)');
SELECT id, same(q) FROM queries WHERE id IN (1, 3, 5, 7) ORDER BY id;
SELECT same('SELECT * FROM plain LEFT JOIN a USING (k) WHERE plain.k > 200');
SELECT same_order_as_stock('SELECT k FROM a LEFT JOIN b USING (k) WHERE k > 200 ORDER BY k', 'BF Merge Join');
SET max_parallel_workers = 0;
SELECT same('SELECT * FROM a LEFT JOIN b ON a.k = b.k AND b.k > 200');
RESET max_parallel_workers;
SET max_parallel_workers_per_gather = 0;

-- Row security: no function that could leak sees a hidden row, and EXPLAIN counts none.
CREATE ROLE regress_bf_reader;
GRANT USAGE ON SCHEMA bf_shapes TO regress_bf_reader;
CREATE TABLE secret AS SELECT i AS k, i::numeric AS n, i % 2 = 0 AS public FROM generate_series(15000, 15030) i;
CREATE INDEX ON secret USING bbtree (k);
CREATE INDEX ON secret USING bbtree (n);
ALTER TABLE secret ENABLE ROW LEVEL SECURITY;
CREATE POLICY evens ON secret USING (public);
GRANT SELECT ON secret, b TO regress_bf_reader;
CREATE FUNCTION leak(k int) RETURNS bool STABLE COST 0.001 LANGUAGE plpgsql AS $$
BEGIN
  ASSERT k % 2 = 0, 'a hidden row was seen';
  RETURN true;
END $$;
SET ROLE regress_bf_reader;
SELECT same(q), node_property(q, 'BF Merge Join', 'Outer Index') AS outer_index, figure(q, 'Leaves Read') AS counted
FROM unnest(ARRAY['SELECT * FROM secret LEFT JOIN b USING (k) WHERE leak(secret.k)']) q;
SELECT same('SELECT * FROM secret s JOIN secret t USING (n)');
RESET ROLE;
SELECT same('SELECT * FROM secret s JOIN secret t USING (n)');

-- Indexes under one collation serve a join under another, if both compare by bytes for equality.
CREATE COLLATION caseless (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
CREATE TABLE words AS SELECT (CASE WHEN i % 2 = 0 THEN 'w' ELSE 'W' END || i / 2) COLLATE "en-x-icu" AS w
  FROM generate_series(0, 1999) i;
CREATE INDEX ON words USING bbtree (w COLLATE "C");
SELECT same('SELECT * FROM words x JOIN words y USING (w)');
SELECT same('SELECT * FROM words x JOIN words y ON x.w = y.w COLLATE caseless');

-- Strings that nearly all match are taken in step, until a part of them does not.  Some are compressed.
CREATE TABLE texts AS
  SELECT (md5((i / 2)::text) || repeat('x', (ARRAY[0, 150, 3000])[1 + pick(i / 2, 0, 90) / 44])) COLLATE "en-x-icu" AS s, i
  FROM generate_series(1, 6000) i;
CREATE TABLE copies AS SELECT * FROM texts WHERE i % 200 > 1 AND NOT (s LIKE '7%' AND i % 8 > 1);
CREATE TABLE loose AS TABLE copies;
CREATE INDEX ON texts USING bbtree (s);
CREATE INDEX ON copies USING bbtree (s);
VACUUM (ANALYZE) texts, copies, loose;
SELECT same(format(q, t)) FROM unnest('{copies, loose}'::text[]) t, unnest(ARRAY[
  'SELECT a.i, b.i FROM texts a JOIN %s b USING (s)',
  'SELECT a.i, b.i FROM %s b LEFT JOIN texts a USING (s)',
  'SELECT i FROM texts a WHERE NOT EXISTS (SELECT FROM %s b WHERE b.s = a.s)']) q;

-- Rows of one stored key share what is read from the index, but not whether they are visible or have matched.
CREATE TEMP TABLE children AS SELECT md5((i % 9)::text) AS s, i FROM generate_series(1, 2700) i;
CREATE TEMP TABLE parents AS SELECT md5(i::text) AS s, i FROM generate_series(3, 12) i;
CREATE INDEX ON children USING bbtree (s);
CREATE INDEX ON parents USING bbtree (s);
VACUUM (ANALYZE) children, parents;
DELETE FROM children WHERE i % 500 = 3;
SELECT same(q) FROM unnest(ARRAY[
  'SELECT c.s, p.i FROM children c LEFT JOIN parents p ON c.s = p.s AND p.i > 4 WHERE c.s < ''e''',
  'SELECT c.s, p.i FROM parents p LEFT JOIN children c ON c.s = p.s AND c.s < ''e''',
  'SELECT s FROM children c WHERE EXISTS (SELECT FROM parents p WHERE p.s = c.s AND p.i < length(c.s) - 26)',
  'SELECT c.s, p.i FROM children c FULL JOIN parents p USING (s)']) q;

-- Filters above the first level skip whole subtrees.
CREATE TABLE odd AS SELECT i * 2 + 1 AS k FROM generate_series(1, 60000) i;
CREATE TABLE even AS SELECT i * 2 + (i % 25000 = 0)::int AS k FROM generate_series(1, 60000) i;
CREATE INDEX ON odd USING bbtree (k) WITH (fillfactor = 10, filter_levels = 2);
CREATE INDEX ON even USING bbtree (k) WITH (fillfactor = 10, filter_levels = 2);
VACUUM (ANALYZE) odd, even;
SELECT same(q), figure(q, 'Leaves Read') <= 16 AS few_read, figure(q, 'Leaves Skipped by Filters') > 1500 AS skipped
FROM unnest(ARRAY['SELECT * FROM odd JOIN even USING (k)']) q;

-- The measured overlap corrects the row estimate, whichever join is chosen, and decides the choice.
SELECT force_only(NULL);
SELECT estimate('SELECT * FROM odd JOIN even USING (k)') < 600 AS few_match,
       estimate('SELECT * FROM odd WHERE NOT EXISTS (SELECT FROM even WHERE even.k = odd.k)') > 59000 AS most_lack,
       estimate('SELECT * FROM odd JOIN odd o2 USING (k)') = 60000 AS all_match;
UPDATE even SET k = k + 1 WHERE k % 20 = 0;
VACUUM (ANALYZE) even;
SELECT estimate('SELECT * FROM odd JOIN even USING (k)') BETWEEN 4000 AND 9000 AS a_tenth_match;

SET client_min_messages = warning;
DROP SCHEMA bf_shapes CASCADE;
DROP ROLE regress_bf_reader;

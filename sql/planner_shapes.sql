-- Every node under every query shape that the shared plumbing must get right.
CREATE SCHEMA shapes;
SET search_path = shapes, public;
SET jit = off;

CREATE TABLE a (id int, k int, v int, note text, s int[]);
CREATE TABLE b (LIKE a);
CREATE TABLE c (LIKE a);
INSERT INTO a SELECT i, nullif(i * 7 % 150, 14), nullif(i % 11, 3), nullif(left(md5(i::text), i % 9), ''),
  ARRAY[i * 7 % 150, 1000 + i % 290] FROM generate_series(1, 300) i;
INSERT INTO b SELECT i, nullif(60 + i * 3 % 170, 66), nullif(i % 13, 5), nullif(left(md5(i::text), i % 7), ''),
  ARRAY[60 + i * 3 % 170, 1200 + i] FROM generate_series(1, 200) i;
INSERT INTO c SELECT i, 50 + i * 2, i % 5, 'c' || i, ARRAY[50 + i * 2] FROM generate_series(1, 40) i;
CREATE INDEX ON a USING bbtree (k);
CREATE INDEX ON b USING bbtree (k);
CREATE INDEX ON c USING bbtree (k);
VACUUM ANALYZE a, b, c;

-- A condition on which each node runs.  In a query, {x,y} stands for it, over tables x and y.
CREATE TABLE nodes (setting text, name text, condition text);
INSERT INTO nodes VALUES
  ('bf_merge_join', 'BF Merge Join', '\1.k = \2.k'),
  ('progressive_join', 'Progressive Merge Join', '\1.k = \2.k'),
  ('progressive_join', 'Progressive Merge Join', '\1.k BETWEEN \2.k - 1 AND \2.k + 1'),
  ('set_overlap_join', 'Set Overlap Join', '\1.s && \2.s'),
  ('heap_filter_join', 'Heap-Filter Merge Join', '\1.k = \2.k'),
  ('bloom_join', 'Bloom Join', '\1.k = \2.k');

CREATE FUNCTION spelled_for(node nodes, query text) RETURNS text LANGUAGE sql AS $$
  SELECT regexp_replace(query, '\{(\w+),(\w+)\}', '(' || node.condition || ')', 'g')
$$;

CREATE FUNCTION each_node(query text, in_order bool DEFAULT false) RETURNS SETOF text
LANGUAGE plpgsql AS $$
DECLARE
  node nodes;
BEGIN
  FOR node IN SELECT * FROM nodes LOOP
    PERFORM force_only(node.setting);
    RETURN NEXT node.setting || ': ' || compare_with_stock(spelled_for(node, query), node.name, in_order);
  END LOOP;
  PERFORM force_only(NULL);
END $$;
\pset format unaligned
\pset tuples_only on

-- ON and WHERE differ in outer joins.
SELECT each_node('SELECT a.id, b.id FROM a LEFT JOIN b ON {a,b} AND a.v < b.v');
SELECT each_node('SELECT a.id, b.id FROM a LEFT JOIN b ON {a,b} AND a.v > 5');
SELECT each_node('SELECT a.id, b.id FROM a LEFT JOIN b ON {a,b} WHERE coalesce(b.v, 7) > a.v');
SELECT each_node('SELECT a.id, b.id FROM a RIGHT JOIN b ON {a,b} AND a.v <> b.v WHERE a.note IS NULL');
SELECT each_node('SELECT a.id FROM a WHERE NOT EXISTS (SELECT FROM b WHERE {a,b} AND a.v < b.v)');
SELECT each_node('SELECT a.id FROM a WHERE EXISTS (SELECT FROM b WHERE {a,b} AND a.v < b.v)');

-- Conditions that mention no table.  Whether a node may run depends on the major; the rows do not.
SET joinery.force = on;
SELECT count(*), count(b.id) FROM a LEFT JOIN b ON a.k = b.k AND current_setting('jit') = 'on';
SELECT count(*) FROM a JOIN b ON a.k = b.k WHERE current_setting('jit') = 'on';
SELECT count(*) FROM a JOIN b ON a.k = b.k WHERE current_setting('jit') = 'off';
SELECT count(*), count(j.id) FROM c
  LEFT JOIN (SELECT a.id FROM a JOIN b ON a.k = b.k AND current_setting('jit') = 'on') j USING (id);
RESET joinery.force;

-- Target lists: no column, whole rows, system columns, expressions and set-returning functions.
SELECT each_node('SELECT count(*) FROM a JOIN b ON {a,b}');
SELECT each_node('SELECT a, b, b.id, b.id FROM a LEFT JOIN b ON {a,b}');
SELECT each_node('SELECT a.ctid, b.ctid, b.tableoid::regclass, a.xmin = b.xmin FROM a LEFT JOIN b ON {a,b}');
SELECT each_node('SELECT a.note || b.note, coalesce(b.k, -1) + 1, unnest(a.s) FROM a LEFT JOIN b ON {a,b}');

-- A key expression of the nullable side, which that side's Sort may compute, is computed again above.
SELECT each_node('SELECT a.id, coalesce(b.v, 1) FROM a LEFT JOIN b
  ON a.k = coalesce(b.v, 1) AND a.s @> b.s[0:0] WHERE coalesce(b.v, 1) > 0');

-- EXPLAIN cannot name the fields of an anonymous record that has passed through a custom path.
SET joinery.force = on;
SELECT count(*) > 0 AND NOT bool_or(line LIKE '%Custom Scan%' AND line NOT LIKE '%Bloom%') FROM plan_of('
  WITH r AS MATERIALIZED (SELECT ROW(k, v) AS pair, k FROM a)
  SELECT FROM r JOIN b ON r.k = b.k AND (r.pair).f2 < b.v') line;
RESET joinery.force;
SELECT each_node('SELECT r, b.id FROM (SELECT k, v, s FROM a OFFSET 0) r JOIN b ON {r,b}');

-- Placeholders, computed below the join and in it, and columns nulled by several joins.
SELECT each_node('SELECT a.id, b.one, b.w FROM a
  LEFT JOIN (SELECT *, 1 AS one, coalesce(v, 0) AS w FROM b) b ON {a,b} AND b.w <> a.v');
SELECT each_node('SELECT c.id, j.* FROM c LEFT JOIN
  (SELECT a.id, coalesce(a.v, 0) + coalesce(b.v, 0) AS total FROM a LEFT JOIN b ON {a,b}) j USING (id)');
SELECT each_node('SELECT a.id, b.id, c.id FROM a LEFT JOIN b ON {a,b} LEFT JOIN c ON {b,c}
  WHERE c.v IS NULL OR b.v > c.v');
SELECT each_node('SELECT a.id, b.id, c.id FROM a LEFT JOIN (b LEFT JOIN c ON {b,c}) ON {a,b}');

-- Many tables, subqueries in conditions, InitPlans and CTEs.
SELECT each_node('SELECT a.id, b.id, c.id, d.id FROM a JOIN b ON {a,b} JOIN c ON {b,c} JOIN a d ON {c,d}');
SELECT each_node('SELECT a.id, b.id FROM a JOIN b ON {a,b}
  AND a.v < (SELECT count(*) FROM c WHERE c.v = b.v % 7) AND b.id > (SELECT max(id) FROM c)');
SELECT each_node('WITH j AS MATERIALIZED (SELECT a.id x, b.id y FROM a JOIN b ON {a,b})
  SELECT count(*), (SELECT sum(x * y) FROM j) FROM j');
SELECT each_node('SELECT a.id, b.id FROM a JOIN b ON {a,b} WHERE a.v NOT IN (SELECT v FROM c)');

-- Rescans, with a changed parameter in either input, in the condition, or in none of them.
SELECT each_node('SELECT i, (SELECT sum(a.id * b.id) FROM a JOIN b ON {a,b} WHERE a.v = i) FROM generate_series(0, 4) i');
SELECT each_node('SELECT i, (SELECT sum(a.id + coalesce(b.id, 0)) FROM a LEFT JOIN b ON {a,b} AND b.v = i)
  FROM generate_series(0, 4) i');
SELECT each_node('SELECT i, (SELECT sum(a.id * b.id) FROM a JOIN b ON {a,b} AND a.v + b.v = i) FROM generate_series(0, 4) i');
SELECT each_node('SELECT i, (SELECT count(*) + count(a.id) * i FROM a RIGHT JOIN b ON {a,b}) FROM generate_series(0, 4) i');
SELECT each_node('SELECT c.id, j.* FROM c, LATERAL
  (SELECT count(*) FROM (SELECT FROM a JOIN b ON {a,b} WHERE a.v > c.v LIMIT c.id * 9) s) j');
SELECT each_node('WITH RECURSIVE walk(depth, k, s) AS (SELECT 0, k, s FROM c UNION
  SELECT depth + 1, a.k + 1, ARRAY[a.k + 1] FROM walk JOIN a ON {walk,a} WHERE depth < 3) SELECT * FROM walk');

-- A lateral reference between the inputs, or from both to a third.
SELECT each_node('SELECT a.id, e, b.id FROM a, LATERAL unnest(a.s) e, b WHERE {a,b} AND e > b.id * 5');
SELECT each_node('SELECT c.id, j.* FROM c LEFT JOIN LATERAL
  (SELECT a.id, c.v + b.v AS total FROM a JOIN b ON {a,b}) j ON j.id = c.id + 9 JOIN a ON {c,a}');

-- A claimed order is true.
SELECT each_node('SELECT a.k FROM a JOIN b ON {a,b} ORDER BY a.k', true);
SELECT each_node('SELECT b.k FROM a LEFT JOIN b ON {a,b} ORDER BY b.k', true);
SELECT each_node('SELECT a.k FROM a LEFT JOIN b ON {a,b} ORDER BY a.k NULLS FIRST', true);
SELECT each_node('SELECT a.k FROM a RIGHT JOIN b ON {a,b} ORDER BY a.k DESC LIMIT 90', true);
SELECT each_node('SELECT a.k, count(*) FROM a LEFT JOIN b ON {a,b} GROUP BY a.k');

-- An expression is not evaluated on a row that the scan has rejected.
SELECT each_node('SELECT a.id, b.id FROM a JOIN b ON {a,b} AND 100 / a.v > b.v WHERE a.v <> 0');
SELECT each_node('SELECT a.id, b.id FROM (SELECT id, k + 0 * (1 / v) AS k, s || 1 / v AS s FROM a WHERE v <> 0) a
  JOIN b ON {a,b}');

-- Inputs that are not plain tables.
CREATE TABLE a_child () INHERITS (a);
INSERT INTO a_child SELECT id + 1000, k + 1, v, note, s FROM c;
SELECT each_node('SELECT a.id, b.id FROM a JOIN b ON {a,b}');
DROP TABLE a_child;
ANALYZE a;
SELECT each_node('SELECT a.id, b.id FROM a TABLESAMPLE BERNOULLI (50) REPEATABLE (1) JOIN b ON {a,b}');
CREATE ACCESS METHOD other_heap TYPE TABLE HANDLER heap_tableam_handler;
CREATE TABLE elsewhere USING other_heap AS SELECT * FROM a;
SELECT each_node('SELECT a.id, b.id FROM elsewhere a JOIN b ON {a,b}');
DROP TABLE elsewhere;
DROP ACCESS METHOD other_heap;

-- An operator family that has operators for a type, but no function to sort it by.
SET client_min_messages = warning;
CREATE TYPE alias;
CREATE FUNCTION alias_in(cstring) RETURNS alias STRICT IMMUTABLE LANGUAGE internal AS 'int4in';
CREATE FUNCTION alias_out(alias) RETURNS cstring STRICT IMMUTABLE LANGUAGE internal AS 'int4out';
CREATE TYPE alias (INPUT = alias_in, OUTPUT = alias_out, LIKE = int4);
CREATE FUNCTION alias_eq(alias, alias) RETURNS bool STRICT IMMUTABLE LANGUAGE internal AS 'int4eq';
CREATE OPERATOR = (FUNCTION = alias_eq, LEFTARG = alias, RIGHTARG = alias, COMMUTATOR = =, MERGES);
CREATE OPERATOR FAMILY partial USING btree;
ALTER OPERATOR FAMILY partial USING btree ADD OPERATOR 3 = (alias, alias);
RESET client_min_messages;
CREATE TABLE aliased AS SELECT v::text::alias AS k FROM c;
SET joinery.force = on;
SET enable_mergejoin = off;
SELECT count(*) FROM aliased x JOIN aliased y ON x.k = y.k;
RESET enable_mergejoin;
RESET joinery.force;

-- Rows with dropped, added, compressed and out-of-line columns, and more than 24 of them.
CREATE TABLE odd (gone text, tiny "char", half int2, note text, id int, span interval, k int, s int[]);
INSERT INTO odd SELECT note, 'x', v, CASE id % 4 WHEN 0 THEN repeat(note, 9000) WHEN 1 THEN
  (SELECT string_agg(md5((i + id)::text), '') FROM generate_series(1, 300) i) ELSE note END,
  id, v * interval '1 day', k, s FROM a WHERE id <= 80;
ALTER TABLE odd DROP gone, ADD added text DEFAULT 'later', ADD missing int;
INSERT INTO odd (id, k, s, added, missing) SELECT id, k, s, note, v FROM c;
CREATE INDEX ON odd USING bbtree (k);
SELECT each_node('SELECT a.*, b.id FROM odd a LEFT JOIN b ON {a,b}');
SELECT format('CREATE TABLE wide AS SELECT k, s, %s FROM a', string_agg(format('nullif(v, %s) AS c%s', i % 11, i), ', '))
FROM generate_series(1, 40) i \gexec
SELECT each_node('SELECT a.*, b.id FROM wide a JOIN b ON {a,b}');

-- Partitions, joined whole, pruned, and partition by partition.
-- BF Merge Join needs the index of a plain table on one side at least.
CREATE TABLE pa (LIKE a) PARTITION BY RANGE (k);
CREATE TABLE pb (LIKE a) PARTITION BY RANGE (k);
CREATE TABLE pa1 PARTITION OF pa FOR VALUES FROM (MINVALUE) TO (100);
CREATE TABLE pb1 PARTITION OF pb FOR VALUES FROM (MINVALUE) TO (100);
CREATE TABLE pa2 (s int[], note text, v int, k int, id int);
ALTER TABLE pa ATTACH PARTITION pa2 DEFAULT;
CREATE TABLE pb2 PARTITION OF pb DEFAULT;
INSERT INTO pa SELECT * FROM a;
INSERT INTO pb SELECT * FROM b;
CREATE INDEX ON pa USING bbtree (k);
CREATE INDEX ON pb USING bbtree (k);
VACUUM ANALYZE pa, pb;
SELECT each_node('SELECT a, b.id FROM pa a JOIN b ON {a,b}');
SELECT each_node('SELECT a, b.id FROM pa a JOIN pb b ON {a,b} WHERE a.k < (SELECT 90) AND b.k < 95');
SET enable_partitionwise_join = on;
SELECT each_node('SELECT a.*, b.* FROM pa a LEFT JOIN pb b ON a.k = b.k AND {a,b} AND a.v < b.v');
SELECT each_node('SELECT c.id, j.* FROM c, LATERAL
  (SELECT a.id, c.v FROM pa a JOIN pb b ON a.k = b.k AND {a,b} WHERE a.v = c.v OFFSET 0) j');
RESET enable_partitionwise_join;

-- Compiled expressions.
SET jit = on;
SET jit_above_cost = 0;
SELECT each_node('SELECT a.id + 1, b.note FROM a LEFT JOIN b ON {a,b} AND a.v < b.v WHERE coalesce(b.v, 9) > 3');
SET jit = off;

-- Parallel plans, with workers and with none to be had.
SET parallel_setup_cost = 0;
SET parallel_tuple_cost = 0;
SET min_parallel_table_scan_size = 0;
SET min_parallel_index_scan_size = 0;
SELECT each_node('SELECT count(*), sum(a.id * b.id) FROM a JOIN b ON {a,b}');
SELECT each_node('SELECT count(*), count(b.id) FROM a LEFT JOIN b ON {a,b}');
SELECT each_node('SELECT count(*), count(a.id) FROM a RIGHT JOIN b ON {a,b}');
SELECT each_node('SELECT count(*) FROM a WHERE NOT EXISTS (SELECT FROM b WHERE {a,b})');
SET max_parallel_workers = 0;
SELECT each_node('SELECT count(*), sum(a.id * b.id) FROM a JOIN b ON {a,b}');
RESET max_parallel_workers;
RESET parallel_setup_cost;
RESET parallel_tuple_cost;
RESET min_parallel_table_scan_size;
RESET min_parallel_index_scan_size;

-- Runs "action" with each node forced and with stock, each time from the same data.
CREATE FUNCTION each_node_does(action text, query text) RETURNS SETOF text LANGUAGE plpgsql AS $$
DECLARE
  node nodes;
  enabled bool;
  outcome text;
  outcomes text[];
  planned bool;
BEGIN
  FOR node IN SELECT * FROM nodes LOOP
    PERFORM force_only(node.setting);
    planned := EXISTS (SELECT FROM plan_of(regexp_replace(spelled_for(node, query), '\$1', '4', 'g')) line
                       WHERE line LIKE '%(' || node.name || ')%');
    outcomes := '{}';
    FOREACH enabled IN ARRAY '{on,off}'::bool[] LOOP
      BEGIN
        PERFORM set_config('joinery.enabled', enabled::text, true);
        EXECUTE format('SELECT %I($1)', action) INTO outcome USING spelled_for(node, query);
        outcomes := outcomes || outcome;
        RAISE SQLSTATE 'UNDO0';
      EXCEPTION WHEN SQLSTATE 'UNDO0' THEN
      END;
    END LOOP;
    RETURN NEXT format('%s: %s, %s', node.setting, CASE WHEN planned THEN 'planned' ELSE 'not planned' END,
      CASE WHEN outcomes[1] = outcomes[2] THEN 'same: ' || outcomes[1] ELSE 'DIFFERENT: ' || outcomes::text END);
  END LOOP;
  PERFORM force_only(NULL);
END $$;

-- Writes.
CREATE FUNCTION modify(query text) RETURNS text LANGUAGE plpgsql AS $$
BEGIN
  EXECUTE query;
  RETURN (SELECT count(*) || ' rows, sum ' || sum(id * v) FROM a);
END $$;
SELECT each_node_does('modify', 'UPDATE a SET v = a.v + 100 FROM b WHERE {a,b} AND b.v > 3');
SELECT each_node_does('modify', 'DELETE FROM a USING b WHERE {a,b} AND a.v < b.v');
SELECT each_node_does('modify', 'MERGE INTO a USING (SELECT * FROM c WHERE id % 2 = 0) c ON {a,c}
  WHEN MATCHED AND a.v > 5 THEN DELETE WHEN MATCHED THEN UPDATE SET v = c.v + 50
  WHEN NOT MATCHED THEN INSERT VALUES (c.id, c.k, c.v)');
SELECT each_node_does('modify', 'SELECT a.id FROM a JOIN b ON {a,b} FOR UPDATE');

-- Writes to a partitioned table, whose rows are identified in another way.
CREATE FUNCTION modify_partitions(query text) RETURNS text LANGUAGE plpgsql AS $$
BEGIN
  EXECUTE 'EXPLAIN (VERBOSE) ' || query;
  EXECUTE query;
  RETURN (SELECT count(*) || ' rows, sum ' || sum(id * v) FROM pa);
END $$;
SELECT each_node_does('modify_partitions', 'UPDATE pa a SET v = a.v + 100, k = 200 - a.k FROM b, c
  WHERE {a,b} AND {a,c} RETURNING a.tableoid, a.ctid, a, b');
SELECT each_node_does('modify_partitions', 'MERGE INTO pa a USING c ON {a,c} AND c.id % 2 = 0
  WHEN MATCHED THEN DELETE WHEN NOT MATCHED THEN INSERT VALUES (c.id, c.k, c.v)');
SET enable_partitionwise_join = on;
SELECT each_node_does('modify_partitions', 'DELETE FROM pa a USING pb b WHERE a.k = b.k AND {a,b} AND a.v < b.v');
RESET enable_partitionwise_join;

-- A generic plan, copied and run again with other parameters.
CREATE FUNCTION run_prepared(query text) RETURNS text LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan AS $$
DECLARE
  total bigint;
  totals bigint[];
BEGIN
  EXECUTE 'PREPARE generic(int) AS ' || query;
  FOR i IN 1..3 LOOP
    EXECUTE format('EXECUTE generic(%s)', i * 3) INTO total;
    totals := totals || total;
  END LOOP;
  DEALLOCATE generic;
  RETURN totals;
END $$;
SELECT each_node_does('run_prepared',
  'SELECT sum(a.id * b.id) FROM a JOIN b ON {a,b} AND a.v + b.v > $1 WHERE a.k > $1 * 10');

-- A scrollable cursor returns the same rows backwards as forwards.
CREATE FUNCTION scroll(query text) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
  walker refcursor;
  value int;
  forwards int[];
  backwards int[];
BEGIN
  OPEN walker SCROLL FOR EXECUTE query;
  LOOP
    FETCH walker INTO value;
    EXIT WHEN NOT FOUND;
    forwards := forwards || value;
  END LOOP;
  LOOP
    FETCH BACKWARD FROM walker INTO value;
    EXIT WHEN NOT FOUND;
    backwards := value || backwards;
  END LOOP;
  CLOSE walker;
  RETURN (SELECT format('%s, sum %s', forwards = backwards, sum(e)) FROM unnest(forwards) e);
END $$;
SELECT each_node_does('scroll', 'SELECT a.id * b.id FROM a JOIN b ON {a,b}');

-- A held cursor, partly read before its transaction ends.
SELECT force_only('progressive_join');
BEGIN;
DECLARE held CURSOR WITH HOLD FOR SELECT a.id, b.id FROM a JOIN b ON a.k BETWEEN b.k - 1 AND b.k + 1;
MOVE 5 IN held;
COMMIT;
MOVE ALL IN held;
SELECT :ROW_COUNT + 5 = cardinality(stock_rows_of('SELECT FROM a JOIN b ON a.k BETWEEN b.k - 1 AND b.k + 1'));
CLOSE held;
SELECT force_only(NULL);

-- Row-level security and security barriers: a function that is not leakproof sees no hidden row.
CREATE FUNCTION peek(v int) RETURNS bool LANGUAGE plpgsql STABLE COST 0.0001 AS $$
BEGIN
  IF v = 9 THEN
    RAISE 'saw a hidden row';
  END IF;
  RETURN true;
END $$;
CREATE VIEW screened WITH (security_barrier) AS SELECT * FROM a WHERE v <> 9;
SELECT each_node('SELECT a.id, b.id FROM screened a JOIN b ON {a,b} AND peek(a.v + 0 * b.id) WHERE peek(a.v)');
CREATE ROLE regress_shapes;
GRANT USAGE ON SCHEMA shapes TO regress_shapes;
GRANT SELECT ON ALL TABLES IN SCHEMA shapes TO regress_shapes;
ALTER TABLE a ENABLE ROW LEVEL SECURITY;
CREATE POLICY hide ON a USING (v <> 9);
SET ROLE regress_shapes;
SELECT each_node('SELECT a.id, b.id FROM a JOIN b ON {a,b} AND peek(a.v + 0 * b.id) WHERE peek(a.v)');
SELECT each_node('SELECT b.id FROM b WHERE NOT EXISTS (SELECT FROM a WHERE {a,b})');
RESET ROLE;

SET client_min_messages = warning;
DROP SCHEMA shapes CASCADE;
DROP ROLE regress_shapes;

-- The life of filters, dead items and pages.  The tables are temporary, so that no other session's
-- snapshot keeps their dead rows.
CREATE SCHEMA bbtree_upkeep;
SET search_path = bbtree_upkeep, public;
SET enable_seqscan = off;
SET enable_bitmapscan = off;
SET jit = off;
\set ECHO none
\i sql/bbtree_helpers.psql
\set ECHO all

CREATE FUNCTION state(index regclass, OUT filtered bool, OUT current_keys bigint, OUT stale_keys bigint)
LANGUAGE sql AS $$
  SELECT filters = entries, current_keys, stale_keys FROM bbtree_stats(index), bbtree_verify(index)
  WHERE level = 1
$$;
CREATE FUNCTION key(i int) RETURNS int8 LANGUAGE sql IMMUTABLE AS $$
  SELECT ('x' || left(md5(i::text), 16))::bit(64)::int8
$$;

CREATE TEMP TABLE t AS SELECT key(i) AS k, i FROM generate_series(1, 20000) i;
CREATE INDEX t_k ON t USING bbtree (k);
SELECT * FROM state('t_k');

-- A lookup that the filter rules out reads the root and a level-1 page, but no leaf.
SELECT pages_touched('SELECT i FROM t WHERE k = key(0)') AS absent,
       pages_touched('SELECT i FROM t WHERE k = key(1)') AS present;

-- Inserts go to the current filter, deletes touch none, and VACUUM seals them afresh once that pays.
INSERT INTO t VALUES (key(0), 0);
SELECT * FROM state('t_k');
SELECT i FROM t WHERE k = key(0);
DELETE FROM t WHERE i BETWEEN 1 AND 100;
SELECT * FROM state('t_k');
VACUUM (INDEX_CLEANUP on) t;
SELECT * FROM state('t_k');
DELETE FROM t WHERE i % 4 = 0;
VACUUM (INDEX_CLEANUP on) t;
SELECT * FROM state('t_k');
SELECT pages_touched('SELECT i FROM t WHERE k = key(1)') AS deleted;

-- Splits keep every key covered.  A VACUUM with nothing to remove seals too, as does maintenance.
INSERT INTO t SELECT key(i), i FROM generate_series(20001, 50000) i;
SELECT filtered, current_keys FROM state('t_k') \gset
VACUUM t;
SELECT :'filtered' AS before, filtered, current_keys < :current_keys / 2 AS sealed FROM state('t_k');
INSERT INTO t SELECT key(i), i FROM generate_series(50001, 51000) i;
SELECT bbtree_maintain('t_k');
SELECT *, (SELECT sum(unsorted_entries) FROM bbtree_stats('t_k')) AS unsorted FROM state('t_k');

-- New options leave the old pages readable, and reach them at the next rebuild.
SELECT filter_bytes AS before FROM bbtree_stats('t_k') WHERE level = 1 \gset
ALTER INDEX t_k SET (fpp = 0.000001);
INSERT INTO t SELECT key(i), i FROM generate_series(51001, 51020) i;
SELECT count(*) FROM generate_series(1, 60000, 7) n WHERE EXISTS (SELECT FROM t WHERE k = key(n) OFFSET 0);
SELECT bbtree_maintain('t_k');
SELECT filter_bytes > 1.3 * :before AS wider FROM bbtree_stats('t_k') WHERE level = 1;
ALTER INDEX t_k SET (filter_levels = 0);
SELECT bbtree_maintain('t_k');
INSERT INTO t SELECT key(i), i FROM generate_series(51021, 60000) i;
SELECT sum(filters) AS filters, bbtree_verify('t_k') FROM bbtree_stats('t_k');
ALTER INDEX t_k RESET (filter_levels, fpp);
VACUUM t;
SELECT * FROM state('t_k');

-- Filters above level 1 fit where keys repeat.  An insert drops those above it, until VACUUM.
CREATE TEMP TABLE repeats AS
SELECT i / 50 * 2 AS k, noise(i, 400) AS padding FROM generate_series(1, 4000) i;
CREATE INDEX repeats_k ON repeats USING bbtree (k, padding) WITH (filter_levels = 3, fillfactor = 10);
\set bare 'SELECT level, entries - filters AS bare FROM bbtree_stats(''repeats_k''), bbtree_verify(''repeats_k'') WHERE level BETWEEN 1 AND 3'
:bare;
INSERT INTO repeats VALUES (51, '');
:bare;
INSERT INTO repeats SELECT pick(i::text, 160), noise(i, 400) FROM generate_series(1, 4000) i;
DELETE FROM repeats WHERE k % 4 = 0;
VACUUM repeats;
SELECT level, filters > 0 AS filtered FROM bbtree_stats('repeats_k'), bbtree_verify('repeats_k') WHERE level <= 2;
ALTER INDEX repeats_k SET (filter_levels = 1);
SELECT bbtree_maintain('repeats_k');
SELECT sum(filters) AS filters FROM bbtree_stats('repeats_k'), bbtree_verify('repeats_k') WHERE level > 1;

-- A scan marks the dead items that it meets, and the next passes them by.
CREATE TEMP TABLE queue (k int8, note text);
CREATE INDEX queue_k ON queue USING bbtree (k);
CREATE INDEX queue_note ON queue USING bbtree (note);
INSERT INTO queue SELECT i, lpad(i::text, 9, '0') FROM generate_series(1, 10000) i;
DELETE FROM queue WHERE k < 10000;
SELECT min(k) FROM queue;
SELECT dead_entries FROM bbtree_stats('queue_k') WHERE level = 0;

-- A queue's indexes stay bounded.
CREATE FUNCTION turn_queue() RETURNS void LANGUAGE sql AS $$
  WITH gone AS (DELETE FROM queue RETURNING k)
  INSERT INTO queue SELECT i, lpad(i::text, 9, '0')
  FROM (SELECT max(k) FROM gone) AS last (k), generate_series(k + 1, k + 10000) i
$$;
\set ECHO none
SELECT 'DO $$ BEGIN PERFORM turn_queue(); END $$', 'VACUUM queue' FROM generate_series(1, 3) \gexec
SELECT pg_indexes_size('queue') AS settled \gset
SELECT 'DO $$ BEGIN PERFORM turn_queue(); END $$', 'VACUUM queue' FROM generate_series(1, 6) \gexec
\set ECHO all
SELECT pg_indexes_size('queue') <= 1.1 * :settled AS bounded, min(k), count(*),
       bbtree_verify('queue_k'), bbtree_verify('queue_note')
FROM queue;

-- An emptied index keeps one page on each level.
DELETE FROM t;
VACUUM t;
SELECT level, pages, entries FROM bbtree_stats('t_k'), bbtree_verify('t_k');

-- Updates between vacuums bloat it no more than a B-tree, whether or not they change the key.
CREATE PROCEDURE churn(method text, change text, repeats int = 1, INOUT size bigint = 0) LANGUAGE plpgsql AS $$
BEGIN
  CREATE TEMP TABLE rows AS SELECT key(i / repeats) AS k, i AS moving FROM generate_series(1, 3000) i;
  EXECUTE format('CREATE INDEX rows_k ON rows USING %s (k)', method);
  CREATE INDEX ON rows (moving);
  FOR round IN 1..8 LOOP
    FOR part IN 0..19 LOOP
      EXECUTE format('UPDATE rows SET %s WHERE moving %% 20 = %s', change, part);
      COMMIT;
    END LOOP;
    CONTINUE WHEN change NOT LIKE 'k%';
    PERFORM count(moving) FROM rows WHERE k IS NOT NULL;
  END LOOP;
  IF method = 'bbtree' THEN
    PERFORM bbtree_verify('rows_k');
  END IF;
  size := pg_relation_size('rows_k');
  DROP TABLE rows;
END $$;
CALL churn('btree', 'moving = moving + 20') \gset stock_
CALL churn('bbtree', 'moving = moving + 20') \gset
SELECT :size <= :stock_size AS no_larger;
CALL churn('btree', 'moving = moving + 20', 30) \gset stock_
CALL churn('bbtree', 'moving = moving + 20', 30) \gset
SELECT :size <= 1.25 * :stock_size AS little_larger;
CALL churn('btree', 'k = key(k::bit(31)::int)') \gset stock_
CALL churn('bbtree', 'k = key(k::bit(31)::int)') \gset
SELECT :size <= :stock_size AS no_larger;

SET client_min_messages = warning;
DROP SCHEMA bbtree_upkeep CASCADE;

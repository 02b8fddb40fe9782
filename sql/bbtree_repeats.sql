-- Keys that repeat: folded leaves, and the items that VACUUM leaves in place as gone.  The tables are
-- temporary, so that no other session's snapshot keeps their dead rows.
CREATE SCHEMA bbtree_repeats;
SET search_path = bbtree_repeats, public;
SET temp_buffers = '64MB';
SET jit = off;
\set ECHO none
\i sql/bbtree_helpers.psql
\set ECHO all

-- Whether built or filled by inserts, a bbtree is about as small as a B-tree.
CREATE FUNCTION size_of(method text, key text, built bool) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
  size bigint;
BEGIN
  EXECUTE format('CREATE TEMP TABLE sized AS SELECT %s AS k FROM generate_series(1, %s) i', key, 30000 * built::int);
  EXECUTE format('CREATE INDEX sized_k ON sized USING %s (k)', method);
  EXECUTE format('INSERT INTO sized SELECT %s FROM generate_series(1, %s) i', key, 30000 * (NOT built)::int);
  PERFORM bbtree_verify('sized_k') WHERE method = 'bbtree';
  size := pg_relation_size('sized_k');
  DROP TABLE sized;
  RETURN size;
END $$;
SELECT key, built, size_of('bbtree', key, built) <= 1.2 * size_of('btree', key, built) AS small
FROM unnest(ARRAY['i / 10', 'md5(pick(i, 1, 30)::text)::uuid', 'repeat(md5(pick(i, 1, 3000)::text), 2)', 'NULL::int']) key,
     unnest('{t, f}'::bool[]) built;

-- Seeded rounds of writes.  Equal values of "n" and "f" differ in their bytes, which an index-only scan
-- must return.  VACUUM frees TIDs, and later rows of the same keys take them.
CREATE TEMP TABLE t (i int, u uuid, s text, j int, n numeric, f float8, id int);
CREATE INDEX ON t USING bbtree (i);
CREATE INDEX ON t USING bbtree (u);
CREATE INDEX ON t USING bbtree (s DESC, j);
CREATE INDEX ON t USING bbtree (n);
CREATE INDEX ON t USING bbtree (f);
CREATE INDEX ON t (id);

CREATE PROCEDURE add_rows(round int, count int) LANGUAGE sql AS $$
  INSERT INTO t
  SELECT k, md5(k::text)::uuid, noise(k % 7, 5 + k % 7 * 90), k % 10, round(k, CASE WHEN pick(id, 3, 40) = 0 THEN 2 ELSE 1 END),
         CASE WHEN pick(id, 4, 2) = 0 THEN -1 ELSE 1 END * (k / 30)::float8, id
  FROM generate_series(round * 10000, round * 10000 + count - 1) id,
       LATERAL (SELECT nullif(pick(id, 1, (ARRAY[3, 40, 2000])[1 + pick(id, 2, 3)]), 2)) AS key (k)
$$;
CREATE FUNCTION faults() RETURNS SETOF text LANGUAGE sql AS $$
  SELECT count(bbtree_verify(indexrelid)) FROM pg_index WHERE indrelid = 't'::regclass AND indexrelid <> 't_id_idx'::regclass;
  SELECT fault FROM unnest(ARRAY[
    'SELECT i FROM t WHERE i IN (0, 17, 18, 1500)',
    'SELECT i FROM t WHERE i IS NULL',
    'SELECT u FROM t WHERE u >= md5(''1'')::uuid',
    'SELECT md5(s), j FROM t WHERE s > '''' AND j IN (1, 8)',
    'SELECT n FROM t WHERE n <= 1',
    'SELECT f FROM t WHERE f = 0']) query, disagreement(query) fault WHERE fault IS NOT NULL
  UNION ALL
  SELECT fault FROM disagreement('SELECT i FROM t WHERE i < 30 ORDER BY i DESC', '{Index Scan}') fault WHERE fault IS NOT NULL
$$;
\set ECHO none
\pset tuples_only on
\pset format unaligned
SELECT format('CALL add_rows(%s, %s)', round, (ARRAY[3000, 100, 300])[1 + round % 3]),
       format('UPDATE t SET id = id + 1 WHERE pick(id, %s, 30) = 0', round),
       format('DELETE FROM t WHERE pick(id, %s, %s) = 1', round, (ARRAY[50, 20, 100, 2])[1 + round % 4]),
       CASE WHEN round % 2 = 0 THEN 'SELECT faults()' END,
       'VACUUM (INDEX_CLEANUP on) t',
       CASE WHEN round = 6 THEN 'REINDEX TABLE t' END
FROM generate_series(0, 9) round \gexec
\pset tuples_only off
\pset format aligned
\set ECHO all
SELECT faults();

-- A few removed items keep their places, and are gone for every reader, also once their TIDs are in use again.
CREATE TEMP TABLE few AS SELECT i AS plain, i / 50 AS folded, i::text AS slotted FROM generate_series(1, 200) i;
CREATE INDEX ON few USING bbtree (plain);
CREATE INDEX ON few USING bbtree (folded);
CREATE INDEX ON few USING bbtree (slotted);
CREATE TEMP VIEW leaves AS
SELECT index, entries, fill_percent FROM unnest('{few_plain_idx, few_folded_idx, few_slotted_idx}'::regclass[]) index,
     bbtree_stats(index), bbtree_verify(index) WHERE level = 0;
TABLE leaves;
DELETE FROM few WHERE plain BETWEEN 50 AND 59;
VACUUM (INDEX_CLEANUP on) few;
TABLE leaves;
INSERT INTO few SELECT i, i / 50, i::text FROM generate_series(50, 54) i;
SELECT disagreement(format('SELECT %1$s FROM few WHERE %1$s >= ''0''', c)) FROM unnest('{plain, folded, slotted}'::text[]) c;
DELETE FROM few WHERE plain > 150;
VACUUM (INDEX_CLEANUP on) few;
TABLE leaves;

-- A cursor turns round, and a merge join goes back to its mark, among the rows of one key.
CREATE TEMP TABLE one AS SELECT 7 AS k, i FROM generate_series(1, 3000) i;
CREATE INDEX ON one USING bbtree (k);
SET enable_seqscan = off;
SET enable_bitmapscan = off;
BEGIN;
DECLARE c SCROLL CURSOR FOR SELECT i FROM one WHERE k = 7;
MOVE 2500 IN c;
FETCH RELATIVE -2000 FROM c;
FETCH LAST FROM c;
COMMIT;
SET enable_hashjoin = off;
SET enable_nestloop = off;
SET enable_material = off;
SET joinery.enabled = off;
SELECT count(*), sum(b.i) FROM one a JOIN one b USING (k) WHERE a.i <= 3;

SET client_min_messages = warning;
DROP SCHEMA bbtree_repeats CASCADE;

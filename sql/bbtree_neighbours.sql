-- A bbtree beside the parts of the server that insist on a B-tree, and indexes that may not be used.
CREATE SCHEMA bbtree_neighbours;
SET search_path = bbtree_neighbours, public;
CREATE TABLE parent (id int PRIMARY KEY, k int);
CREATE TABLE child (id int REFERENCES parent ON DELETE CASCADE, k int);
CREATE INDEX parent_id ON parent USING bbtree (id);
CREATE INDEX child_id_k ON child USING bbtree (id, k);
INSERT INTO parent SELECT i, i FROM generate_series(1, 1000) i;
INSERT INTO child SELECT 1 + i % 1000, i FROM generate_series(1, 3000) i;
ANALYZE parent, child;
SET enable_seqscan = off;

-- ON CONFLICT, foreign keys and row comparisons.
INSERT INTO parent VALUES (7, 0), (1001, 0) ON CONFLICT (id) DO UPDATE SET k = -1 RETURNING *;
INSERT INTO child VALUES (2000, 0);
DELETE FROM parent WHERE id > 990;
SELECT count(*) FROM child WHERE id > 980;
SELECT * FROM child WHERE (id, k) > (990, 989) ORDER BY id, k;
SELECT bbtree_verify('parent_id'), bbtree_verify('child_id_k');
RESET enable_seqscan;

-- An index whose concurrent build failed lacks rows.
SELECT force_only('bf_merge_join');
\set query 'SELECT * FROM generate_series(1, 9) i JOIN parent ON 100 / (k + 1) = i'
CREATE INDEX CONCURRENTLY failed ON parent USING bbtree ((100 / (k + 1)));
UPDATE parent SET k = 7 WHERE k = -1;
SELECT same_as_stock(:'query', 'BF Merge Join');
REINDEX INDEX failed;
SELECT same_as_stock(:'query', 'BF Merge Join');

-- An index built over broken HOT chains is not for snapshots that can see their older rows.
CREATE TABLE chains (k int) WITH (fillfactor = 10);
INSERT INTO chains SELECT generate_series(1, 9);
\set query 'SELECT * FROM generate_series(1, 9) i JOIN chains ON k = i'
BEGIN;
UPDATE chains SET k = k + 5;
CREATE INDEX chains_k ON chains USING bbtree (k);
SELECT indcheckxmin, same_as_stock(:'query', 'BF Merge Join') FROM pg_index WHERE indexrelid = 'chains_k'::regclass;
COMMIT;
VACUUM FULL chains;
SELECT same_as_stock(:'query', 'BF Merge Join');

SET client_min_messages = warning;
DROP SCHEMA bbtree_neighbours CASCADE;

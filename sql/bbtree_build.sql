-- Ways to build a bbtree, and what it refuses.
CREATE SCHEMA bbtree_build;
SET search_path = bbtree_build, public;
\set ECHO none
\i sql/bbtree_helpers.psql
\set ECHO all

CREATE TABLE t AS
SELECT nullif(pick(i::text, 40000), 7) AS n, translate(md5(i::text), 'abc', 'ABé') AS s, i
FROM generate_series(1, 60000) i;

CREATE UNIQUE INDEX ON t USING bbtree (i);
CREATE INDEX ON t USING bbtree (n) WITH (fillfactor = 9);
CREATE INDEX ON t USING bbtree (n) WITH (fpp = 0);
CREATE INDEX ON t USING bbtree (n) WITH (filter_levels = -1);
CREATE INDEX ON t USING bbtree (n) WITH (deduplicate_items = on);

-- In memory, through runs on disk, and by parallel workers, the trees are the same.
SET max_parallel_maintenance_workers = 0;
CREATE INDEX n_memory ON t USING bbtree (n);
CREATE INDEX s_memory ON t USING bbtree (s DESC, n) INCLUDE (i);
SET maintenance_work_mem = '1MB';
CREATE INDEX n_disk ON t USING bbtree (n);
CREATE INDEX s_disk ON t USING bbtree (s DESC, n) INCLUDE (i);
SET max_parallel_maintenance_workers = 2;
ALTER TABLE t SET (parallel_workers = 2);
CREATE INDEX CONCURRENTLY n_parallel ON t USING bbtree (n);
CREATE INDEX s_parallel ON t USING bbtree (s DESC, n) INCLUDE (i);
SET max_parallel_workers = 0;
CREATE INDEX n_no_worker ON t USING bbtree (n);
RESET max_parallel_workers;
SELECT left(index::text, 1) AS key, count(bbtree_verify(index)) AS indexes,
       count(DISTINCT ARRAY(SELECT bbtree_stats(index))::text) AS shapes
FROM (SELECT indexrelid::regclass FROM pg_index WHERE indrelid = 't'::regclass) AS i (index)
GROUP BY 1 ORDER BY 1;
DROP INDEX n_disk, s_disk, n_parallel, s_parallel, n_no_worker, s_memory;
RESET maintenance_work_mem;

-- A collation that disagrees with the bytes.
DELETE FROM t WHERE i > 10000;
CREATE INDEX s_icu ON t USING bbtree (s COLLATE "en-x-icu");
REINDEX INDEX CONCURRENTLY n_memory;
CLUSTER t USING n_memory;
SELECT bbtree_verify('s_icu'), bbtree_verify('n_memory'), bool_and(previous <= n) AS clustered
FROM (SELECT n, lag(n) OVER (ORDER BY ctid) AS previous FROM t) rows;

CREATE INDEX n_loose ON t USING bbtree (n) WITH (fillfactor = 50);
SELECT fill_percent BETWEEN 47 AND 50 AS half_full FROM bbtree_stats('n_loose') WHERE level = 0;

-- Chains of heap-only tuples are indexed by their roots, with the newest values.
CREATE TABLE hot (k int, v int) WITH (fillfactor = 20);
INSERT INTO hot SELECT i, i FROM generate_series(1, 500) i;
UPDATE hot SET v = -v;
VACUUM hot;
UPDATE hot SET v = v * 2 WHERE k % 2 = 0;
CREATE INDEX hot_v ON hot USING bbtree (v);
UPDATE hot SET k = -k;
SELECT bbtree_verify('hot_v'), disagreement('SELECT v FROM hot WHERE v < -300');

-- Partitioned, unlogged and temporary tables, all empty at first.
CREATE TABLE parted (k int) PARTITION BY RANGE (k);
CREATE TABLE parted_low PARTITION OF parted FOR VALUES FROM (MINVALUE) TO (2000);
CREATE UNLOGGED TABLE parted_high PARTITION OF parted FOR VALUES FROM (2000) TO (MAXVALUE);
CREATE INDEX parted_k ON parted USING bbtree (k) WITH (fpp = 0.1);
CREATE TEMP TABLE passing (k int);
CREATE INDEX passing_k ON passing USING bbtree (k);
SELECT disagreement('SELECT k FROM passing WHERE k > 0');
INSERT INTO parted SELECT pick(i::text, 4000) FROM generate_series(1, 6000) i;
INSERT INTO passing TABLE parted;
SELECT count(bbtree_verify(relid)) FROM pg_partition_tree('parted_k') WHERE isleaf;
SELECT bbtree_verify('passing_k'), disagreement('SELECT k FROM parted WHERE k BETWEEN 1900 AND 2100');

-- Long values are stored in the index, never as pointers to the table's copy.
CREATE TABLE long (k text, extra text);
ALTER TABLE long ALTER k SET STORAGE external;
INSERT INTO long SELECT noise(i, 2600) FROM generate_series(1, 40) i;
CREATE INDEX long_k ON long USING bbtree (k) INCLUDE (extra);
INSERT INTO long SELECT noise(i, CASE WHEN i % 3 = 0 THEN 20 ELSE 2600 END) FROM generate_series(41, 900) i;
INSERT INTO long SELECT 'm' || lpad(i::text, 4, '0') || noise(i, 2600) FROM generate_series(1, 400) i;
INSERT INTO long VALUES ('a', repeat('compresses', 5000));
DELETE FROM long WHERE pick(k, 3) = 0;
VACUUM long;
SELECT bbtree_verify('long_k'), max(level) <= 9 AS shallow FROM bbtree_stats('long_k');
SELECT disagreement('SELECT md5(k), length(extra) FROM long WHERE k >= ''a''');

-- One that is too long gets the same error at insert as at build.
\set VERBOSITY terse
INSERT INTO long VALUES (noise(0, 2700));
INSERT INTO long VALUES (noise(0, 20000));
DROP INDEX long_k;
INSERT INTO long VALUES (noise(0, 2700));
CREATE INDEX long_k ON long USING bbtree (k);
CREATE INDEX CONCURRENTLY long_k ON long USING bbtree (k);
\set VERBOSITY default

-- The functions refuse all but a valid bbtree, and check privileges.
CREATE INDEX hot_k ON hot (k);
SELECT bbtree_verify('long_k');
SELECT bbtree_verify('hot');
SELECT bbtree_maintain('hot_k');
SELECT bbtree_stats('parted_k');
SELECT bbtree_stats(1);
CREATE ROLE regress_bbtree_user;
GRANT USAGE ON SCHEMA bbtree_build TO regress_bbtree_user;
GRANT SELECT ON hot TO regress_bbtree_user;
SET ROLE regress_bbtree_user;
SELECT count(*) FROM bbtree_stats('hot_v');
SELECT bbtree_verify('hot_v');
SELECT bbtree_maintain('hot_v');
SELECT bbtree_stats('n_memory');
RESET ROLE;

SET client_min_messages = warning;
DROP SCHEMA bbtree_build CASCADE;
DROP ROLE regress_bbtree_user;

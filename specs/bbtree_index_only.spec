# An index-only scan has copied TIDs that VACUUM is about to free.  If VACUUM went on to mark the
# table all-visible, the scan would return deleted rows, even though they have moved to other leaves.

setup
{
	CREATE TABLE t (k int, padding char(400) DEFAULT '') WITH (autovacuum_enabled = off);
	CREATE INDEX t_k ON t USING bbtree (k);
	INSERT INTO t SELECT generate_series(1, 300);
}
setup { DELETE FROM t WHERE k BETWEEN 30 AND 299; }
teardown { DROP TABLE t; }

session reader
setup { SET enable_seqscan = off; SET enable_sort = off; SET enable_bitmapscan = off; }
step open { BEGIN; DECLARE c CURSOR FOR SELECT k FROM t WHERE k >= 28 ORDER BY k; FETCH c; }
step rest { FETCH ALL c; COMMIT; }

session writer
step split { INSERT INTO t SELECT -i FROM generate_series(1, 1000) i; }

# It waits for a pin, which the tester cannot see, so it is given a time limit.
session vacuumer
setup { SET statement_timeout = '300ms'; }
step vacuum { VACUUM (TRUNCATE off) t; }

permutation open vacuum rest
permutation open split vacuum rest

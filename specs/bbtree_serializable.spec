# Write skew: each transaction finds a key absent, and inserts the one that the other looked for.
# Filters would rule both keys out.  The read must be remembered as its leaf splits or merges.

setup
{
	CREATE TABLE t (k int) WITH (autovacuum_enabled = off);
	INSERT INTO t SELECT generate_series(0, 40000, 10);
	CREATE INDEX t_k ON t USING bbtree (k);
}
setup { DELETE FROM t WHERE k % 1000 <> 0; }
teardown { DROP TABLE t; }

session a
setup { SET enable_seqscan = off; }
step a_read { BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT count(*) FROM t WHERE k = 10001; }
step a_write { INSERT INTO t VALUES (30001); }
step a_write_far { INSERT INTO t VALUES (1); }
step a_commit { COMMIT; }

session b
setup { SET enable_seqscan = off; }
step b_read { BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT count(*) FROM t WHERE k = 30001; }
step b_write { INSERT INTO t VALUES (10001); }
step b_commit { COMMIT; }

session other
step split { INSERT INTO t SELECT generate_series(0, 40000, 2); }
step merge { VACUUM (TRUNCATE off) t; }

permutation a_read b_read a_write b_write a_commit b_commit
permutation a_read b_read split a_write b_write a_commit b_commit
permutation a_read b_read merge a_write b_write a_commit b_commit

# Locks are by leaf, so this pair has no cycle.
permutation a_read b_read a_write_far b_write a_commit b_commit

# Rows change while CREATE INDEX CONCURRENTLY scans the table; the scan shows as a phase; and
# bbtree_maintain() does not wait for a build that is going to wait for it.

setup
{
	CREATE TABLE t (k int, v int) WITH (fillfactor = 50);
	INSERT INTO t SELECT i, i FROM generate_series(1, 2000) i;
	CREATE INDEX t_old ON t USING bbtree (k);
	CREATE FUNCTION gated(k int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$
	BEGIN
		IF k = 1000 THEN
			PERFORM pg_advisory_xact_lock_shared(1);
		END IF;
		RETURN k;
	END $$;
}
teardown { DROP TABLE t; DROP FUNCTION gated; }

session builder
step build { CREATE INDEX CONCURRENTLY t_k ON t USING bbtree (gated(k)); }
step check
{
	SELECT bbtree_verify('t_k'), entries >= (SELECT count(*) FROM t) AS complete
	FROM bbtree_stats('t_k') WHERE level = 0;
}

session writer
step shut { SELECT pg_advisory_lock(1); }
step watch { SELECT phase FROM pg_stat_progress_create_index WHERE relid = 't'::regclass; }
step write
{
	INSERT INTO t SELECT i, i FROM generate_series(2001, 4000) i;
	UPDATE t SET v = -v WHERE k % 7 = 1;
	UPDATE t SET k = -k WHERE k % 7 = 2;
	DELETE FROM t WHERE k % 7 = 3;
}
step maintain { SELECT bbtree_maintain('t_old'); }
step reopen { SELECT pg_advisory_unlock(1); }

permutation shut build watch write reopen check
permutation shut build maintain reopen check

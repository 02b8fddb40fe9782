# Open scans, in both directions, while the pages under them split, merge and are reused.

setup
{
	CREATE TABLE t (k int) WITH (autovacuum_enabled = off);
	CREATE INDEX t_k ON t USING bbtree (k);
	INSERT INTO t SELECT generate_series(1, 20000);
}
setup { DELETE FROM t WHERE k % 50 <> 0; }
setup
{
	-- Reads a cursor to its end, and says whether the keys came in steps of 50.
	CREATE FUNCTION drain(walker refcursor, OUT first int, OUT last int, OUT even_steps bool)
	LANGUAGE plpgsql AS $$
	DECLARE
		k int;
	BEGIN
		even_steps := true;
		LOOP
			FETCH walker INTO k;
			EXIT WHEN NOT FOUND;
			even_steps := even_steps AND coalesce(abs(k - last) = 50, true);
			first := coalesce(first, k);
			last := k;
		END LOOP;
	END $$;
}
teardown { DROP TABLE t; DROP FUNCTION drain; }

session reader
setup { SET enable_seqscan = off; SET enable_sort = off; SET enable_indexonlyscan = off; }
step open
{
	BEGIN;
	DECLARE up SCROLL CURSOR FOR SELECT k FROM t ORDER BY k;
	DECLARE down CURSOR FOR SELECT k FROM t ORDER BY k DESC;
	MOVE 150 IN up;
	MOVE 150 IN down;
}
step finish { SELECT * FROM drain('up') UNION ALL SELECT * FROM drain('down'); COMMIT; }

step turn { MOVE 60 IN up; MOVE BACKWARD 209 IN up; }

session writer
step split { INSERT INTO t SELECT i * 7919 % 20000 FROM generate_series(1, 40000) i; }
step merge { VACUUM (TRUNCATE off) t; }
step maintain { SELECT bbtree_maintain('t_k'); }
step check { SELECT bbtree_verify('t_k'); }

permutation open split finish check
permutation open merge finish check
permutation open merge turn finish check
permutation open merge split maintain finish check

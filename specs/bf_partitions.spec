# After a concurrent update, BF Merge Join rechecks the one row of a partition, not the whole table.

setup
{
  CREATE TABLE a (k int, v int) PARTITION BY RANGE (k);
  CREATE TABLE a1 PARTITION OF a FOR VALUES FROM (0) TO (4);
  CREATE TABLE a2 PARTITION OF a DEFAULT;
  CREATE TABLE b (k int, v int) PARTITION BY RANGE (k);
  CREATE TABLE b1 PARTITION OF b FOR VALUES FROM (0) TO (4);
  CREATE TABLE b2 PARTITION OF b DEFAULT;
  INSERT INTO a SELECT i, 0 FROM generate_series(1, 7) i;
  INSERT INTO b SELECT i, i * 100 FROM generate_series(2, 7) i;
  CREATE INDEX ON a USING bbtree (k);
  CREATE INDEX ON b USING bbtree (k);
}

teardown { DROP TABLE a, b; }

session writer
step w_change
{
  BEGIN;
  UPDATE a SET v = 1 WHERE k = 5;
  UPDATE a SET k = 9 WHERE k = 6;
  UPDATE a SET v = 1 WHERE k = 3;
}
step w_commit { COMMIT; }

session joiner
setup
{
  DO $$ BEGIN
    PERFORM set_config(name, (name IN ('joinery.force', 'joinery.enable_bf_merge_join'))::text, false)
    FROM pg_settings WHERE name = 'joinery.force' OR starts_with(name, 'joinery.enable_');
  END $$;
}
step j_plan { EXPLAIN (COSTS OFF) SELECT * FROM a JOIN b USING (k) FOR UPDATE OF a; }
step j_update { UPDATE a SET v = a.v + b.v FROM b WHERE a.k = b.k; }
step j_lock { SELECT * FROM a JOIN b USING (k) FOR UPDATE OF a; }
step j_lock_one { SELECT * FROM a JOIN b USING (k) WHERE a.k >= 4 AND b.k >= 4 FOR UPDATE; }
step j_show { SELECT * FROM a ORDER BY k; }

permutation j_plan
permutation w_change j_update w_commit j_show
permutation w_change j_lock w_commit
permutation w_change j_lock_one w_commit

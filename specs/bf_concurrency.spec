# BF Merge Join beside writers: rechecks after a concurrent update, leaves that split under an open
# cursor, and SERIALIZABLE.

setup
{
  CREATE TABLE a WITH (autovacuum_enabled = off) AS SELECT i * 10 AS k, 0 AS v FROM generate_series(1, 5000) i;
  CREATE TABLE b WITH (autovacuum_enabled = off) AS
    SELECT i * 10 + sign(i % 1000)::int AS k, i AS v FROM generate_series(1, 5000) i;
  CREATE INDEX ON a USING bbtree (k);
  CREATE INDEX ON b USING bbtree (k);
  CREATE PROCEDURE force_node() LANGUAGE sql AS $$
    SELECT set_config(name, (name IN ('joinery.force', 'joinery.enable_bf_merge_join'))::text, false)
    FROM pg_settings WHERE name = 'joinery.force' OR starts_with(name, 'joinery.enable_')
  $$;
  CREATE FUNCTION uses_node(query text) RETURNS bool LANGUAGE plpgsql AS $$
  DECLARE
    plan json;
  BEGIN
    EXECUTE 'EXPLAIN (FORMAT JSON) ' || query INTO plan;
    RETURN plan::text LIKE '%BF Merge Join%';
  END $$;
}

teardown
{
  DROP TABLE a, b;
  DROP ROUTINE force_node, uses_node;
}

session writer
setup { CALL force_node(); }
step w_begin { BEGIN; }
step w_serializable { BEGIN ISOLATION LEVEL SERIALIZABLE; }
step w_change
{
  UPDATE a SET v = 7 WHERE k = 10000;
  UPDATE a SET k = 20005 WHERE k = 20000;
  DELETE FROM a WHERE k = 30000;
}
step w_split
{
  INSERT INTO a SELECT i * 5 + 1, 0 FROM generate_series(1, 10000) i;
  INSERT INTO b SELECT i * 5, 0 FROM generate_series(1, 10000) i;
}
step w_thin { DELETE FROM a WHERE k % 10000 <> 0; }
step w_vacuum { VACUUM (INDEX_CLEANUP ON, TRUNCATE OFF) a; }
step w_count { SELECT count(*) FROM a JOIN b USING (k); }
step w_insert { INSERT INTO a VALUES (25011, 0); }
step w_commit { COMMIT; }

session joiner
setup { CALL force_node(); }
step j_plans
{
  SELECT uses_node('UPDATE a SET v = a.v + b.v FROM b WHERE a.k = b.k') AS update,
         uses_node('DELETE FROM a USING b WHERE a.k = b.k') AS delete,
         uses_node('MERGE INTO a USING b ON a.k = b.k WHEN MATCHED THEN DELETE') AS merge,
         uses_node('SELECT * FROM a JOIN b USING (k) FOR UPDATE OF a') AS for_update;
}
step j_update { UPDATE a SET v = a.v + b.v FROM b WHERE a.k = b.k; }
step j_delete { DELETE FROM a USING b WHERE a.k = b.k AND a.v = 0; }
step j_merge { MERGE INTO a USING b ON a.k = b.k WHEN MATCHED THEN UPDATE SET v = a.v + b.v; }
step j_lock { SELECT k, a.v, b.v FROM a JOIN b USING (k) ORDER BY k FOR UPDATE OF a; }
step j_lock_left { SELECT a.k, a.v, b.v FROM a LEFT JOIN b USING (k) WHERE a.k % 10000 < 10 ORDER BY 1 FOR UPDATE OF a; }
step j_show { SELECT * FROM a WHERE k % 10000 < 10 ORDER BY k; }
step j_open
{
  BEGIN;
  DECLARE pairs CURSOR FOR SELECT k, b.v FROM a JOIN b USING (k) ORDER BY k;
  FETCH 1 FROM pairs;
}
step j_rest { FETCH ALL FROM pairs; }
step j_serializable { BEGIN ISOLATION LEVEL SERIALIZABLE; }
step j_count { SELECT count(*) FROM a JOIN b USING (k); }
step j_insert { INSERT INTO b VALUES (35010, 0); }
step j_commit { COMMIT; }

permutation j_plans

# A changed row is joined again, one whose key moved no longer matches, and a deleted one is gone.
permutation w_begin w_change j_update w_commit j_show
permutation w_begin w_change j_delete w_commit j_show
permutation w_begin w_change j_merge w_commit j_show
permutation w_begin w_change j_lock w_commit
permutation w_begin w_change j_lock_left w_commit

# Every leaf ahead of the cursor splits.
permutation j_open w_split j_rest j_commit

# A cursor that waits holds up no VACUUM, which here empties and merges the leaves ahead of it.
permutation w_thin j_open w_vacuum j_rest j_commit

# Each adds a match in a leaf that the other has skipped, so one must fail.
permutation w_serializable j_serializable w_count j_count w_insert j_insert w_commit j_commit

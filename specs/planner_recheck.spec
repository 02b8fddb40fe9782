# After a concurrent update, each node rechecks a row as stock does.
#
# The writer moves row 1 to another partner, takes row 2 out of the join, changes only the value of
# row 3 and deletes row 4.  Every permutation of a statement must end as its "stock" one does.

setup
{
  CREATE TABLE target (id int, k int, v int, s int[]);
  CREATE TABLE source (k int, bonus int, s int[]);
  INSERT INTO target SELECT i, i * 10, i, ARRAY[i * 10] FROM generate_series(1, 5) i;
  INSERT INTO source SELECT i * 10, i * 100, ARRAY[i * 10] FROM generate_series(1, 6) i;
  CREATE INDEX ON target USING bbtree (k);
  CREATE INDEX ON source USING bbtree (k);

  CREATE FUNCTION choose(node text) RETURNS void LANGUAGE sql AS $$
    SELECT set_config(name, (name = 'joinery.enable_' || node)::text, false)
    FROM pg_settings WHERE starts_with(name, 'joinery.enable_');
    SELECT set_config('joinery.force', 'on', false);
    SELECT set_config('enable_' || method, (node <> 'automatic_index')::text, false)
    FROM unnest(ARRAY['hashjoin', 'mergejoin']) method;
  $$;

  CREATE FUNCTION run(statement text) RETURNS text LANGUAGE plpgsql AS $$
  DECLARE
    plan jsonb;
    locked text;
  BEGIN
    EXECUTE 'EXPLAIN (FORMAT JSON) ' || statement INTO plan;
    IF statement LIKE 'SELECT%' THEN
      EXECUTE statement INTO locked;
    ELSE
      EXECUTE statement;
    END IF;
    RETURN coalesce(jsonb_path_query_first(plan, 'strict $.**."Custom Plan Provider"') ->> 0, 'stock')
      || ': ' || coalesce(locked, (SELECT string_agg(id || '=' || v, ' ' ORDER BY id) FROM target));
  END $$;
}

teardown
{
  DROP TABLE target, source;
  DROP FUNCTION choose, run;
}

session writer
step write
{
  BEGIN;
  UPDATE target SET k = 60, s = ARRAY[60] WHERE id = 1;
  UPDATE target SET k = 99, s = ARRAY[99] WHERE id = 2;
  UPDATE target SET v = 33 WHERE id = 3;
  DELETE FROM target WHERE id = 4;
}
step commit { COMMIT; }

session joiner
step stock { DO $$ BEGIN PERFORM choose('none'); END $$; }
step bf { DO $$ BEGIN PERFORM choose('bf_merge_join'); END $$; }
step progressive { DO $$ BEGIN PERFORM choose('progressive_join'); END $$; }
step sets { DO $$ BEGIN PERFORM choose('set_overlap_join'); END $$; }
step heap { DO $$ BEGIN PERFORM choose('heap_filter_join'); END $$; }
step bloom { DO $$ BEGIN PERFORM choose('bloom_join'); END $$; }
step automatic { DO $$ BEGIN PERFORM choose('automatic_index'); END $$; }
step update { SELECT run('UPDATE target t SET v = v + bonus FROM source s WHERE t.k = s.k AND t.s && s.s'); }
step delete { SELECT run('DELETE FROM target t USING source s WHERE t.k = s.k AND t.s && s.s AND v < 10'); }
step subquery
{
  SELECT run('UPDATE target t SET v = v + (SELECT coalesce(sum(bonus), 0) FROM source s WHERE s.s && t.s)');
}
step merge
{
  SELECT run('MERGE INTO target t USING source s ON t.k = s.k AND t.s && s.s
    WHEN MATCHED THEN UPDATE SET v = v + bonus WHEN NOT MATCHED THEN DO NOTHING');
}
step lock
{
  SELECT run('SELECT string_agg(id || ''='' || v + coalesce(bonus, 0), '' '' ORDER BY id) FROM
    (SELECT * FROM target t LEFT JOIN source s ON t.k = s.k AND t.s && s.s FOR UPDATE OF t) locked');
}

permutation stock write update commit
permutation bf write update commit
permutation progressive write update commit
permutation sets write update commit
permutation heap write update commit
permutation bloom write update commit
permutation automatic write update commit
permutation stock write delete commit
permutation bf write delete commit
permutation progressive write delete commit
permutation sets write delete commit
permutation heap write delete commit
permutation bloom write delete commit
permutation automatic write delete commit
permutation stock write merge commit
permutation bf write merge commit
permutation progressive write merge commit
permutation sets write merge commit
permutation heap write merge commit
permutation bloom write merge commit
permutation automatic write merge commit
permutation stock write lock commit
permutation bf write lock commit
permutation progressive write lock commit
permutation sets write lock commit
permutation heap write lock commit
permutation bloom write lock commit
permutation automatic write lock commit
permutation stock write subquery commit
permutation automatic write subquery commit

CREATE EXTENSION joinery;
CREATE PROCEDURE look_larger(name regclass, factor int) LANGUAGE sql AS $$
	UPDATE pg_class SET reltuples = reltuples * factor
	WHERE reltuples > 0 AND (oid = name OR oid IN (SELECT inhrelid FROM pg_inherits WHERE inhparent = name))
$$;
-- Unlike EXPLAIN ANALYZE, this also sees into cursors and functions.
CREATE PROCEDURE show_plans_run() SECURITY DEFINER LANGUAGE sql AS $$
	SELECT set_config('auto_explain.log_' || name, value, true)
	FROM (VALUES ('analyze', 'on'), ('timing', 'off'), ('nested_statements', 'on'), ('level', 'warning'),
		('min_duration', '0')) settings (name, value)
$$;

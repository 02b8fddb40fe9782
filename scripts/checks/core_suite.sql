-- Prepares the database of PostgreSQL's regression suite: each table that a test of joins creates
-- gets an index of method :method on every column that a bbtree can hold.
CREATE SCHEMA joinery;
GRANT USAGE ON SCHEMA joinery TO PUBLIC;
CREATE EXTENSION joinery SCHEMA joinery;
ALTER DATABASE regression SET core_suite.method = :'method';

CREATE FUNCTION joinery.index_new_tables() RETURNS event_trigger LANGUAGE plpgsql SECURITY DEFINER AS $$
DECLARE
	statement text;
BEGIN
	IF split_part(current_setting('application_name'), '/', 2) NOT IN (
		'test_setup', 'join', 'join_hash', 'subselect', 'partition_join', 'partition_aggregate',
		'partition_prune', 'inherit', 'with', 'union', 'merge', 'update', 'delete', 'returning',
		'rowsecurity', 'updatable_views', 'rangefuncs', 'memoize', 'aggregates', 'groupingsets',
		'window', 'select_parallel', 'incremental_sort', 'portals', 'collate.icu.utf8')
	THEN
		RETURN;
	END IF;
	FOR statement IN
		SELECT DISTINCT format('CREATE INDEX IF NOT EXISTS %I ON %s USING %s (%I)',
			'added_' || left(md5(relname || '.' || attname), 12), attrelid::regclass,
			current_setting('core_suite.method'), attname)
		FROM pg_event_trigger_ddl_commands()
			JOIN pg_class ON classid = 'pg_class'::regclass AND pg_class.oid = objid
			JOIN pg_attribute ON attrelid = objid
		WHERE relkind = 'r' AND attnum > 0
			AND relname <> 'wide'	-- join_hash's values too long for any index
			AND (atttypid = 'varchar'::regtype OR atttypid IN (
				SELECT opcintype FROM pg_opclass JOIN pg_am ON pg_am.oid = opcmethod
				WHERE amname = 'bbtree' AND opcdefault))
		ORDER BY 1
	LOOP
		EXECUTE statement;
	END LOOP;
END $$ SET joinery.enabled = off SET client_min_messages = error;

CREATE EVENT TRIGGER index_new_tables ON ddl_command_end
	WHEN TAG IN ('CREATE TABLE', 'CREATE TABLE AS') EXECUTE FUNCTION joinery.index_new_tables();

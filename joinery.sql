\echo Use "CREATE EXTENSION joinery" to load this file. \quit

CREATE FUNCTION joinery_advise(query text)
RETURNS TABLE (relations text, method text, served boolean, reason text, remedy text)
AS 'MODULE_PATHNAME' LANGUAGE C STRICT VOLATILE PARALLEL UNSAFE ROWS 10;
COMMENT ON FUNCTION joinery_advise(text) IS
'plans a query without running it, and says for each join which node serves it or what would help';

-- The planner hook exists only in sessions that have loaded the library.
DO $$
DECLARE
  libraries text := pg_catalog.current_setting('session_preload_libraries');
BEGIN
  IF pg_catalog.concat_ws(',', libraries, pg_catalog.current_setting('shared_preload_libraries'),
                          pg_catalog.current_setting('local_preload_libraries')) ~ '\mjoinery\M' THEN
    RETURN;
  END IF;

  -- CREATE EXTENSION hides notices while its script runs, and restores the setting afterwards.
  IF pg_catalog.current_setting('client_min_messages') = 'warning' THEN
    SET LOCAL client_min_messages = notice;
  END IF;
  RAISE NOTICE 'joinery is not preloaded, so new sessions will not use its joins'
    USING HINT = pg_catalog.format('Run: ALTER DATABASE %I SET session_preload_libraries = %s;',
      pg_catalog.current_database(),
      pg_catalog.concat_ws(', ', nullif(libraries, ''), '''joinery'''));
END $$;


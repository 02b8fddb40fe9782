\echo Use "CREATE EXTENSION joinery" to load this file. \quit

CREATE FUNCTION joinery_advise(query text)
RETURNS TABLE (relations text, method text, served boolean, reason text, remedy text)
AS 'MODULE_PATHNAME' LANGUAGE C STRICT VOLATILE PARALLEL UNSAFE ROWS 10;
COMMENT ON FUNCTION joinery_advise(text) IS
'plans a query without running it, and says for each join which node serves it or what would help';


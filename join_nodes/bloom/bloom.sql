
-- Bloom Join calls these on the remote server. They use the session's cache of filters, which a
-- parallel worker does not share.

CREATE FUNCTION joinery_bloom_test(filter bytea, VARIADIC key "any") RETURNS boolean
	AS 'MODULE_PATHNAME' LANGUAGE C STABLE PARALLEL RESTRICTED COST 2;
COMMENT ON FUNCTION joinery_bloom_test(bytea, "any") IS
	'false if the key is surely not in the Bloom filter';

CREATE FUNCTION joinery_bloom_build_step(internal, bytea, VARIADIC "any") RETURNS internal
	AS 'MODULE_PATHNAME' LANGUAGE C STABLE PARALLEL RESTRICTED;
COMMENT ON FUNCTION joinery_bloom_build_step(internal, bytea, "any") IS
	'transition function of joinery_bloom_build';

CREATE FUNCTION joinery_bloom_build_final(internal) RETURNS bytea
	AS 'MODULE_PATHNAME' LANGUAGE C STABLE STRICT PARALLEL RESTRICTED;
COMMENT ON FUNCTION joinery_bloom_build_final(internal) IS
	'final function of joinery_bloom_build';

CREATE AGGREGATE joinery_bloom_build(request bytea, VARIADIC key "any") (
	SFUNC = joinery_bloom_build_step, STYPE = internal, FINALFUNC = joinery_bloom_build_final,
	PARALLEL = RESTRICTED);
COMMENT ON AGGREGATE joinery_bloom_build(bytea, "any") IS
	'a Bloom filter of the keys, of the size that the request names';

CREATE FUNCTION joinery_bloom_cached(digest bytea) RETURNS boolean
	AS 'MODULE_PATHNAME' LANGUAGE C STRICT PARALLEL RESTRICTED;
COMMENT ON FUNCTION joinery_bloom_cached(bytea) IS
	'whether this session holds the Bloom filter; if so, it keeps it until the transaction ends';

CREATE FUNCTION joinery_bloom_removed(tally integer) RETURNS bigint
	AS 'MODULE_PATHNAME' LANGUAGE C STRICT PARALLEL RESTRICTED;
COMMENT ON FUNCTION joinery_bloom_removed(integer) IS
	'rows that Bloom filters with this tally number have removed since the last call';

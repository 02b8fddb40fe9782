\echo Use "CREATE EXTENSION joinery" to load this file. \quit

-- The bbtree index access method

CREATE FUNCTION bbtree_handler(internal) RETURNS index_am_handler
	AS 'MODULE_PATHNAME' LANGUAGE C;
COMMENT ON FUNCTION bbtree_handler IS 'handler of the bbtree index access method';

CREATE ACCESS METHOD bbtree TYPE INDEX HANDLER bbtree_handler;
COMMENT ON ACCESS METHOD bbtree IS 'B+ tree with Bloom filters in its inner entries';

CREATE FUNCTION bbtree_maintain(index regclass) RETURNS void
	AS 'MODULE_PATHNAME' LANGUAGE C STRICT;
COMMENT ON FUNCTION bbtree_maintain IS 'rebuild all filters of a bbtree, beside readers and writers';

CREATE FUNCTION bbtree_verify(index regclass) RETURNS void
	AS 'MODULE_PATHNAME' LANGUAGE C STRICT;
COMMENT ON FUNCTION bbtree_verify IS 'raise an error if a bbtree is damaged or lacks a row of its table';

CREATE FUNCTION bbtree_stats(index regclass)
	RETURNS TABLE (level integer, pages bigint, entries bigint, fill_percent integer,
				   unsorted_entries bigint, dead_entries bigint, filters bigint,
				   filter_bytes bigint, current_keys bigint, stale_keys bigint)
	AS 'MODULE_PATHNAME' LANGUAGE C STRICT ROWS 4;
COMMENT ON FUNCTION bbtree_stats IS 'size and filter staleness of each level of a bbtree';

-- Mirrors the whole B-tree family of the type's class.  The family is always a new one, because
-- pg_dump omits members that are added to a family of an extension.
CREATE FUNCTION bbtree_add_type(type regtype) RETURNS void
	LANGUAGE plpgsql STRICT SET search_path = pg_catalog, pg_temp AS $$
DECLARE
	btree constant oid := (SELECT oid FROM pg_am WHERE amname = 'btree');
	bbtree constant oid := (SELECT oid FROM pg_am WHERE amname = 'bbtree');
	home constant text :=
		(SELECT extnamespace::regnamespace::text FROM pg_extension WHERE extname = 'joinery');
	base pg_type;
	source pg_opclass;
	class record;
	family text;
	members text;
BEGIN
	SELECT * INTO STRICT base FROM pg_type WHERE oid = bbtree_add_type.type;
	WHILE base.typtype = 'd' LOOP
		SELECT * INTO base FROM pg_type WHERE oid = base.typbasetype;
	END LOOP;

	-- As the server chooses: the type's own class, or else one for a type that it can pass as.
	SELECT c.* INTO source
	FROM pg_opclass c JOIN pg_type t ON t.oid = c.opcintype
	WHERE c.opcmethod = btree AND c.opcdefault
		AND (t.oid = base.oid
			OR t.oid = CASE WHEN base.typtype = 'e' THEN 'anyenum'
							WHEN base.typtype = 'r' THEN 'anyrange'
							WHEN base.typtype = 'm' THEN 'anymultirange'
							WHEN base.typtype = 'c' THEN 'record'
							WHEN base.typsubscript = 'array_subscript_handler'::regproc THEN 'anyarray'
					   END::regtype
			OR EXISTS (SELECT FROM pg_cast
					   WHERE castsource = base.oid AND casttarget = t.oid
						   AND castmethod = 'b' AND castcontext = 'i'))
	ORDER BY t.oid = base.oid DESC, t.typispreferred DESC, t.oid
	LIMIT 1;
	IF NOT FOUND THEN
		RAISE undefined_object
			USING MESSAGE = format('data type %s has no default B-tree operator class', type);
	END IF;
	IF EXISTS (SELECT FROM pg_opclass
			   WHERE opcmethod = bbtree AND opcdefault AND opcintype = source.opcintype) THEN
		RETURN;
	END IF;

	-- Types of different schemas may have families and classes of one name.
	SELECT format('%s.%I', home, f.opfname || CASE WHEN EXISTS (
			SELECT FROM pg_opfamily WHERE opfmethod = bbtree AND opfname = f.opfname)
		THEN '_' || f.oid ELSE '' END)
	INTO family FROM pg_opfamily f WHERE f.oid = source.opcfamily;
	EXECUTE format('CREATE OPERATOR FAMILY %s USING bbtree', family);
	EXECUTE format('COMMENT ON OPERATOR FAMILY %s USING bbtree IS %L', family,
				   'mirror of a B-tree operator family');

	FOR class IN
		SELECT c.opcintype, c.opcintype::regtype AS input,
			format('%s.%I', home, c.opcname || CASE WHEN EXISTS (
					SELECT FROM pg_opclass WHERE opcmethod = bbtree AND opcname = c.opcname)
				THEN '_' || c.oid ELSE '' END) AS name
		FROM pg_opclass c
		WHERE c.opcfamily = source.opcfamily AND c.opcdefault
			AND NOT EXISTS (SELECT FROM pg_opclass
							WHERE opcmethod = bbtree AND opcdefault AND opcintype = c.opcintype)
		ORDER BY c.opcname
	LOOP
		SELECT string_agg(member, ', ') INTO members FROM (
			SELECT format('OPERATOR %s %s', amopstrategy, amopopr::regoperator) FROM pg_amop
			WHERE (amopfamily, amoplefttype, amoprighttype) = (source.opcfamily, class.input, class.input)
			UNION ALL
			SELECT format('FUNCTION 1 (%1$s, %1$s) %2$s', class.input, amproc::regprocedure)
			FROM pg_amproc
			WHERE (amprocfamily, amproclefttype, amprocrighttype, amprocnum)
				= (source.opcfamily, class.input, class.input, 1)) AS own (member);
		EXECUTE format('CREATE OPERATOR CLASS %s DEFAULT FOR TYPE %s USING bbtree FAMILY %s AS %s',
					   class.name, class.input, family, members);
		EXECUTE format('COMMENT ON OPERATOR CLASS %s USING bbtree IS %L', class.name,
					   format('orders %s as its B-tree operator class does', class.input));
	END LOOP;

	-- What is left is chiefly the cross-type operators.
	WITH mirrored AS (
		SELECT opcintype, opcintype FROM pg_opclass
		WHERE opcfamily = (SELECT oid FROM pg_opfamily f WHERE opfmethod = bbtree
							   AND format('%s.%I', f.opfnamespace::regnamespace, f.opfname) = family))
	SELECT string_agg(member, ', ') INTO members FROM (
		SELECT format('OPERATOR %s %s', amopstrategy, amopopr::regoperator) FROM pg_amop
		WHERE amopfamily = source.opcfamily AND (amoplefttype, amoprighttype) NOT IN (TABLE mirrored)
		UNION ALL
		SELECT format('FUNCTION 1 (%s, %s) %s', amproclefttype::regtype, amprocrighttype::regtype,
					  amproc::regprocedure)
		FROM pg_amproc
		WHERE amprocfamily = source.opcfamily AND amprocnum = 1
			AND (amproclefttype, amprocrighttype) NOT IN (TABLE mirrored)) AS loose (member);
	IF members IS NOT NULL THEN
		EXECUTE format('ALTER OPERATOR FAMILY %s USING bbtree ADD %s', family, members);
	END IF;
END
$$;
COMMENT ON FUNCTION bbtree_add_type IS
	'give a type a default bbtree operator class that mirrors its B-tree one';

SELECT bbtree_add_type(type)
FROM pg_catalog.unnest('{bool, bpchar, bytea, date, float8, inet, int8, interval, numeric, oid,
						 text, time, timetz, uuid, anyenum}'::pg_catalog.regtype[]) AS type;

-- Set functions

CREATE FUNCTION set_support(internal) RETURNS internal
	AS 'MODULE_PATHNAME', 'joinery_set_support' LANGUAGE C STRICT;
COMMENT ON FUNCTION set_support(internal) IS 'planner support for set_overlap and set_jaccard';

CREATE FUNCTION set_overlap(anyarray, anyarray) RETURNS integer
	AS 'MODULE_PATHNAME', 'joinery_set_overlap' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE
	SUPPORT set_support;
COMMENT ON FUNCTION set_overlap(anyarray, anyarray) IS
	'number of distinct non-NULL elements that are in both arrays';

CREATE FUNCTION set_jaccard(anyarray, anyarray) RETURNS double precision
	AS 'MODULE_PATHNAME', 'joinery_set_jaccard' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE
	SUPPORT set_support;
COMMENT ON FUNCTION set_jaccard(anyarray, anyarray) IS
	'share of two arrays'' distinct non-NULL elements that are in both; 0 if there are none';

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

-- The adviser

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

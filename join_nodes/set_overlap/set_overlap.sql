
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

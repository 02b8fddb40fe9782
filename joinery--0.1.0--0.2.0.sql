\echo Use "ALTER EXTENSION joinery UPDATE TO '0.2.0'" to load this file. \quit

COMMENT ON FUNCTION bbtree_maintain IS
	'rebuild all filters of a bbtree, beside readers, writers and concurrent index builds';

-- The pattern classes of a B-tree, under the same names

CREATE OPERATOR CLASS text_pattern_ops FOR TYPE pg_catalog.text USING bbtree AS
	OPERATOR 1 pg_catalog.~<~, OPERATOR 2 pg_catalog.~<=~, OPERATOR 3 pg_catalog.=,
	OPERATOR 4 pg_catalog.~>=~, OPERATOR 5 pg_catalog.~>~,
	FUNCTION 1 (pg_catalog.text, pg_catalog.text) pg_catalog.bttext_pattern_cmp(pg_catalog.text, pg_catalog.text);
COMMENT ON OPERATOR CLASS text_pattern_ops USING bbtree IS 'orders text by bytes, for LIKE';
COMMENT ON OPERATOR FAMILY text_pattern_ops USING bbtree IS 'mirror of a B-tree operator family';

CREATE OPERATOR CLASS varchar_pattern_ops FOR TYPE pg_catalog.text USING bbtree AS
	OPERATOR 1 pg_catalog.~<~, OPERATOR 2 pg_catalog.~<=~, OPERATOR 3 pg_catalog.=,
	OPERATOR 4 pg_catalog.~>=~, OPERATOR 5 pg_catalog.~>~,
	FUNCTION 1 (pg_catalog.text, pg_catalog.text) pg_catalog.bttext_pattern_cmp(pg_catalog.text, pg_catalog.text);
COMMENT ON OPERATOR CLASS varchar_pattern_ops USING bbtree IS 'orders varchar by bytes, for LIKE';
COMMENT ON OPERATOR FAMILY varchar_pattern_ops USING bbtree IS 'mirror of a B-tree operator family';

CREATE OPERATOR CLASS bpchar_pattern_ops FOR TYPE pg_catalog.bpchar USING bbtree AS
	OPERATOR 1 pg_catalog.~<~, OPERATOR 2 pg_catalog.~<=~, OPERATOR 3 pg_catalog.=,
	OPERATOR 4 pg_catalog.~>=~, OPERATOR 5 pg_catalog.~>~,
	FUNCTION 1 (pg_catalog.bpchar, pg_catalog.bpchar) pg_catalog.btbpchar_pattern_cmp(pg_catalog.bpchar, pg_catalog.bpchar);
COMMENT ON OPERATOR CLASS bpchar_pattern_ops USING bbtree IS 'orders char(n) by bytes, for LIKE';
COMMENT ON OPERATOR FAMILY bpchar_pattern_ops USING bbtree IS 'mirror of a B-tree operator family';

-- Figures of use

CREATE FUNCTION joinery_stats()
	RETURNS TABLE (node text, runs bigint, rows bigint, spills bigint, switches bigint, scope text,
				   stats_reset timestamptz)
	AS 'MODULE_PATHNAME' LANGUAGE C VOLATILE PARALLEL RESTRICTED ROWS 6;
COMMENT ON FUNCTION joinery_stats() IS 'the rows of the view joinery_stats';

CREATE VIEW joinery_stats AS SELECT * FROM joinery_stats();
COMMENT ON VIEW joinery_stats IS
	'for each node, how often it ran, and its rows, spills and switches, in the server or in this connection';
GRANT SELECT ON joinery_stats TO PUBLIC;

CREATE FUNCTION joinery_stats_reset() RETURNS void
	AS 'MODULE_PATHNAME' LANGUAGE C VOLATILE PARALLEL RESTRICTED;
COMMENT ON FUNCTION joinery_stats_reset() IS 'sets the figures of joinery_stats to zero';
REVOKE ALL ON FUNCTION joinery_stats_reset() FROM PUBLIC;

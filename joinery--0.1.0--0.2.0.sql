\echo Use "ALTER EXTENSION joinery UPDATE TO '0.2.0'" to load this file. \quit

COMMENT ON FUNCTION bbtree_maintain IS
	'rebuild all filters of a bbtree, beside readers, writers and concurrent index builds';

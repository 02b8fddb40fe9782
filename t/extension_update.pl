# An update from the first release gives the objects of a fresh install, and keeps the user's own.
use strict;
use warnings;

use JoineryTest;
use PostgreSQL::Test::Utils;
use Test::More;

my $node = start_node('main');
my $version = q{SELECT extversion FROM pg_extension WHERE extname = 'joinery'};
my $lookup = q{SET enable_seqscan = off; SELECT k FROM t, bbtree_verify('t_k') WHERE k = 'KEY77'};

# Each member with its comment and definition.  A family's definition is its operators and functions.
my $objects = q{
	SELECT pg_describe_object(classid, objid, 0), obj_description(objid, classid::regclass::name),
		(SELECT concat(CASE WHEN prokind <> 'a' THEN pg_get_functiondef(oid) END, proacl)
		 FROM pg_proc WHERE (tableoid, oid) = (classid, objid)),
		(SELECT concat(pg_get_viewdef(oid), relacl) FROM pg_class WHERE (tableoid, oid) = (classid, objid)),
		ARRAY(SELECT pg_describe_object(tableoid, oid, 0) FROM pg_amop WHERE amopfamily = objid UNION ALL
			  SELECT pg_describe_object(tableoid, oid, 0) FROM pg_amproc WHERE amprocfamily = objid ORDER BY 1)
	FROM pg_depend JOIN pg_extension e ON (e.tableoid, e.oid) = (refclassid, refobjid)
	WHERE extname = 'joinery' AND deptype = 'e' ORDER BY 1};

# Databases were made from the released script, so an edit of it would never reach them.
is( $node->safe_psql('postgres', q{
		SELECT encode(sha256(pg_read_binary_file(setting || '/extension/joinery--0.1.0.sql')), 'hex')
		FROM pg_config WHERE name = 'SHAREDIR'}),
	'bb702e4ad62cbb3b696fbf5d9c0b3496023b5fbff078f8d8875d5d2c08ed92d5',
	'the script of the first release is as it was released');

$node->safe_psql('postgres', 'CREATE DATABASE old');
$node->safe_psql(
	'old', q{
	CREATE EXTENSION joinery VERSION '0.1.0';
	CREATE EXTENSION citext;
	SELECT bbtree_add_type('citext');
	CREATE TABLE t AS SELECT ('key' || i)::citext AS k FROM generate_series(1, 1000) i;
	CREATE INDEX t_k ON t USING bbtree (k)});
is($node->safe_psql('old', $version), '0.1.0', 'the first release can be installed');
is($node->safe_psql('old', $lookup), 'key77', 'the library works with its objects');

my @fresh = split /\n/, $node->safe_psql('postgres', $objects);
like("@fresh", qr/function bbtree_verify.*operator family text_ops.*view joinery_stats/, 'a fresh install has objects');

$node->safe_psql('old', 'ALTER EXTENSION joinery UPDATE');
is($node->safe_psql('old', $version), '0.2.0', 'the update reaches the present version');
is($node->safe_psql('postgres', $version), '0.2.0', 'as does a fresh install');
is_deeply([ split /\n/, $node->safe_psql('old', $objects) ], \@fresh, 'both have the same objects');
is($node->safe_psql('old', $lookup), 'key77', 'an index on an added type works as before');

done_testing();

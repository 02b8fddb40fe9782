# pg_dump and restore; and a build's use of workers and of memory.
use strict;
use warnings;

use JoineryTest;
use PostgreSQL::Test::Utils;
use Test::More;

my $node = start_node('main');
my $dump = PostgreSQL::Test::Utils::tempdir . '/dump';
my $definitions = q{SELECT indexdef FROM pg_indexes WHERE tablename = 't' ORDER BY 1};

$node->safe_psql(
	'postgres', q{
	CREATE SCHEMA elsewhere;
	ALTER EXTENSION joinery SET SCHEMA elsewhere;
	CREATE EXTENSION citext;
	SELECT elsewhere.bbtree_add_type('citext'), elsewhere.bbtree_add_type('macaddr');
	CREATE TYPE side AS ENUM ('left', 'right');
	CREATE TABLE t AS
	SELECT i, ('Key' || i)::citext AS c, left(md5(i::text), 12)::macaddr AS m, 'right'::side AS e
	FROM generate_series(1, 30000) i;
	CREATE INDEX t_c ON t USING bbtree (c) WITH (fpp = 0.1);
	CREATE INDEX t_m ON t USING bbtree (m DESC) INCLUDE (i) WHERE i < 1000;
	CREATE INDEX t_e ON t USING bbtree (e, i);
	CREATE DATABASE copy});

$node->command_ok([ 'pg_dump', '-Fc', '-f', $dump, 'postgres' ], 'the dump is made');
$node->command_ok([ 'pg_restore', '--exit-on-error', '-d', 'copy', $dump ], 'it is restored');
is($node->safe_psql('copy', $definitions), $node->safe_psql('postgres', $definitions), 'with its indexes');
is( $node->safe_psql(
		'copy', q{
		SELECT count(elsewhere.bbtree_verify(indexrelid)) FROM pg_index WHERE indrelid = 't'::regclass;
		SET enable_seqscan = off;
		SELECT i FROM t WHERE c = 'KEY77'}),
	"3\n77",
	'which are sound, and compare as their types do');

sub messages_of_build
{
	my ($settings) = @_;
	return ($node->psql(
			'postgres', qq{
			$settings; SET log_temp_files = 0; SET client_min_messages = debug1;
			CREATE INDEX ON t USING bbtree (i)}))[2];
}

unlike(messages_of_build('SET maintenance_work_mem = "64MB"'), qr/temporary file/, 'a small build stays in memory');
like(messages_of_build('SET maintenance_work_mem = "1MB"'), qr/temporary file/, 'a large one spills');
like(
	messages_of_build('ALTER TABLE t SET (parallel_workers = 2)'),
	qr/uses 2 parallel workers/,
	'a build starts workers');

done_testing();

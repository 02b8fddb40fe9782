# Indexes that release 0.1.0's own library has built and written go on under today's, in format 1.
use strict;
use warnings;

use BbtreeTest;
use JoineryTest;
use PostgreSQL::Test::Utils;
use Test::More;

my $old = $ENV{JOINERY_FIRST_LIBRARY}
  or plan skip_all => 'needs the library of release 0.1.0, which "make test" builds in a clone with its history';

my $node = start_node('main', allows_streaming => 1, conf => "autovacuum = off\nwal_keep_size = 1GB\n");

# New sessions run the functions of this library.  A session cannot hold both.
sub use_library
{
	my ($library) = @_;

	$node->append_conf('postgresql.conf', "session_preload_libraries = '$library'");
	$node->safe_psql('postgres', "UPDATE pg_proc SET probin = '$library' WHERE probin ~ 'joinery'");
	$node->restart;
	return;
}

sub format_of
{
	my $path = $node->safe_psql('postgres', "CHECKPOINT; SELECT pg_relation_filepath('$_[0]')");

	return unpack('L', substr(slurp_file($node->data_dir . "/$path"), 28));
}

$node->safe_psql('postgres', q{DROP EXTENSION joinery; CREATE EXTENSION joinery VERSION '0.1.0'});
use_library($old);
create_busy_table($node);
$node->safe_psql(
	'postgres', q{
	CALL add_rows(0, 4000); REINDEX TABLE t; CALL add_rows(2000, 4000);
	DELETE FROM t WHERE k % 9 = 0; VACUUM t; CALL add_rows(1000, 500)});
is(format_of('t_r'), 1, 'the old library writes format 1');

use_library('$libdir/joinery');
check_indexes($node, "under today's library");
$node->safe_psql('postgres', 'ALTER EXTENSION joinery UPDATE');
load_sql_helpers($node);

my $standby = start_standby($node);

is(start_load($node, 2)->(), '', 'the indexes take writes, VACUUM and maintenance');
$node->wait_for_catchup($standby);
check_indexes($standby, 'on a standby');
$standby->stop;
$node->stop('immediate');
$node->start;
check_indexes($node, 'after a crash');

$node->safe_psql(
	'postgres', q{
	CREATE TABLE new AS SELECT i % 300 * 3 AS r, i FROM generate_series(1, 3000) i;
	CREATE INDEX new_r ON new USING bbtree (r);
	ANALYZE});
is(format_of('t_r') . format_of('new_r'), '12', 'an old index keeps its format, beside a new one');

my $join = 'SELECT count(*), sum(k * i) FROM t JOIN new USING (r)';
my $only_bf = q{DO $$ BEGIN PERFORM force_only('bf_merge_join'); END $$};

same_as_stock($node, $join, 'BF Merge Join', 'a join of the two formats', $only_bf);
like($node->safe_psql('postgres', "$only_bf; EXPLAIN $join"), qr/(Index: (t_r|new_r)\b.*){2}/s, 'it reads both indexes');

use_library($old);
check_indexes($node, 'under the old library again');
like(
	($node->psql('postgres', 'INSERT INTO new VALUES (1, 1)'))[2],
	qr/index "new_r" has format version 2.*REINDEX/s,
	'the old library refuses the new format');

use_library('$libdir/joinery');
my $size = $node->safe_psql('postgres', q{SELECT pg_relation_size('t_r')});
is($node->safe_psql('postgres', "REINDEX INDEX t_r; SELECT pg_relation_size('t_r') < $size") . format_of('t_r'),
	't2', 'REINDEX brings the new format');

done_testing();

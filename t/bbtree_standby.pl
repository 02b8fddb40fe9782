# A standby replays every page exactly, answers while the primary reuses pages, and takes over.
use strict;
use warnings;

use BbtreeTest;
use JoineryTest;
use PostgreSQL::Test::Cluster;
use PostgreSQL::Test::Utils;
use Test::More;

my $primary = start_node(
	'primary',
	allows_streaming => 1,
	conf => "wal_consistency_checking = generic\nwal_keep_size = 4GB\nautovacuum = off\nshared_buffers = 32MB\n");

create_busy_table($primary);
$primary->safe_psql(
	'postgres', q{
	CALL add_rows(0, 2000);
	CREATE TABLE wanted AS SELECT generate_series(0, 20000, 37)::int8 AS k;
	CREATE INDEX ON wanted USING bbtree (k);
	ANALYZE});
load_sql_helpers($primary);
my $standby = start_standby($primary);

my $join = 'SELECT count(*), sum(k) FROM t JOIN wanted USING (k)';
my $only_bf = q{DO $$ BEGIN PERFORM force_only('bf_merge_join'); END $$;};
my $writers = start_load($primary, 3, qw(insert delete trickle update vacuum maintain));
my $readers = start_load($standby, 3, qw(read verify));
my $wrong = 0;

for (1 .. 15)
{
	my ($ours, $stock) = split /\n/, $standby->safe_psql(
		'postgres', qq{
		BEGIN ISOLATION LEVEL REPEATABLE READ;
		SET joinery.force = on; $only_bf $join;
		SET joinery.enabled = off; SET enable_indexscan = off; SET enable_bitmapscan = off; $join});
	$wrong++ if $ours ne $stock;
}
is($wrong, 0, 'joins on the standby are right during replay');
is($readers->(), '', 'scans on the standby are right during replay');
is($writers->(), '', 'the primary wrote without an error');

$primary->wait_for_catchup($standby);
check_indexes($standby, 'on the standby');
same_as_stock($standby, $join, 'BF Merge Join', 'a join on the standby', $only_bf);

# Replay does not wait for an open index-only scan, which has copied the TIDs of deleted rows.  VACUUM
# rewrites a leaf that loses many items, and marks a few as gone.
my ($commands, $rows);
for my $case ([ 'k', 399 ], [ 'k', 109 ], [ 'k / 20', 109 ])
{
	my ($key, $last_deleted) = @$case;

	$primary->safe_psql(
		'postgres', qq{
		DROP TABLE IF EXISTS wide;
		CREATE TABLE wide WITH (vacuum_truncate = off) AS
		SELECT $key AS k, k AS id, repeat('x', 200) FROM generate_series(1, 400) k;
		CREATE INDEX ON wide USING bbtree (k);
		VACUUM wide;
		DELETE FROM wide WHERE id BETWEEN 100 AND $last_deleted});
	$primary->wait_for_catchup($standby);

	($commands, $rows) = (
		q{SET enable_seqscan = off; SET enable_bitmapscan = off; BEGIN;
		  EXPLAIN SELECT k FROM wide; DECLARE c CURSOR FOR SELECT k FROM wide; MOVE 1 IN c; SELECT 'open';} . "\n", '');
	my $cursor = IPC::Run::start([ 'psql', '-XAtq', '-d', $standby->connstr('postgres') ],
		'<', \$commands, '>', \$rows, IPC::Run::timeout(180));
	$cursor->pump until $rows =~ /open\n/;
	$primary->safe_psql('postgres', 'VACUUM (INDEX_CLEANUP on) wide');
	$primary->wait_for_catchup($standby);
	$commands = "FETCH ALL c;\n";
	$cursor->finish;

	my $wanted = $primary->safe_psql('postgres', 'SELECT k FROM wide ORDER BY id OFFSET 1');
	like($rows, qr/^Index Only Scan.*open\n$wanted\n$/s, "an index-only scan returns no row that VACUUM removed: @$case");
}

like(($standby->psql('postgres', q{SELECT bbtree_maintain('t_k')}))[2],
	qr/during recovery/, 'a standby refuses maintenance');

# Dropping dead items cancels a query that can see their rows.  The heap's pages are nearly empty,
# so they are not pruned, and the index is the only source of the conflict.
$standby->append_conf('postgresql.conf', 'max_standby_streaming_delay = 0');
$standby->reload;
$primary->safe_psql(
	'postgres', q{
	CREATE TABLE few (k text);
	CREATE INDEX ON few USING bbtree (k);
	INSERT INTO few SELECT lpad(i::text, 400, '0') FROM generate_series(1, 10) i});
$primary->wait_for_catchup($standby);

my $err = '';
my $sleeper = IPC::Run::start(
	[ 'psql', '-X', '-d', $standby->connstr('postgres'), '-c', 'SELECT pg_sleep(60) FROM few' ],
	'>', \my $out, '2>', \$err);
$standby->poll_query_until('postgres',
	q{SELECT count(*) = 1 FROM pg_stat_activity WHERE wait_event = 'PgSleep'})
  or die 'the query did not start';
$primary->safe_psql(
	'postgres', q{
	DELETE FROM few;
	SET enable_seqscan = off; SET enable_bitmapscan = off;
	SELECT count(*) FROM few WHERE k > '';
	INSERT INTO few SELECT lpad(i::text, 400, '0') FROM generate_series(11, 25) i});
$sleeper->finish;
like($err, qr/conflict with recovery/, 'dropping dead items cancels a query that needs them');

# A snapshot outlives the promotion, and sees rows that the primary has marked dead in the index.
my $count = 'SELECT count(*) FROM marked WHERE k <= 10;';
my $plain_scan = join '', map { "SET enable_$_ = off;" } qw(seqscan bitmapscan indexonlyscan);
my $in_worker =
  $standby->safe_psql('postgres', 'SHOW server_version_num') < 160000 ? 'force_parallel_mode' : 'debug_parallel_query';

$primary->safe_psql('postgres',
	'CREATE TABLE marked (k int); CREATE INDEX marked_k ON marked USING bbtree (k); INSERT INTO marked SELECT generate_series(1, 10)');
$primary->wait_for_catchup($standby);
($commands, $rows) = ("$plain_scan BEGIN ISOLATION LEVEL REPEATABLE READ; $count\n", '');
my $old = IPC::Run::start([ 'psql', '-XAtq', '-d', $standby->connstr('postgres') ],
	'<', \$commands, '>', \$rows, IPC::Run::timeout(180));
$old->pump until $rows =~ /\n/;
is( $primary->safe_psql(
		'postgres', qq{
		DELETE FROM marked; $plain_scan $count
		SELECT sum(dead_entries) FROM bbtree_stats('marked_k');
		CREATE TABLE flushes_the_marks ()}),
	"0\n10",
	'the primary marks the deleted rows');

$primary->wait_for_catchup($standby);
$primary->stop;
$standby->promote;
$commands = "SET $in_worker = on; $count RESET $in_worker;\n";
$old->pump until $rows =~ /\n.*\n/;
$standby->safe_psql('postgres', 'INSERT INTO marked SELECT generate_series(11, 1000)');
$commands = "$count SELECT bbtree_verify('marked_k');\n";
$old->finish;
is($rows, "10\n10\n10\n\n", 'a snapshot keeps its rows after promotion: in a worker, and when the leaf fills up');

is(start_load($standby, 1)->(), '', 'the promoted standby takes writes');
check_indexes($standby, 'after promotion');
unlike(slurp_file($standby->logfile), qr/inconsistent page/, 'replay made the pages of the primary');

done_testing();

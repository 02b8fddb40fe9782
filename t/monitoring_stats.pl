# joinery_stats counts what every node does, for the connection or for the whole server.
use strict;
use warnings;

use JoineryTest;
use Test::More;

my $node = start_node('main', conf => "max_parallel_workers_per_gather = 0\njit = off");
my %examples = node_examples($node);
my $used = q{SELECT node, runs, rows, spills FROM joinery_stats WHERE runs + rows + spills + switches > 0};
my $parallel = q{SET max_parallel_workers_per_gather = 2; SET parallel_setup_cost = 0;
	SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0; SET min_parallel_index_scan_size = 0};

# The figures after some statements, as the same connection sees them.
sub figures_after
{
	my ($statements, $figures) = @_;
	return $node->safe_psql('postgres',
		"\\o /dev/null\nSELECT joinery_stats_reset(); $statements;\n\\o\n" . ($figures // $used));
}

sub check_nodes
{
	my ($scope) = @_;

	is($node->safe_psql('postgres', 'SELECT DISTINCT scope FROM joinery_stats'), $scope, "the scope is $scope");
	for my $name (sort keys %examples)
	{
		my ($force, $query) = @{ $examples{$name} }{qw(force query)};

		is(figures_after("$force; $query; $query; EXPLAIN $query"),
			"$name|2|40000|0", "$scope, $name: runs and rows");
		is(figures_after("$force; SELECT CASE WHEN random() > 2 THEN (SELECT count FROM ($query) s) END"),
			'', "$scope, $name: a node that is never reached has not run");
		for my $leader ('on', 'off')
		{
			my $settings = "$force; $parallel; SET parallel_leader_participation = $leader";

			like($node->safe_psql('postgres', "$settings; EXPLAIN $query"),
				qr/Parallel Custom Scan \(\Q$name\E\)/, "$scope, $name: the plan is parallel");
			is(figures_after("$settings; $query", 'SELECT node, runs, rows FROM joinery_stats WHERE runs > 0'),
				"$name|1|20000", "$scope, $name: all processes make one run, with the leader $leader");
		}
	}
}

is($node->safe_psql('postgres', 'SELECT node FROM joinery_stats ORDER BY node COLLATE "C"'),
	join("\n", sort keys %examples), 'every node has a row');
check_nodes('connection');
is($node->safe_psql('postgres', $used), '', 'a new connection starts from zero');

# BF Merge Join holds rows only of an input that has no bbtree, and only those of one key.
my %too_large = map { $_ => $examples{$_}{query} } grep { /Join/ } keys %examples;
$node->safe_psql('postgres', 'CREATE TABLE twins AS SELECT 7 AS k, i FROM generate_series(1, 20000) i;
	CREATE INDEX ON twins (k, i); VACUUM ANALYZE twins');
$too_large{'BF Merge Join'} = 'SELECT sum(i) FROM a LEFT JOIN twins USING (k)';
for my $name (sort keys %too_large)
{
	my $small = "$examples{$name}{force}; SET work_mem = '64kB'";

	is(figures_after("$small; $too_large{$name}", 'SELECT node, spills FROM joinery_stats WHERE runs > 0'),
		"$name|1", "$name: a spill is counted");
}

is(figures_after("$examples{'Automatic Index'}{force}; $examples{'Automatic Index'}{query}",
		'SELECT node, switches FROM joinery_stats WHERE switches > 0'),
	'Automatic Index|1', 'a switch is counted');

$node->append_conf('postgresql.conf', "shared_preload_libraries = 'joinery'");
$node->restart;
check_nodes('server');

my ($force, $query) = @{ $examples{'Bloom Join'} }{qw(force query)};

is(figures_after("$force; $parallel; SET parallel_leader_participation = off;
	SELECT * FROM a JOIN b USING (id) LIMIT 10", 'SELECT runs, rows >= 10 FROM joinery_stats WHERE runs > 0'),
	'1|t', 'workers that outlast their leader count as one run');

figures_after('');
my ($transactions, $errors) = start_pgbench($node, [ '--client=4', '--transactions=10' ], [ 1, "$force;\n$query;" ])->();
is($errors, '', 'four clients join at once');
is($node->safe_psql('postgres', $used), 'Bloom Join|40|800000|0', 'another connection sees all that they did');

# Anyone may read the figures.  Resetting them is a privilege that can be granted.
$node->safe_psql('postgres', 'CREATE ROLE watcher');
is($node->safe_psql('postgres', "SET ROLE watcher; $used"), 'Bloom Join|40|800000|0', 'any user can read them');
my (undef, undef, $error) = $node->psql('postgres', 'SET ROLE watcher; SELECT joinery_stats_reset()');
like($error, qr/permission denied for function joinery_stats_reset/, 'but not reset them');

my $before = $node->safe_psql('postgres', 'SELECT max(stats_reset) FROM joinery_stats');
$node->safe_psql('postgres',
	'GRANT EXECUTE ON FUNCTION joinery_stats_reset TO watcher; SET ROLE watcher; SELECT joinery_stats_reset()');
is($node->safe_psql('postgres', $used), '', 'unless that is granted');
is($node->safe_psql('postgres', "SELECT bool_and(stats_reset > '$before') FROM joinery_stats"),
	't', 'the time of the reset is shown');

done_testing();

# What the TAP tests share: a server that has joinery, and comparison with stock PostgreSQL.
package JoineryTest;

use strict;
use warnings;

use Exporter 'import';
use IPC::Run;
use PostgreSQL::Test::Cluster;
use PostgreSQL::Test::Utils;
use Test::More;

our @EXPORT = qw(start_node start_standby load_sql_helpers start_pgbench same_as_stock node_examples);

# "make installcheck" preloads the library this way. Here each test decides for itself.
delete $ENV{PGOPTIONS};

# start_node(NAME, conf => 'lines of postgresql.conf', other options of Cluster::init)
#
# Returns a running UTF8 server whose sessions preload joinery, with the extension created in the
# database "postgres".
sub start_node
{
	my ($name, %options) = @_;
	my $conf = delete $options{conf} // '';
	my $node = PostgreSQL::Test::Cluster->new($name);

	$node->init(%options, extra => [ '--encoding=UTF8', '--no-locale', @{ $options{extra} // [] } ]);
	$node->append_conf('postgresql.conf', "session_preload_libraries = 'joinery'\n$conf");
	$node->start;
	$node->safe_psql('postgres', 'CREATE EXTENSION joinery');
	return $node;
}

# start_standby(PRIMARY, 'lines of postgresql.conf')
#
# Returns a running standby, whose replay waits for its queries.
sub start_standby
{
	my ($primary, $conf) = @_;
	my $standby = PostgreSQL::Test::Cluster->new('standby');

	$primary->backup('base');
	$standby->init_from_backup($primary, 'base', has_streaming => 1);
	$standby->append_conf('postgresql.conf', "max_standby_streaming_delay = -1\n" . ($conf // ''));
	$standby->start;
	return $standby;
}

# Creates the functions that the SQL tests use, such as force_only and nodes_run.
sub load_sql_helpers
{
	my ($node, $database) = @_;
	$node->safe_psql($database // 'postgres', slurp_file('sql/helpers.psql'));
	return;
}

# node_examples(NODE)
#
# Loads the SQL helpers and the tables "a" and "b".  Returns, by the name of each of our nodes, a
# query on which it gives 20,000 rows, and the statement that forces it.
sub node_examples
{
	my ($node) = @_;
	my $join = 'SELECT count(*), sum(b.id) FROM a JOIN b ON';
	my %examples = (
		'Automatic Index' => [ 'automatic_index', "$join a.k = b.k", 'SET enable_hashjoin = off; SET enable_mergejoin = off' ],
		'BF Merge Join' => [ 'bf_merge_join', "$join a.k = b.k" ],
		'Bloom Join' => [ 'bloom_join', "$join a.id = b.id" ],
		'Heap-Filter Merge Join' => [ 'heap_filter_join', "$join a.id = b.id" ],
		'Progressive Merge Join' => [ 'progressive_join', "$join a.t BETWEEN b.t - 1 AND b.t + 1" ],
		'Set Overlap Join' => [ 'set_overlap_join', "$join a.s && b.s" ]);

	load_sql_helpers($node);
	$node->safe_psql(
		'postgres', q{
		CREATE TABLE a AS SELECT i AS id, i AS k, i * 10 AS t, ARRAY[i] AS s FROM generate_series(1, 30000) i;
		CREATE TABLE b AS SELECT * FROM a WHERE id % 3 <> 0;
		CREATE INDEX ON a USING bbtree (k);
		CREATE INDEX ON b USING bbtree (k);
		VACUUM ANALYZE a, b});
	return map {
		my ($setting, $query, @more) = @{ $examples{$_} };
		($_ => { force => join('; ', "DO \$\$BEGIN PERFORM force_only('$setting'); END\$\$", @more), query => $query });
	} keys %examples;
}

# start_pgbench(NODE, [OPTIONS], [WEIGHT, SCRIPT], ...)
#
# Returns a function that waits for the end, and returns the number of transactions and the errors.
sub start_pgbench
{
	my ($node, $options, @scripts) = @_;
	my $folder = PostgreSQL::Test::Utils::tempdir;
	my @command = ('pgbench', '--no-vacuum', @$options);
	my ($out, $err) = ('', '');

	while (my ($number, $script) = each @scripts)
	{
		append_to_file("$folder/$number", "$script->[1]\n");
		push @command, "--file=$folder/$number\@$script->[0]";
	}
	my $run = IPC::Run::start([ @command, $node->connstr('postgres') ], '>', \$out, '2>', \$err);

	return sub {
		$err .= "pgbench failed\n" unless $run->finish;
		my ($transactions) = $out =~ /transactions actually processed: (\d+)/;
		return ($transactions // 0, $err =~ s/^.*random seed.*\n//mr);
	};
}

# same_as_stock(NODE, QUERY, PLAN_NODE, TEST_NAME, SETTINGS)
#
# Checks that QUERY, with joinery forced and after the optional SETTINGS, is planned with PLAN_NODE
# and returns the rows that stock PostgreSQL returns, in any order. The rows are compared even if
# the plan is another.
sub same_as_stock
{
	my ($node, $query, $plan_node, $test_name, $settings) = @_;
	local $Test::Builder::Level = $Test::Builder::Level + 1;
	my $forced = 'SET joinery.force = on; ' . ($settings // '');

	# Without the count, rows that print as empty lines would be lost from the end.
	my $counted = "$query;\n\\echo :ROW_COUNT rows";
	my $sorted_rows = sub { [ sort split /\n/, $node->safe_psql('postgres', "$_[0]; $counted") ] };

	like(
		$node->safe_psql('postgres', "$forced; EXPLAIN $query"),
		qr/Custom Scan \(\Q$plan_node\E\)/,
		"$test_name: planned with $plan_node");
	return is_deeply(
		$sorted_rows->($forced),
		$sorted_rows->("$forced; SET joinery.enabled = off"),
		"$test_name: same rows as stock");
}

1;

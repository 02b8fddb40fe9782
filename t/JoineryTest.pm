# What the TAP tests share: a server that has joinery, and comparison with stock PostgreSQL.
package JoineryTest;

use strict;
use warnings;

use Exporter 'import';
use PostgreSQL::Test::Cluster;
use Test::More;

our @EXPORT = qw(start_node same_as_stock);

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

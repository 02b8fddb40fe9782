# Every node beside pg_stat_statements, auto_explain and HypoPG, whichever is loaded first.
use strict;
use warnings;

use JoineryTest;
use JSON::PP;
use PostgreSQL::Test::Utils;
use Test::More;

my $node = start_node('main', conf => q{
max_parallel_workers_per_gather = 0
jit = off
log_statement = none
pg_stat_statements.track_planning = on
auto_explain.log_analyze = on
auto_explain.log_buffers = on
auto_explain.log_verbose = on
auto_explain.log_settings = on
auto_explain.log_format = json
});
my %examples = node_examples($node);
my $answer = $node->safe_psql('postgres', 'SELECT count(*), sum(id) FROM b');
my $has_hypopg = $node->safe_psql('postgres', "SELECT 1 FROM pg_available_extensions WHERE name = 'hypopg'");
my @neighbours = ('pg_stat_statements', 'auto_explain', $has_hypopg ? 'hypopg' : ());

$node->safe_psql('postgres', "CREATE EXTENSION $_") for grep { $_ ne 'auto_explain' } @neighbours;

sub plans_within
{
	my ($plan) = @_;
	return ($plan, map { plans_within($_) } @{ $plan->{Plans} // [] });
}

sub check_pg_stat_statements
{
	my ($name, $force, $query) = @_;

	$node->safe_psql('postgres', 'SELECT pg_stat_statements_reset(), joinery_stats_reset()');
	is($node->safe_psql('postgres', "$force; $query; $query"), "$answer\n$answer", "$name: the answer");
	is( $node->safe_psql('postgres', qq{
			SELECT plans, calls, s.rows, shared_blks_hit + shared_blks_read > 0, runs
			FROM pg_stat_statements s, joinery_stats WHERE starts_with(query, 'SELECT count(*), sum(') AND node = '$name'}),
		'2|2|2|t|2', "$name: pg_stat_statements and joinery_stats both count it");
	return;
}

sub check_auto_explain
{
	my ($name, $force, $query) = @_;
	my $start = -s $node->logfile;

	$node->safe_psql('postgres', "$force; SET auto_explain.log_min_duration = 0; $query");

	my ($report) = slurp_file($node->logfile, $start) =~ /plan:\n((?:\t.*\n)+)/;
	my ($ours) = grep { ($_->{'Custom Plan Provider'} // '') eq $name } plans_within(decode_json($report)->{Plan});

	cmp_ok($ours->{'Actual Rows'} * $ours->{'Actual Loops'}, '>=', 20000, "$name: auto_explain logs its rows");
	return;
}

# A hypothetical index is in the planner's lists, and in plans, but cannot be opened.
sub check_hypopg
{
	my ($name, $force, $query) = @_;
	my $imagined = q{DO $$BEGIN
		PERFORM hypopg_create_index(format('CREATE INDEX ON %s %s', relation, definition))
		FROM unnest('{a,b}'::text[]) relation, unnest(ARRAY['(id)', '(k) INCLUDE (id)', '(t, id)', '(t DESC) WHERE id > 0',
			'USING brin (t)', 'USING hash (id)', '((t + 1))']) definition;
		END$$};

	like($node->safe_psql('postgres', "$imagined; $force; EXPLAIN (VERBOSE) $query"),
		$name =~ /Join/ ? qr/Custom Scan \(\Q$name\E\)/ : qr/Nested Loop/, "$name: planned among hypothetical indexes");
	like($node->safe_psql('postgres', "$imagined; $force; SET enable_seqscan = off; EXPLAIN $query AND a.t < 50"),
		$name !~ /Join/ ? qr/Nested Loop.*<\d+>/s : $name eq 'BF Merge Join' ? qr/Custom Scan/ : qr/Custom Scan.*<\d+>btree_a_t/s, "$name: and above one");
	like($node->safe_psql('postgres', "$imagined; SET joinery.log_decisions = on; EXPLAIN $query"),
		qr/Aggregate/, "$name: its query is planned unaided");
	is($node->safe_psql('postgres', "$imagined; $force; $query"), $answer, "$name: it runs without them");
	return;
}

for my $libraries ([ 'joinery', @neighbours ], [ @neighbours, 'joinery' ])
{
	$node->append_conf('postgresql.conf', "shared_preload_libraries = '" . join(', ', @$libraries) . "'");
	$node->restart;
	for my $name (sort keys %examples)
	{
		my @example = ($name, @{ $examples{$name} }{qw(force query)});

		check_pg_stat_statements(@example);
		check_auto_explain(@example);
	  SKIP:
		{
			skip 'HypoPG is not installed for this server', 4 unless $has_hypopg;
			check_hypopg(@example);
		}
	}
}

done_testing();

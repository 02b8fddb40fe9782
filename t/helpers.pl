# The comparison with stock, on which the other TAP tests rely, fails when it should.
use strict;
use warnings;

use JoineryTest;
use Test2::API qw(intercept);
use Test::More;

my $node = start_node('main');

# Whether same_as_stock accepted the plan, and whether it accepted the rows.
sub verdicts
{
	my ($query, $plan_node) = @_;
	my $events = intercept { same_as_stock($node, $query, $plan_node, 'inner test') };
	return [ map { $_->causes_fail ? 'fails' : 'passes' } grep { $_->increments_count } @$events ];
}

my $pairs = 'generate_series(1, 2) a JOIN generate_series(1, 2) b ON a <= b';
my $ours = "current_setting('joinery.enabled')::bool::int";

for my $case ([ 'Progressive Merge Join', 'passes' ], [ 'Bloom Join', 'fails' ])
{
	my ($plan_node, $plan) = @$case;

	is_deeply(verdicts("SELECT a FROM $pairs", $plan_node), [ $plan, 'passes' ], "$plan_node: same");
	is_deeply(
		verdicts("SELECT a + $ours FROM $pairs", $plan_node),
		[ $plan, 'fails' ],
		"$plan_node: changed rows");
	is_deeply(
		verdicts("SELECT NULL FROM $pairs LIMIT 1 + $ours", $plan_node),
		[ $plan, 'fails' ],
		"$plan_node: an extra row of NULLs");
}

done_testing();

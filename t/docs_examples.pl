# Runs the ```sql blocks of each page of the manual, in order, in an empty database of its own.
use strict;
use warnings;

use JoineryTest;
use PostgreSQL::Test::Utils;
use Test::More;

my $node = start_node('main');

my $pages_with_examples = 0;
for my $page (grep { -e } 'README.md', glob 'docs/*.md')
{
	my $script = join '', slurp_file($page) =~ /^ *```sql\n(.*?)^ *```$/msg;
	next if $script eq '';
	$pages_with_examples++;

	$node->safe_psql('postgres', 'DROP DATABASE IF EXISTS examples (FORCE)');
	$node->safe_psql('postgres', 'CREATE DATABASE examples');
	$node->safe_psql('examples', 'CREATE EXTENSION joinery')
	  unless $script =~ /^CREATE EXTENSION joinery/m;

	my ($status, $output, $errors) = $node->psql('examples', $script);
	is($status, 0, "$page: the examples run") or diag($errors);

	# A plan that the page prints must be one that its examples produce.
	my %shown = map { $_ => 1 } slurp_file($page) =~ /^ *(?:-> +)?Custom Scan \(([\w -]+ (?:Join|Index))\)/mg;
	like($output, qr/Custom Scan \(\Q$_\E\)/, "$page: an example is planned with $_")
	  for sort keys %shown;
}
ok($pages_with_examples, 'the manual has examples');

done_testing();

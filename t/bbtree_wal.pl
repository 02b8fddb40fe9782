# A trickle of writes, and the VACUUMs between them, log little more than a B-tree's do.
use strict;
use warnings;

use JoineryTest;
use Test::More;

my $node = start_node('main', conf => "autovacuum = off\ncheckpoint_timeout = 1d\nfull_page_writes = off\n");
my %keys = (
	packed => 'hashint8extended(i, 0)',
	slotted => 'md5(i::text)',
	folded => 'hashint4(i) % 3000');

# The bytes that each of the statements logs.
sub logged
{
	my $position = q{SELECT pg_current_wal_insert_lsn() - '0/0';};
	my @at = split /\n/, $node->safe_psql('postgres', join '', $position, map { "$_; $position" } @_);

	return map { $at[$_] - $at[ $_ - 1 ] } 1 .. $#at;
}

for my $form (sort keys %keys)
{
	my (%cycle, %vacuum);

	for my $method ('btree', 'bbtree')
	{
		$node->safe_psql(
			'postgres', qq{
			DROP TABLE IF EXISTS t;
			CREATE TABLE t AS SELECT $keys{$form} AS k, i FROM generate_series(1, 60000) i;
			CREATE INDEX t_k ON t USING $method (k);
			VACUUM t});
		my @bytes = logged(
			"INSERT INTO t SELECT $keys{$form}, i FROM generate_series(60001, 60600) i", 'VACUUM t',
			'DELETE FROM t WHERE i % 300 = 0', 'VACUUM (INDEX_CLEANUP on) t');

		$cycle{$method} += $_ for @bytes;
		$vacuum{$method} = $bytes[1];
	}
	cmp_ok($cycle{bbtree}, '<=', 2 * $cycle{btree}, "$form: inserts, deletes and VACUUMs");
	cmp_ok($vacuum{bbtree}, '<=', $vacuum{btree} + 8192, "$form: a VACUUM after few inserts leaves the filters alone");
	is($node->safe_psql('postgres', q{SELECT bbtree_verify('t_k')}), '', "$form: the index is sound");
}

# These bounds leave no room for filters, which no VACUUM can change.
$node->safe_psql(
	'postgres', q{
	CREATE TABLE wide AS
	SELECT (SELECT string_agg(md5(i || '.' || j), '') FROM generate_series(1, 66) j) AS k FROM generate_series(1, 500) i;
	CREATE INDEX ON wide USING bbtree (k);
	VACUUM wide;
	VACUUM wide});
cmp_ok((logged('VACUUM wide'))[0], '<', 8192, 'VACUUM leaves an index of very wide keys alone');

done_testing();

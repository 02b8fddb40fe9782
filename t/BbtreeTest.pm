# What the bbtree's TAP tests share: a table under random writes, and the checks on its indexes.
package BbtreeTest;

use strict;
use warnings;

use Exporter 'import';
use JoineryTest ();
use Test::More;

our @EXPORT = qw(create_busy_table start_load check_indexes);

# Packed, slotted and folded leaves, equal keys that differ in their bytes,
# long keys for a tall tree, and filters on several levels.
my %indexes = (
	t_k => '(k)',
	t_r => '(r)',
	t_n => '(n)',
	t_u => '(u) WITH (filter_levels = 0)',
	t_s => '(s DESC) INCLUDE (k)',
	t_g => '(g, s) WITH (filter_levels = 3)');

sub create_busy_table
{
	my ($node) = @_;

	$node->safe_psql(
		'postgres', q{
		CREATE TABLE t (k int8, u uuid, s text, g int, v int, r int, n numeric) WITH (vacuum_truncate = off);
		CREATE INDEX ON t (v);
		CREATE PROCEDURE add_rows(first int8, n int) LANGUAGE sql AS $$
			INSERT INTO t SELECT k, md5(k::text)::uuid, lpad(k::text, 6, '0') || repeat('.', k::int % 400), k / 500, 0,
				CASE WHEN k % 3 = 0 THEN k / 4000 ELSE k / 20 END, round(k / 300, (k % 50 = 0)::int)
			FROM generate_series(first, first + n - 1) k $$;}
		  . join('', map { "CREATE INDEX $_ ON t USING bbtree $indexes{$_};" } sort keys %indexes));
	return;
}

# Each is a pgbench script and its weight.  The reader fails if index and table differ.
my %scripts = (
	insert => [ 30, 'CALL add_rows(:k, 150);' ],
	delete => [
		6,
		'DELETE FROM t WHERE ctid = ANY (ARRAY(
			SELECT ctid FROM t WHERE k BETWEEN :k AND :k + 3000 FOR UPDATE SKIP LOCKED));'
	],
	trickle => [
		6,
		'DELETE FROM t WHERE ctid = ANY (ARRAY(
			SELECT ctid FROM t WHERE k % 97 = :k % 97 FOR UPDATE SKIP LOCKED));'
	],
	update => [
		10,
		'UPDATE t SET v = v + 1 WHERE ctid = ANY (ARRAY(
			SELECT ctid FROM t WHERE k BETWEEN :k AND :k + 300 FOR UPDATE SKIP LOCKED));'
	],
	vacuum => [ 3, 'VACUUM (SKIP_LOCKED) t;' ],
	maintain => [ 1, q{SELECT bbtree_maintain('t_k'), bbtree_maintain('t_g');} ],
	verify => [ 1, q{SELECT bbtree_verify('t_g'), bbtree_verify('t_n');} ],
	read => [
		10,
		q{SELECT 1 / (ARRAY(SELECT k FROM t WHERE k BETWEEN :k AND :k + 2000 ORDER BY k DESC) =
					  ARRAY(SELECT k FROM t WHERE k + 0 BETWEEN :k AND :k + 2000 ORDER BY -k))::int,
				 1 / ((SELECT count(*) FROM t WHERE g = :k / 500) =
					  (SELECT count(*) FROM t WHERE g + 0 = :k / 500))::int,
				 1 / (ARRAY(SELECT ctid FROM t WHERE r = :k / 4000 ORDER BY 1) =
					  ARRAY(SELECT ctid FROM t WHERE r + 0 = :k / 4000 ORDER BY 1))::int;}
	]);

# start_load(NODE, SECONDS, SCRIPT_NAMES or none for all)
#
# Returns a function that waits for the load's end, and returns what it wrote to stderr.
sub start_load
{
	my ($node, $seconds, @names) = @_;
	local $ENV{PGOPTIONS} = '-c client_min_messages=error -c random_page_cost=0.1 -c jit=off';
	my $finish = JoineryTest::start_pgbench(
		$node,
		[ '--client=4', "--time=$seconds", '--random-seed=1' ],
		map { [ $_->[0], "\\set k random(0, 20000)\n$_->[1]" ] } @scripts{ @names ? @names : sort keys %scripts });

	return sub {
		my ($transactions, $errors) = $finish->();
		note "$transactions transactions";
		return $errors;
	};
}

sub check_indexes
{
	my ($node, $when) = @_;
	local $Test::Builder::Level = $Test::Builder::Level + 1;
	my $digest = q{SELECT count(*), sum(hashtext(ctid::text)) FROM t};
	my @names = sort keys %indexes;
	my @checks = map { "$digest WHERE " . substr($_, 2) . " IS NOT NULL; SELECT FROM bbtree_verify('$_');" } @names;
	my ($wanted, @got) = split /\n+/,
	  $node->safe_psql('postgres', "$digest; SET enable_seqscan = off; SET jit = off; @checks");

	return is_deeply(\@got, [ ($wanted) x @names ], "$when: the indexes are sound, and agree with the table");
}

1;

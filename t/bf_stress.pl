# BF Merge Join agrees with stock within one snapshot while leaves split, merge and are vacuumed,
# on the primary and on a standby. It survives a damaged leaf.
use strict;
use warnings;

use JoineryTest;
use Test::More;

my $seconds = $ENV{BF_STRESS_SECONDS} // 3;
my $primary = start_node('primary', allows_streaming => 1, conf => "autovacuum = off\n");

load_sql_helpers($primary);
$primary->safe_psql(
	'postgres', q{
	-- Every other thousand of a's rows repeat their keys, and lie in folded leaves.
	CREATE TABLE a AS SELECT (i - i % 10 * (i / 1000 % 2)) * 2 AS k, i AS v FROM generate_series(1, 6000) i;
	CREATE TABLE b AS SELECT i * 2 + sign(i % 300)::int AS k, i AS v FROM generate_series(1, 6000) i;
	CREATE INDEX ON a USING bbtree (k) WITH (filter_levels = 2);
	CREATE INDEX ON b USING bbtree (k) INCLUDE (v);
	CREATE TABLE c AS SELECT generate_series(1, 3000) AS k;
	CREATE INDEX ON c USING bbtree (k);
	VACUUM (ANALYZE) a, b, c;

	-- The sleep lets the trees change while the join stands in the middle of them.
	CREATE FUNCTION answer(query text) RETURNS text LANGUAGE plpgsql AS $$
	DECLARE
		pair record;
		rows bigint := 0;
		total bigint := 0;
	BEGIN
		FOR pair IN EXECUTE query LOOP
			rows := rows + 1;
			total := total + pair.k;
			IF rows = 1 AND current_setting('joinery.enabled')::bool THEN
				PERFORM pg_sleep(0.03);
			END IF;
		END LOOP;
		RETURN rows || ' rows, sum ' || total;
	END $$;

	CREATE PROCEDURE compare(shape int) LANGUAGE plpgsql AS $$
	DECLARE
		query text := (ARRAY['SELECT k FROM a JOIN b USING (k)',
			'SELECT a.v + b.v AS k FROM a JOIN b USING (k)',
			'SELECT k FROM b WHERE NOT EXISTS (SELECT FROM a WHERE a.k = b.k)',
			'SELECT k FROM a FULL JOIN b USING (k)'])[shape];
		plan json;
		ours text;
		stock text;
	BEGIN
		PERFORM force_only('bf_merge_join');
		EXECUTE 'EXPLAIN (FORMAT JSON) ' || query INTO plan;
		ASSERT plan::text LIKE '%BF Merge Join%';
		ours := answer(query);
		SET LOCAL joinery.enabled = off;
		stock := answer(query);
		ASSERT ours = stock, format('%s: %s, but stock has %s', query, ours, stock);
	END $$;
});

my $standby = start_standby($primary, 'hot_standby_feedback = on');

my %scripts = (
	compare => q{
		\set shape random(1, 4)
		BEGIN ISOLATION LEVEL REPEATABLE READ;
		CALL compare(:shape);
		COMMIT;
	},
	write => q{
		\set from random(0, 12000)
		\set gone random(0, 12000)
		BEGIN;
		SELECT pg_advisory_xact_lock(1);
		INSERT INTO a SELECT :from + i % (1 + :gone % 400) * 2, i FROM generate_series(1, 900) i;
		INSERT INTO b SELECT :gone + i * 2, i FROM generate_series(1, 900) i;
		DELETE FROM a WHERE k BETWEEN :gone AND :gone + 2000;
		DELETE FROM b WHERE k BETWEEN :from AND :from + 2000;
		\if :from % 4 = 0
		ROLLBACK;
		\else
		COMMIT;
		\endif
	},
	vacuum => 'VACUUM (INDEX_CLEANUP ON, TRUNCATE OFF) a, b;');

my $options = [ '--client=2', "--time=$seconds" ];
my %runs = (
	writers => start_pgbench($primary, $options, [ 1, $scripts{write} ], [ 1, $scripts{vacuum} ]),
	'joins on the primary' => start_pgbench($primary, $options, [ 1, $scripts{compare} ]),
	'joins on the standby' => start_pgbench($standby, $options, [ 1, $scripts{compare} ]));

for my $name (sort keys %runs)
{
	my ($transactions, $errors) = $runs{$name}->();

	is($errors, '', "$name ran without an error");
	cmp_ok($transactions, '>', 0, "$name did some work");
}

like(
	$standby->safe_psql(
		'postgres', q{
		SELECT force_only('bf_merge_join');
		EXPLAIN (ANALYZE) SELECT k FROM c JOIN c c2 USING (k)}),
	qr/BF Merge Join.*rows=3000[. ].*Heap Fetches: 0\b/s,
	'a join on the standby reads only the index');

# A key that is out of order gets an error, not an endless search: here the last of a lone leaf.
$primary->safe_psql('postgres',
	'CREATE TABLE d AS SELECT generate_series(1, 100) AS k; CREATE INDEX d_k ON d USING bbtree (k)');
my $path = $primary->data_dir . '/' . $primary->safe_psql('postgres', "SELECT pg_relation_filepath('d_k')");
my $block_size = $primary->safe_psql('postgres', 'SHOW block_size');
$standby->stop;
$primary->stop;
open(my $file, '+<:raw', $path) or die "cannot open $path: $!";
seek($file, 2 * $block_size + 24 + 99 * 8, 0) or die "cannot seek in $path: $!";
print $file pack('Q', (1 << 63) + (1 << 40) + 100);
close($file) or die "cannot write $path: $!";
$primary->append_conf('postgresql.conf', 'ignore_checksum_failure = on');
$primary->start;
like(
	(
		$primary->psql(
			'postgres', q{
			SELECT force_only('bf_merge_join');
			SELECT count(c.k) FROM d LEFT JOIN c USING (k)})
	)[2],
	qr/index "d_k" or "c_k_idx" is damaged: keys are out of order/,
	'a key out of order is reported');

done_testing();

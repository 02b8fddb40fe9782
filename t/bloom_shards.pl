# Bloom Join with shards: which keys each gets, what a server is asked, and what the operator allows.
use strict;
use warnings;

use BloomSites;
use PostgreSQL::Test::Utils;
use Test::More;

my ($main, $east, $plain) = start_sites();
my $unaided = 'SET joinery.force = off';
my @sites = ([ east => $east ], [ west => $main ], [ plain => $plain ]);

# The statements that a server receives while some code runs.
sub heard_by
{
	my ($node, $code) = @_;
	my $start = -s $node->logfile;

	$code->();
	return slurp_file($node->logfile, $start);
}
$plain->safe_psql('postgres', "ALTER DATABASE postgres SET log_statement = 'all'");
$east->safe_psql('postgres', "ALTER DATABASE postgres SET log_statement = 'all'");

# Each layout: its partition key, its partitions' bounds, and the columns to join by. The partitions
# are at east, west and plain in turn, and each is a table that holds just its own rows.
my %layouts = (
	by_range => [
		'RANGE (k)',
		[ 'FOR VALUES FROM (MINVALUE) TO (2000)', 'FOR VALUES FROM (3000) TO (5000)', 'DEFAULT' ], 'k'
	],
	by_two => [
		'RANGE (g, k)',
		[
			'FOR VALUES FROM (0, MINVALUE) TO (1, 3000)',
			'FOR VALUES FROM (1, 3000) TO (2, MAXVALUE)',
			'FOR VALUES FROM (3, 0) TO (MAXVALUE, MAXVALUE)'
		],
		'k, g'
	],
	by_list => [ 'LIST (g)', [ 'FOR VALUES IN (0, 3, NULL)', 'FOR VALUES IN (1)', 'DEFAULT' ], 'k, g' ],
	by_hash => [ 'HASH (k)', [ map { "FOR VALUES WITH (MODULUS $_)" } '2, REMAINDER 0', '4, REMAINDER 1', '4, REMAINDER 3' ], 'k' ],
	by_word => [ 'HASH (word)', [ map { "FOR VALUES WITH (MODULUS 3, REMAINDER $_)" } 0 .. 2 ], 'word' ]);
my $rows = 'SELECT i AS k, i % 5 AS g, md5(i::text)::varchar AS word FROM generate_series(1, 6000) i';

here("CREATE TABLE keys AS SELECT k::int8, g::int2, word::text FROM ($rows) s WHERE k % 51 = 0; ANALYZE keys");
for my $name (sort keys %layouts)
{
	my ($key, $bounds, $columns) = @{ $layouts{$name} };
	my $create = "CREATE TABLE $name (k int, g int, word varchar) PARTITION BY $key";

	on_all_sites(
		join ';', $create,
		(map { "CREATE TABLE ${name}_$_ PARTITION OF $name $bounds->[$_]" } 0 .. 2),
		"INSERT INTO $name $rows", "ANALYZE $name");
	here(
		join ';', $create,
		map { "CREATE FOREIGN TABLE ${name}_$_ PARTITION OF $name $bounds->[$_] SERVER $sites[$_][0]" } 0 .. 2);

	my $join = "keys a LEFT JOIN $name b USING ($columns)";
	my $at_plain = "(SELECT * FROM keys WHERE k IN (SELECT k FROM ${name}_2 OFFSET 0))";
	my $own_keys = here("SET joinery.enabled = off; SELECT count(*) FROM $at_plain s");
	my ($list) = heard_by($plain, sub { here("SELECT count(b.k) FROM $join") }) =~ /\$1 = '\{(.*?)\}'/;

	joins_as_stock("$name: lists", "SELECT * FROM $join", { Fetched => 117, 'Key Lists' => 3 });
	is(scalar(split /,/, $list), $own_keys, "$name: a shard gets its own keys only");
	joins_as_stock(
		"$name: filters",
		"SELECT * FROM $join",
		{ Fetched => 117, 'Filter Sent To' => 'b_1 b_2' },
		'SET joinery.bloom_filter_bits = 100000');
	here("CREATE TABLE ${name}_keys AS $at_plain; ANALYZE ${name}_keys");
	joins_as_stock(
		"$name: shards without keys",
		"SELECT * FROM ${name}_keys JOIN $name USING ($columns)",
		{ Fetched => $own_keys, 'Shards Skipped' => 2 }, $unaided);
}
joins_as_stock(
	'a key that does not decide the partition',
	'SELECT * FROM keys JOIN by_list USING (k)',
	{ Fetched => 117, 'Shards Skipped' => '' });
joins_as_stock(
	'keys that no partition can hold',
	'SELECT * FROM (VALUES (4294967297), (NULL), (2)) a (k) LEFT JOIN by_hash USING (k)',
	{ Fetched => 1, 'Shards Skipped' => 2 });
is( here(
		"$unaided; SELECT count(*) > 0 FROM by_range_keys JOIN by_range USING (k);
		 SELECT server_name FROM postgres_fdw_get_connections()"),
	"t\nplain",
	'a shard without keys is not contacted');

# Partitions of partitions, with the columns in another order, and one of them local.
here(<<~"SQL");
	CREATE TABLE nested (k int, g int, word varchar) PARTITION BY RANGE (k);
	CREATE TABLE nested_here PARTITION OF nested FOR VALUES FROM (6001) TO (MAXVALUE);
	INSERT INTO nested_here VALUES (6001, 1, 'here');
	CREATE TABLE nested_low (word varchar, g int, k int) PARTITION BY HASH (word);
	SELECT format('CREATE FOREIGN TABLE nested_%s PARTITION OF nested_low FOR VALUES WITH (MODULUS 3, REMAINDER %1\$s)
	               SERVER plain OPTIONS (table_name ''by_word_%1\$s'')', n) FROM generate_series(0, 2) n \\gexec
	ALTER TABLE nested ATTACH PARTITION nested_low FOR VALUES FROM (1) TO (6001);
	SQL
joins_as_stock(
	'two levels',
	"SELECT * FROM (VALUES (7, md5('7')), (6001, 'here')) a (k, word) LEFT JOIN nested USING (k, word)",
	{ Fetched => 1, 'Shards Skipped' => 2 });
joins_as_stock(
	'other shards at each rescan',
	'SELECT n, (SELECT sum(b.k) FROM keys a LEFT JOIN by_range b USING (k) WHERE a.k / 1000 = n)
	 FROM generate_series(0, 5) n', { 'Shards Skipped' => 12 });

# Tables that have never been analysed here.
on_all_sites(<<~"SQL");
	CREATE TABLE big AS SELECT i AS k, i % 5 AS g, md5(i::text) AS word FROM generate_series(1, 30000) i;
	CREATE INDEX ON big (g, k);
	CREATE TABLE changing AS TABLE big;
	CREATE VIEW endless AS SELECT generate_series(1, 1e15::int8) AS k;
	CREATE VIEW failing AS SELECT k + 0 / (k - 5000) AS k FROM big;
	CREATE VIEW pairs AS SELECT a.k, b.word FROM big a JOIN big b USING (g, k);
	ANALYZE big, changing;
	SQL
here("IMPORT FOREIGN SCHEMA public LIMIT TO (big, changing, endless, failing, pairs, by_hash) FROM SERVER $_ INTO $_")
  for qw(east plain);
here('CREATE TABLE many AS SELECT k, k % 5 AS g FROM generate_series(10, 30000, 10) k; ANALYZE many');
joins_as_stock("never analysed at $_", "SELECT * FROM many JOIN $_.big USING (k)",
	{ Fetched => [ 3000, 3500 ] }, $unaided)
  for qw(east plain);
here('ANALYZE east.big, plain.big, east.changing, plain.changing');

# A server is asked about itself once, and again when an answer has proved wrong.
my $count = 'SELECT count(*) FROM many JOIN east.changing USING (k)';
my $heard = heard_by($east, sub { here("$count; $count; $count") });
is(scalar(() = $heard =~ /FROM pg_extension/g), 1, 'three queries ask about the server once');
is(scalar(() = $heard =~ /FROM pg_index/g), 1, 'and about the table');

my $at_east = 'psql -Xq -d "' . $east->connstr('postgres') . '" -c';
for my $case (
	[ 'a column changes its type', "ALTER TABLE changing ALTER k TYPE text USING '0' || k" ],
	[ 'and back', 'ALTER TABLE changing ALTER k TYPE int8 USING k::int8' ],
	[ 'joinery moves', 'ALTER EXTENSION joinery SET SCHEMA public', 'Filter Sent To' ],
	[ 'joinery is dropped', 'DROP EXTENSION joinery', 'Key List Sent To' ],
	[ 'joinery is created', 'CREATE EXTENSION joinery', 'Filter Sent To' ])
{
	my ($name, $change, $shown) = @$case;

	joins_as_stock(
		"stale answers: $name",
		'SELECT * FROM many JOIN east.changing b USING (k)',
		$shown ? { $shown => 'b' } : {},
		($shown ? 'SET joinery.bloom_filter_bits = 100000;' : '') . "$count;\n\\! $at_east \"$change\"\n");
}

# A condition on a table with partitions is tested once, above them all.
for my $case ([ east => 'joinery_bloom_test', 'SET joinery.bloom_filter_bits = 100000' ], [ plain => 'ANY|IN', '' ])
{
	my ($site, $test, $settings) = @$case;

	like(
		here(
			"$settings; SET work_mem = '1MB';
			 EXPLAIN (ANALYZE, VERBOSE) SELECT * FROM many LEFT JOIN $site.by_hash USING (k)"),
		qr/OFFSET 0\) s WHERE .*($test)/,
		"remote partitions at $site share one condition");
}

# Where stock would look each key up, the remote index gets them all at once.
my $estimates = "$unaided; BEGIN; ALTER SERVER plain OPTIONS (ADD use_remote_estimate 'true', SET fetch_size '100', ADD fdw_startup_cost '1')";
my $few = '(SELECT * FROM keys WHERE k < 500) a';
joins_as_stock(
	'lookups by two columns',
	"SELECT * FROM $few JOIN plain.big USING (g, k)",
	{ Fetched => 9, 'Key Lists' => 1 }, $estimates);
like(
	here("$estimates; EXPLAIN (ANALYZE, VERBOSE) SELECT * FROM $few JOIN plain.pairs USING (k) WHERE a.k < 100"),
	qr/Bloom Join.*LATERAL/s,
	'a view is searched for each key in turn, as by stock');

# Rows that stock would keep for the next rescan are not fetched again and again.
$heard = heard_by(
	$plain,
	sub {
		here(
			"$unaided; SELECT sum((SELECT count(*) FROM many a JOIN plain.big USING (k) WHERE a.k > n))
			 FROM generate_series(1, 60) n");
	});
cmp_ok(scalar(() = $heard =~ /: DECLARE/g), '<', 20, 'rescans come to keep the rows');

# Under a LIMIT, a table is asked for few rows at first, and a view is read no further than by stock.
like(
	heard_by($east, sub { is(here('SELECT count(*) FROM (SELECT FROM many JOIN east.big USING (k) LIMIT 5) s'), 5, 'a limit') }),
	qr/FETCH 20 FROM/,
	'a short first fetch');
$heard = heard_by(
	$east,
	sub {
		joins_as_stock('a limit that is not reached',
			'SELECT * FROM many a JOIN east.big b ON a.k = b.k AND a.k + b.g > 29970 LIMIT 5', {});
	});
like($heard, qr/FETCH 20 .*FETCH 160 .*FETCH 1000 /s, 'then fetches grow');
for my $view (qw(east.endless plain.endless east.failing plain.failing))
{
	my $query = "SELECT k FROM (VALUES (3), (5)) a (k) JOIN $view USING (k) LIMIT 2";

	joins_as_stock("a limit on $view", $query, {}, "$unaided; SET statement_timeout = '1min'");
}

# Stock's fetches are short, so a remote timeout that a whole scan might exceed means no condition.
# The table only pretends to be large.
$east->safe_psql('postgres', <<~'SQL');
	CREATE TABLE vast (k int);
	CREATE TABLE vast_child () INHERITS (vast);
	INSERT INTO vast_child SELECT generate_series(1, 3000);
	UPDATE pg_class SET reltuples = 1e9 WHERE relname = 'vast_child';
	SQL
here('IMPORT FOREIGN SCHEMA public LIMIT TO (vast) FROM SERVER east INTO east');
for my $case ([ '1min', 3000 ], [ '1d', 58 ])
{
	joins_as_stock(
		"a remote timeout of $case->[0]",
		'SELECT * FROM keys LEFT JOIN east.vast USING (k)',
		{ Fetched => $case->[1] },
		"BEGIN; ALTER SERVER east OPTIONS (ADD options '-c statement_timeout=$case->[0]')");
}

# The operator's say.
my $excluded = 'SET joinery.bloom_excluded_servers';
for my $case ([ 'east', 'b_2 b_3' ], [ 'PLAIN, east', 'b_2' ], [ "'*'", '' ], [ 'eas', 'b_1 b_2 b_3' ])
{
	joins_as_stock(
		"excluding $case->[0]",
		'SELECT * FROM keys LEFT JOIN by_range b USING (k)',
		{ 'Key List Sent To' => $case->[1] },
		"$excluded = $case->[0]");
}
$heard = heard_by(
	$east,
	sub {
		here(
			"PREPARE p AS SELECT count(*) FROM many JOIN east.big USING (k); EXPLAIN EXECUTE p;
			 $excluded = east; EXECUTE p; SELECT count(*) FROM by_list_1 JOIN east.big USING (k)");
	});
like($heard, qr/DECLARE/, 'an excluded server is read');
unlike($heard, qr/\$1|joinery_bloom/, 'but is sent no values, even by an older plan');
like(
	($main->psql('hub', "CREATE ROLE anyone; SET ROLE anyone; $excluded = ''"))[2],
	qr/permission denied to set parameter/,
	'only a superuser can change that');

here('CREATE TABLE most AS SELECT k FROM generate_series(1, 30000) k WHERE k % 10 < 7; ANALYZE most');
for my $case ([ 1, qr/Key List Sent To/ ], [ 1e6, qr/\A(?!.*Sent To)/s ])
{
	like(
		here("$unaided; SET joinery.link_speed = $case->[0]; EXPLAIN ANALYZE SELECT * FROM most JOIN plain.big USING (k)"),
		$case->[1], "a link of $case->[0] megabits");
}

done_testing();

# The life of a foreign scan under Bloom Join: user mappings, savepoints, snapshots, parameters,
# views, and remote servers that change or refuse.
use strict;
use warnings;

use BloomSites;
use PostgreSQL::Test::Utils;
use Test::More;

my ($main, $east, $plain) = start_sites();

on_all_sites(<<~'SQL');
	CREATE TABLE big AS SELECT i AS k, i % 3 AS g, md5(i::text) AS note FROM generate_series(1, 10000) i;
	CREATE ROLE app LOGIN;
	GRANT SELECT ON big TO app;
	ALTER TABLE big ENABLE ROW LEVEL SECURITY;
	CREATE POLICY few ON big TO app USING (k < 100);

	CREATE TABLE kinds (id, name) AS VALUES (0, 'account'), (1, 'colour');
	CREATE TABLE attrs AS
	  SELECT i % 2 AS kind, CASE i % 2 WHEN 0 THEN i::text ELSE 'red' END AS val FROM generate_series(1, 10000) i;
	CREATE VIEW accounts AS SELECT val::int AS k FROM attrs JOIN kinds ON id = kind WHERE name = 'account';
	CREATE VIEW draw AS SELECT k FROM generate_series(1, 30000) k ORDER BY random() LIMIT 15000;
	CREATE VIEW stamped AS SELECT k, (SELECT clock_timestamp()) AS stamp FROM big;
	ANALYZE;
	SQL
$east->safe_psql('postgres', 'GRANT USAGE ON SCHEMA "Odd "" Name" TO app');
here(<<~"SQL") for qw(east west plain);
	IMPORT FOREIGN SCHEMA public FROM SERVER $_ INTO $_;
	ANALYZE $_.big, $_.accounts, $_.draw, $_.stamped;
	CREATE USER MAPPING FOR app SERVER $_ OPTIONS (user 'app', password_required 'false');
	GRANT USAGE ON SCHEMA $_ TO app;
	GRANT SELECT ON $_.big TO app;
	SQL
here(<<~'SQL');
	CREATE TABLE keys AS SELECT i * 10 AS k FROM generate_series(1, 1000) i;
	CREATE TABLE all_keys AS SELECT generate_series(1, 30000) AS k;
	CREATE TABLE staged (k) AS VALUES (NULL), (0), (5);
	CREATE TABLE groups AS SELECT i AS n, i AS g FROM generate_series(0, 2) i;
	CREATE TABLE both_sites (LIKE east.big);
	CREATE FOREIGN TABLE at_east () INHERITS (both_sites) SERVER east OPTIONS (table_name 'big');
	CREATE FOREIGN TABLE at_plain () INHERITS (both_sites) SERVER plain OPTIONS (table_name 'big');
	GRANT SELECT ON keys, both_sites TO app;
	ANALYZE keys, all_keys, staged, groups, both_sites, at_east, at_plain;
	SQL

# gives(NAME, STATEMENTS, OUTPUT): in a transaction that is rolled back, and with Bloom Join.
sub gives
{
	my ($name, $sql, $expected) = @_;
	local $Test::Builder::Level = $Test::Builder::Level + 1;
	my (undef, $stdout, $stderr) = $main->psql('hub', <<~"SQL");
		LOAD 'auto_explain';
		SET auto_explain.log_min_duration = 0;
		SET auto_explain.log_nested_statements = on;
		SET auto_explain.log_level = notice;
		BEGIN; $sql; COMMIT AND CHAIN; ROLLBACK;
		SQL

	is($stdout, $expected, $name) or diag($stderr);
	like($stderr, qr/Custom Scan \(Bloom Join\)/, "$name: Bloom Join ran");
	return;
}

for my $case ([ 'east.big', 1 ], [ 'plain.big', 1 ], [ 'both_sites', 2 ])
{
	my ($table, $copies) = @$case;
	my $join = "keys LEFT JOIN $table b USING (k)";

	gives(
		"$table: a cursor keeps the user mapping that it was opened with",
		"SET LOCAL ROLE app; DECLARE c CURSOR FOR SELECT count(note) FROM $join; RESET ROLE; FETCH c",
		9 * $copies);
	gives(
		"$table: and so does a statement that changes the role",
		"SET LOCAL ROLE app; SELECT count(note) FROM
		   (SELECT k FROM keys WHERE set_config('role', 'none', true) IS NOT NULL OFFSET 0) keys
		   LEFT JOIN $table b USING (k)",
		9 * $copies);
	gives(
		"$table: a cursor outlasts the savepoint of its first fetch",
		"SET LOCAL joinery.bloom_filter_bits = 1; DECLARE c NO SCROLL CURSOR FOR SELECT note FROM $join;
		 SAVEPOINT s; MOVE 1 c; ROLLBACK TO s; MOVE ALL c;\n\\echo :ROW_COUNT\n",
		1000 * $copies - 1);
}

for my $site ('east', 'plain')
{
	gives(
		"$site: a statement does not see its own inserts",
		"SAVEPOINT s; INSERT INTO $site.big SELECT coalesce(k, 0) FROM staged s
		   WHERE NOT EXISTS (SELECT FROM $site.big b WHERE b.k = s.k);
		 SELECT count(*) FROM $site.big WHERE k = 0; ROLLBACK TO s",
		2);
	gives(
		"$site: nor when the key is an expression, and stays here",
		"SAVEPOINT s; INSERT INTO $site.big SELECT coalesce(k, 0) FROM staged s
		   WHERE NOT EXISTS (SELECT FROM $site.big b WHERE b.k + 0 = s.k);
		 SELECT count(*) FROM $site.big WHERE k = 0; ROLLBACK TO s",
		2);
	joins_as_stock(
		"$site: no condition reaches the rows that a view drops",
		"SELECT * FROM keys LEFT JOIN $site.accounts b USING (k)",
		{ Fetched => [ 1000, 1050 ] });
	gives(
		"$site: a view runs once, however many the keys",
		"SET LOCAL work_mem = '64kB'; SELECT count(b.k) FROM all_keys LEFT JOIN $site.draw b USING (k)",
		15000);
	gives(
		"$site: and however often the join is built",
		"SELECT count(DISTINCT (SELECT max(stamp) FROM keys LEFT JOIN $site.stamped b USING (k) WHERE k > n))
		 FROM generate_series(1, 4) n",
		1);
}
gives(
	'a remote filter is built for the present value of an InitPlan',
	'SELECT (SELECT count(a.note || x.note) FROM west.big a
	           JOIN (SELECT * FROM east.big WHERE g = (SELECT g FROM groups WHERE n = o.n) OFFSET 0) x USING (k))
	 FROM generate_series(0, 2) o (n)',
	"3333\n3334\n3333");
joins_as_stock(
	'a parameter that stock never computes',
	'SELECT n, (SELECT count(*) FROM west.big a
	              JOIN (SELECT * FROM east.big WHERE g = (SELECT 1 / o.n) AND o.n > 0 OFFSET 0) x USING (k))
	 FROM generate_series(0, 1) o (n)', {});

# Stock's index keeps the division from the rows where g is 0. Ours on k would not.
$plain->safe_psql('postgres', <<~'SQL');
	CREATE TABLE guarded AS SELECT i AS k, (i % 1000 = 0)::int AS g FROM generate_series(1, 50000) i;
	CREATE INDEX ON guarded (k);
	CREATE INDEX ON guarded ((g + g + g + g));
	ANALYZE guarded;
	SQL
here('IMPORT FOREIGN SCHEMA public LIMIT TO (guarded) FROM SERVER plain INTO plain');
joins_as_stock(
	'a remote condition that guards another',
	'SELECT * FROM (VALUES (999), (1000)) a(k) LEFT JOIN plain.guarded b ON a.k = b.k AND g + g + g + g = 4 AND 1 / g = 1',
	{ Fetched => 1 });

# Closed catalogs, one after another. What a scan's columns are is known without them.
for my $catalog (qw(pg_proc pg_extension pg_index pg_class))
{
	$east->safe_psql('postgres', "REVOKE SELECT ON $catalog FROM PUBLIC");
	joins_as_stock(
		"$catalog is closed",
		'SELECT * FROM keys LEFT JOIN east.big b USING (k)',
		{ 'Filter Sent To' => '', 'Key List Sent To' => 'b', Fetched => 9 },
		'SET ROLE app; SET joinery.bloom_filter_bits = 100000');
	$east->safe_psql('postgres', "GRANT SELECT ON $catalog TO PUBLIC");
}

gives(
	'a group with local and foreign rows is not left with the foreign ones alone',
	'SET LOCAL joinery.force = off; SET LOCAL enable_nestloop = off; SET LOCAL enable_mergejoin = off;
	 SELECT sum(share) FROM (SELECT * FROM keys ORDER BY k LIMIT 9) w JOIN (
	   SELECT k, 10 / sum(v) AS share
	   FROM (SELECT k, 1 AS v FROM all_keys UNION ALL SELECT k, g * 0 FROM plain.big) u GROUP BY k) s USING (k)',
	90);

# A remote cursor that was declared anew under the savepoint would be lost with it.
gives('a cursor whose join is built again outlives a savepoint', <<~'SQL', "1|0\n10000\n2|1\n3|3");
	DECLARE c CURSOR FOR
	  SELECT o.n, (SELECT sum(b.g) FROM (SELECT * FROM groups WHERE n < o.n) a LEFT JOIN plain.big b ON k = a.n + 3)
	  FROM generate_series(1, 3) o (n);
	FETCH c;
	SAVEPOINT s;
	SELECT count(*) FROM plain.big;
	FETCH c;
	ROLLBACK TO s;
	FETCH c
	SQL

# The keys are more than the socket holds, and the server reads none while it waits for a lock.
# The first join is there so that the second has nothing to ask before it sends them.
$plain->safe_psql('postgres', <<~'SQL');
	CREATE TABLE locked AS SELECT repeat(md5(i::text), 150) AS k FROM generate_series(1, 300) i;
	CREATE FUNCTION take_lock() RETURNS int LANGUAGE sql AS 'LOCK public.locked; SELECT 1';
	CREATE VIEW locking AS SELECT take_lock();
	SQL
my ($socket, $port) = ($plain->host, $plain->port);
here(<<~"SQL");
	CREATE SERVER narrow FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '$socket', port '$port', dbname 'postgres');
	CREATE USER MAPPING FOR CURRENT_USER SERVER narrow;
	IMPORT FOREIGN SCHEMA public LIMIT TO (locked) FROM SERVER narrow INTO plain;
	IMPORT FOREIGN SCHEMA public LIMIT TO (locking) FROM SERVER plain INTO plain;
	CREATE TABLE long_keys AS SELECT repeat(md5(i::text), 150) AS k FROM generate_series(1, 150) i;
	ANALYZE long_keys;
	SQL
my $long_join = 'SELECT count(b.k) FROM long_keys LEFT JOIN plain.locked b USING (k)';
joins_as_stock('long keys', $long_join, { 'Bytes Sent' => [ 700_000, 800_000 ] });
my (undef, $counts, $cancelled) =
  $main->psql('hub', <<~"SQL", on_error_stop => 0, timeout => $PostgreSQL::Test::Utils::timeout_default);
	$long_join;
	BEGIN;
	SELECT * FROM plain.locking;
	SET LOCAL statement_timeout = '1s';
	$long_join;
	ROLLBACK;
	$long_join;
	SQL
like($cancelled, qr/\A.*statement timeout\z/, 'a join can be cancelled while it sends keys');
is($counts, "150\n1\n150", 'and the session goes on');

# postgres_fdw sends our set functions to a server that lists joinery, under the local schema's name.
my $overlap = 'SELECT count(*) FROM %s.big WHERE set_overlap(ARRAY[k], ARRAY[1, 2]) > 0';
is(here(sprintf $overlap, $_), 2, "set_overlap on a table at $_") for qw(west plain);
like(
	($main->psql('hub', sprintf $overlap, 'east'))[2],
	qr/function public\.set_overlap.* does not exist/,
	'set_overlap needs the same schema where joinery is listed');
is( here("SET joinery.force = off; SELECT remedy FROM joinery_advise('SELECT * FROM east.big JOIN plain.big USING (k)')"),
	'',
	'listing joinery is not advised where it would gain nothing');

done_testing();

# Bloom Join across servers that are not what the foreign tables say, or that fail.
use strict;
use warnings;

use BloomSites;
use Test::More;

my ($main, $east, $plain) = start_sites();
my $filter = 'SET joinery.bloom_filter_bits = 100000';

# Each case: the remote type, the declared one, the local key's, the remote value for i, and whether
# a filter and a key list can tell the rows apart. The local keys are 300 of the fetched values.
my @types = (
	[ 'int4', 'int4', 'int8', 'i - 500', 1, 1 ],
	[ 'int2', 'int8', 'int4', 'i - 500', 1, 1 ],
	[ 'int8', 'int4', 'int4', 'i', 1, 1 ],
	[ 'positive', 'int4', 'int4', 'i', 1, 1 ],
	[ 'text', 'int4', 'int4', "' 00' || i", 0, 0 ],
	[ 'int4', 'text', 'text', 'i', 1, 0 ],
	[ 'uuid', 'text', 'varchar', 'md5(i::text)::uuid', 1, 0 ],
	[ 'uuid', 'uuid', 'uuid', 'md5(i::text)::uuid', 1, 1 ],
	[ 'varchar(40)', 'text', 'varchar', q{'a"\,{} ''' || i}, 1, 1 ],
	[ 'text', 'text', 'text', "repeat(i::text, 2000)", 1, 1 ],
	[ 'char(9)', 'text', 'text', 'i', 1, 0 ],
	[ 'char(9)', 'char(9)', 'char(12)', 'i', 1, 1 ],
	[ 'text', 'char(6)', 'char(6)', "i || ' '", 1, 0 ],
	[ 'text', 'varchar(5)', 'text', "i || '      '", 0, 1 ],
	[ 'varchar(30)', 'varchar(20)', 'text', "'u' || i", 1, 1 ],
	[ 'varchar(40)', 'varchar(32)', 'text', "md5(i::text) || '  '", 0, 1 ],
	[ 'char(12)', 'char(9)', 'char(9)', 'i', 1, 1 ],
	[ 'numeric(9, 2)', 'numeric(12, 3)', 'numeric', 'i / 4.0', 0, 1 ],
	[ 'text', 'name', 'name', "i || repeat('n', 70)", 0, 0 ],
	[ 'name', 'name', 'text', 'i', 1, 0 ],
	[ 'numeric', 'numeric', 'numeric(12, 5)', 'i / 4.0', 1, 1 ],
	[ 'numeric', 'numeric(8, 1)', 'numeric', 'i + 0.04', 0, 1 ],
	[ 'float8', 'float8', 'float8', "CASE i WHEN 10 THEN '-0' WHEN 20 THEN 'NaN' ELSE i / 7::float8 END", 1, 1 ],
	[ 'float8', 'float4', 'float4', 'i / 7.0', 0, 0 ],
	[ 'float4', 'float4', 'float8', 'i / 7.0', 1, 0 ],
	[ 'date', 'date', 'date', "date '2000-01-01' + i", 1, 1 ],
	[ 'timestamptz', 'timestamptz', 'timestamptz', 'to_timestamp(i * 86400.5)', 1, 1 ],
	[ 'timestamp', 'timestamptz', 'timestamptz', 'to_timestamp(i)', 0, 0 ],
	[ 'timestamp', 'timestamp(0)', 'timestamp', 'to_timestamp(i + 0.3)', 0, 1 ],
	[ 'interval', 'interval', 'interval', "i * interval '-1 day 2 hours'", 1, 1 ],
	[ 'bytea', 'bytea', 'bytea', 'int4send(i)', 1, 1 ],
	[ 'inet', 'inet', 'inet', "inet '10.0.0.0' + i", 1, 1 ]);

my $odd_formats = "SET timezone = 'Asia/Kathmandu'; SET datestyle = 'SQL, DMY'; SET intervalstyle = sql_standard";
on_all_sites(
	'CREATE DOMAIN positive AS int CHECK (VALUE > 0); CREATE TABLE "Odd Table" AS SELECT '
	  . join(', ', map { "($types[$_][3])::$types[$_][0] AS \"Odd $_\"" } 0 .. $#types)
	  . ' FROM generate_series(1, 3000) i');
here(
	join ';', $odd_formats,
	map {
		my $case = $_;
		my ($declared, $local) = @{ $types[$case] }[ 1, 2 ];

		(   map {
				"CREATE FOREIGN TABLE $_.t$case (k $declared OPTIONS (column_name 'Odd $case'))
				 SERVER $_ OPTIONS (schema_name 'public', table_name 'Odd Table')"
			} qw(east plain)),
		  "CREATE TABLE k$case AS SELECT k::$local FROM
		     (SELECT k, row_number() OVER () FROM plain.t$case) s WHERE row_number % 10 = 0",
		  "ANALYZE k$case"
	} 0 .. $#types);
for my $case (0 .. $#types)
{
	my ($remote, $declared, $local, undef, $filters, $lists) = @{ $types[$case] };
	my $name = "$remote declared as $declared, against $local";

	joins_as_stock("filter of $name",
		"SELECT * FROM k$case a LEFT JOIN east.t$case b ON a.k = b.k",
		{ Fetched => $filters ? 300 : 3000, 'Filter Sent To' => 'b' },
		"$odd_formats; $filter");
	joins_as_stock("list of $name",
		"SELECT * FROM k$case a LEFT JOIN plain.t$case b ON a.k = b.k",
		{ Fetched => $lists ? 300 : 3000 }, $odd_formats);
}
here('CREATE FOREIGN TABLE west.t4 (k int4 OPTIONS (column_name \'Odd 0\')) SERVER west
      OPTIONS (schema_name \'public\', table_name \'Odd Table\')');
for my $query ('east.t4 JOIN west.t4 b', 'west.t4 b JOIN east.t4')
{
	joins_as_stock("a remote build of unknown keys in $query", "SELECT * FROM $query USING (k)", {});
}
my $prices = 'CREATE TABLE prices AS SELECT i::numeric(8, 1) AS k FROM generate_series(%d, %d) i';
$east->safe_psql('postgres', sprintf $prices, 1, 3000);
$main->safe_psql('postgres', sprintf $prices, 2901, 6000);
here("IMPORT FOREIGN SCHEMA public LIMIT TO (prices) FROM SERVER $_ INTO $_; ANALYZE $_.prices")
  for qw(east west);
joins_as_stock(
	'a remote build knows the type modifier',
	'SELECT * FROM east.prices a JOIN west.prices b USING (k)',
	{ Fetched => 200 }, $filter);
joins_as_stock(
	'keys beyond the remote type',
	'SELECT * FROM (VALUES (1::int8), (65537), (4294967297)) a(k) LEFT JOIN plain.t1 USING (k)',
	{ Fetched => 1 });

# Another encoding, and a key that it cannot hold.
$east->safe_psql('postgres', "CREATE DATABASE latin ENCODING 'LATIN1' TEMPLATE template0");
$east->safe_psql('latin', <<~'SQL');
	CREATE EXTENSION joinery;
	CREATE TABLE words AS SELECT chr(233) || i AS k FROM generate_series(1, 3000) i;
	SQL
$main->safe_psql('postgres', <<~'SQL');
	CREATE TABLE words AS SELECT chr(CASE WHEN i % 2 = 0 THEN 233 ELSE 8364 END) || i * 5 AS k
	FROM generate_series(1, 600) i;
	SQL
add_server('latin', $east, 'latin', ", extensions 'joinery'");
here(<<~'SQL');
	IMPORT FOREIGN SCHEMA public FROM SERVER latin INTO latin;
	IMPORT FOREIGN SCHEMA public LIMIT TO (words) FROM SERVER west INTO west;
	CREATE TABLE words AS TABLE west.words;
	ANALYZE words, west.words, latin.words;
	SQL
joins_as_stock(
	'filter in another encoding',
	'SELECT length(k) FROM words JOIN latin.words b USING (k)',
	{ Fetched => [ 300, 320 ] });
joins_as_stock(
	'few keys in another encoding',
	"SELECT length(k) FROM words a JOIN latin.words b USING (k) WHERE a.k ~ '^.[0-9]{1,2}\$'",
	{ 'Key List Sent To' => '' });
joins_as_stock(
	'relay between encodings',
	'SELECT length(k) FROM west.words a JOIN latin.words b USING (k)',
	{ 'Filters Built Remotely' => 1 });

SKIP:
{
	skip 'no ICU', 1 unless here("SELECT count(*) FROM pg_collation WHERE collname = 'und-x-icu'");

	my $collation =
	  "CREATE COLLATION caseless (provider = icu, locale = 'und-u-ks-level2', deterministic = false)";
	on_all_sites(<<~"SQL");
		$collation;
		CREATE TABLE cased AS SELECT (c || i) COLLATE caseless AS k
		FROM generate_series(1, 6000) i, unnest('{A, a}'::text[]) c;
		SQL
	here(<<~"SQL");
		$collation;
		CREATE FOREIGN TABLE plain.cased (k text) SERVER plain OPTIONS (schema_name 'public');
		CREATE FOREIGN TABLE east.cased (k text) SERVER east OPTIONS (schema_name 'public');
		CREATE TABLE cased AS TABLE plain.cased;
		SQL

	# The remote server returns each row for two batches.
	joins_as_stock(
		'remote collation calls more keys equal',
		'SELECT * FROM cased LEFT JOIN plain.cased b USING (k)',
		{ 'Key Lists' => [ 2, 9 ] },
		"SET work_mem = '64kB'");
	joins_as_stock(
		'local collation calls more keys equal',
		"SELECT * FROM cased a JOIN east.cased b ON a.k = b.k COLLATE caseless WHERE a.k ~ '^a1'",
		{ Scheme => 'local' });
}

# A server that lists joinery, but has none, another release, or one that the user may not use.
my $query = 'SELECT * FROM k0 a LEFT JOIN %s.t0 b USING (k)';
my $falls_back = { 'Key List Sent To' => 'b', 'Filter Sent To' => '', Fetched => 300 };
my $set_version = "UPDATE pg_extension SET extversion = %s WHERE extname = 'joinery'";
here("ALTER SERVER plain OPTIONS (ADD extensions 'joinery')");
joins_as_stock('listed but absent', sprintf($query, 'plain'), $falls_back, $filter);
$east->safe_psql('postgres', sprintf $set_version, "'9' || extversion");
joins_as_stock('another release', sprintf($query, 'east'), $falls_back, $filter);
$east->safe_psql('postgres', sprintf $set_version, 'substr(extversion, 2)');

# The join's own queries run under the user mapping of the view's owner, as the scan does.
$east->safe_psql('postgres', <<~'SQL');
	CREATE ROLE regress_remote LOGIN;
	GRANT SELECT ON "Odd Table" TO regress_remote;
	ALTER TABLE "Odd Table" ENABLE ROW LEVEL SECURITY;
	CREATE POLICY negative ON "Odd Table" USING ("Odd 0" < 0);
	SQL
here(<<~'SQL');
	CREATE ROLE regress_owner;
	CREATE ROLE regress_reader;
	CREATE USER MAPPING FOR regress_owner SERVER east OPTIONS (user 'regress_remote', password_required 'false');
	GRANT SELECT ON east.t0 TO regress_owner;
	CREATE VIEW owned AS TABLE east.t0;
	ALTER VIEW owned OWNER TO regress_owner;
	GRANT SELECT ON owned, k0 TO regress_reader;
	SQL
my $through_view = 'SELECT * FROM k0 LEFT JOIN owned USING (k)';
joins_as_stock('no right to the remote schema', $through_view,
	{ 'Key Lists' => 1, Fetched => 49 }, "SET ROLE regress_reader; $filter");
$east->safe_psql('postgres', 'GRANT USAGE ON SCHEMA "Odd "" Name" TO regress_remote');
joins_as_stock('user mapping and remote row security', $through_view,
	{ 'Rows Removed by Bloom Filter' => 450, Fetched => 49 }, "SET ROLE regress_reader; $filter");

# After a remote error, a cancel or a lost connection, the session joins again.
$east->safe_psql('postgres', <<~'SQL');
	CREATE VIEW failing AS SELECT i / (2000 - i) AS k FROM generate_series(1, 3000) i;
	CREATE VIEW slow AS SELECT i AS k FROM generate_series(1, 3000) i, pg_sleep(600);
	CREATE VIEW dying AS SELECT i AS k FROM generate_series(1, 3000) i, pg_terminate_backend(pg_backend_pid());
	SQL
here('IMPORT FOREIGN SCHEMA public LIMIT TO (failing, slow, dying) FROM SERVER east INTO east;
      CREATE FOREIGN TABLE east.missing (k int) SERVER east');
for my $case (
	[ 'failing', 0, qr/division by zero/ ],
	[ 'slow', 1000, qr/statement timeout/ ],
	[ 'dying', 0, qr/terminating connection|closed the connection/ ],
	[ 'missing', 0, qr/"east.missing" does not exist/ ])
{
	my ($table, $timeout, $error) = @$case;
	my (undef, $stdout, $stderr) = $main->psql('hub', <<~"SQL", on_error_stop => 0);
		$filter;
		SET statement_timeout = $timeout;
		SELECT count(*) FROM k0 LEFT JOIN east.$table USING (k);
		RESET statement_timeout;
		SELECT count(*) FROM k0 JOIN east.t0 USING (k);
		SQL

	like($stderr, $error, "$table remote table: its error");
	is($stdout, 300, "$table remote table: the session goes on");
}

# A filter that comes back is checked like one that goes out.
$_->safe_psql('postgres', <<~'SQL') for $main, $east;
	SELECT extnamespace::regnamespace AS schema FROM pg_extension WHERE extname = 'joinery' \gset
	ALTER AGGREGATE :schema.joinery_bloom_build(bytea, "any") RENAME TO sound_build;
	CREATE FUNCTION public.garble(bytea, bytea, anyelement) RETURNS bytea LANGUAGE sql AS 'SELECT $2';
	CREATE AGGREGATE :schema.joinery_bloom_build(bytea, anyelement) (SFUNC = public.garble, STYPE = bytea);
	SQL
my (undef, undef, $stderr) = $main->psql('hub', 'SELECT * FROM east.t0 JOIN west.t4 USING (k)');
like($stderr, qr/malformed Bloom filter/, 'a malformed answer is refused');

done_testing();

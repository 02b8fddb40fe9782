# Three servers on the loopback interface, for the tests of Bloom Join across servers.
package BloomSites;

use strict;
use warnings;

use Exporter 'import';
use JoineryTest ();
use JSON::PP;
use PostgreSQL::Test::Cluster;
use Test::More;

our @EXPORT = qw(start_sites add_server on_all_sites here bloom_nodes joins_as_stock);

my ($main, $east, $plain);

# Runs SQL in the database that joins, with Bloom Join forced.
sub here
{
	my ($sql) = @_;
	return $main->safe_psql('hub', $sql);
}

sub add_server
{
	my ($name, $node, $database, $options) = @_;
	my $port = $node->port;

	here(<<~"SQL");
		CREATE SERVER $name FOREIGN DATA WRAPPER postgres_fdw
		  OPTIONS (host '127.0.0.1', port '$port', dbname '$database', fetch_size '1000' $options);
		CREATE USER MAPPING FOR CURRENT_USER SERVER $name;
		CREATE SCHEMA $name;
		SQL
	return;
}

# Returns the servers main, east and plain; plain has no joinery. Main's database "hub" has a
# foreign server for each, and calls main itself "west". East's joinery is in an awkward schema.
sub start_sites
{
	my $conf = "listen_addresses = '127.0.0.1'\nautovacuum = off\nlog_statement = none\n";

	$main = JoineryTest::start_node('main', conf => $conf);
	$east = JoineryTest::start_node('east', conf => "$conf\nsession_preload_libraries = ''");
	$east->safe_psql('postgres',
		'CREATE SCHEMA "Odd "" Name"; ALTER EXTENSION joinery SET SCHEMA "Odd "" Name"');
	$plain = PostgreSQL::Test::Cluster->new('plain');
	$plain->init(extra => [ '--encoding=UTF8', '--no-locale' ]);
	$plain->append_conf('postgresql.conf', $conf);
	$plain->start;

	$main->safe_psql('postgres', 'CREATE DATABASE hub');
	JoineryTest::load_sql_helpers($main, 'hub');
	here(<<~'SQL');
		CREATE EXTENSION joinery;
		CREATE EXTENSION postgres_fdw;
		SELECT force_only('bloom_join');
		SELECT format('ALTER DATABASE hub SET %s = %s', name, setting) FROM pg_settings
		WHERE name ~ '^joinery\.(enable_|force)' \gexec
		SQL
	add_server('east', $east, 'postgres', ", extensions 'joinery'");
	add_server('west', $main, 'postgres', ", extensions 'joinery'");
	add_server('plain', $plain, 'postgres', '');
	return ($main, $east, $plain);
}

sub on_all_sites
{
	my ($sql) = @_;
	$_->safe_psql('postgres', $sql) for $main, $east, $plain;
	return;
}

# What EXPLAIN ANALYZE says of each Bloom Join that the statements report, outermost first.
sub bloom_nodes
{
	my ($sql) = @_;
	return map { decode_json($_) } grep { /^\{/ } split /\n/, here($sql);
}

# joins_as_stock(NAME, QUERY, EXPECTED, SETTINGS)
#
# Checks that QUERY returns stock's rows, and some. EXPECTED maps properties of the outermost Bloom
# Join to values or ranges; a missing one is empty, and "Fetched" is the rows of its foreign scans.
sub joins_as_stock
{
	my ($name, $query, $expected, $settings) = @_;
	local $Test::Builder::Level = $Test::Builder::Level + 1;
	my $output = here(($settings // '') . <<~"SQL");
		;
		SELECT nodes_run(\$q\$$query\$q\$, 'Bloom Join') LIMIT 1;
		SELECT same_as_stock(\$q\$$query\$q\$, 'Bloom Join');
		SQL
	my ($json) = $output =~ /^(\{.*)$/m;
	my $node = decode_json($json // '{}');

	like($output, qr/^same, [1-9]\d* rows\z/m, "$name: same rows as stock");
	$node->{Fetched} = rows_fetched($node);
	for my $property (sort keys %$expected)
	{
		my $value = $node->{$property} // '';
		my $wanted = $expected->{$property};

		$value = join ' ', sort @$value if ref $value eq 'ARRAY';
		if (ref $wanted eq 'ARRAY')
		{
			ok($value >= $wanted->[0] && $value <= $wanted->[1], "$name: $property is in range")
			  or diag("$value is not from $wanted->[0] to $wanted->[1]");
		}
		else
		{
			is($value, $wanted, "$name: $property");
		}
	}
	return $node;
}

sub rows_fetched
{
	my ($node) = @_;
	my $rows =
	  ($node->{'Node Type'} // '') eq 'Foreign Scan'
	  ? $node->{'Actual Rows'} * $node->{'Actual Loops'}
	  : 0;

	$rows += rows_fetched($_) for @{ $node->{Plans} // [] };
	return $rows;
}

1;

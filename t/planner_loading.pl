# The ways in which the library is loaded, or is not.
use strict;
use warnings;

use JoineryTest;
use PostgreSQL::Test::Utils;
use Test::More;

my $node = start_node('main', conf => "session_preload_libraries = ''\n");
my $tables = q{
	CREATE TABLE a AS SELECT i AS k, ARRAY[i] AS s FROM generate_series(1, 3000) i;
	CREATE TABLE b AS SELECT i * 3 AS k, ARRAY[i * 3] AS s FROM generate_series(1, 3000) i;
	ANALYZE a, b};
my $band = 'SELECT count(*) FROM a JOIN b ON a.k BETWEEN b.k - 1 AND b.k';
my $ours = qr/Custom Scan \(Progressive Merge Join\)/;

# Without preloading, CREATE EXTENSION names the command that fixes it.
$node->safe_psql('postgres', 'CREATE DATABASE "My Shop"');
$node->safe_psql('My Shop', $tables);
my (undef, undef, $notice) = $node->psql('My Shop', 'CREATE EXTENSION joinery');
like($notice, qr/NOTICE:  joinery is not preloaded/, 'a notice says that it is not preloaded');
unlike($node->safe_psql('My Shop', "EXPLAIN $band"), $ours, 'a new session has no hook');
like($node->safe_psql('My Shop', "LOAD 'joinery'; EXPLAIN $band"), $ours, 'LOAD adds the hook');
$node->safe_psql('My Shop', 'CREATE ROLE clerk LOGIN; GRANT pg_read_all_data TO clerk');
like($node->safe_psql('My Shop', "SET ROLE clerk; SELECT FROM joinery_stats; EXPLAIN $band"),
	$ours, 'so does reading joinery_stats, which anyone may');

my $loaded = "SELECT count(*) > 0 FROM pg_settings WHERE starts_with(name, 'joinery.')";
is($node->safe_psql('My Shop', "SELECT FROM a WHERE k = 0; $loaded"),
	$node->pg_version >= 18 ? 't' : 'f', 'from 18, so does a comparison');

my ($fix) = $notice =~ /HINT:  Run: (.*)/;
$node->safe_psql('My Shop', $fix);
like($node->safe_psql('My Shop', "EXPLAIN $band"), $ours, 'the command in the hint works');
(undef, undef, $notice) =
  $node->psql('My Shop', 'DROP EXTENSION joinery; CREATE EXTENSION joinery');
is($notice, '', 'there is no notice once it is preloaded');

# The hint keeps the libraries that are there already.
$node->safe_psql('postgres', "ALTER DATABASE postgres SET session_preload_libraries = 'auto_explain'");
(undef, undef, $notice) =
  $node->psql('postgres', 'DROP EXTENSION joinery; CREATE EXTENSION joinery');
like($notice, qr/= auto_explain, 'joinery';/, 'the hint keeps other libraries');
$node->safe_psql('postgres', 'ALTER DATABASE postgres RESET ALL');

# So do the README's statements, however a library is written.  If one fails, none has an effect.
my ($steps) = slurp_file('README.md') =~ /^(BEGIN;$ .*? ^COMMIT;)$/msx;
my $libraries = 'SHOW session_preload_libraries';

$node->append_conf('postgresql.conf', q{session_preload_libraries = '$libdir/auto_explain'});
$node->restart;
$node->psql('postgres', $steps, on_error_stop => 0);
is($node->safe_psql('postgres', $libraries), '$libdir/auto_explain', 'failed steps change nothing');

$node->safe_psql('postgres', 'CREATE DATABASE "New Shop"');
$node->safe_psql('New Shop', $tables);
my (undef, $plan, $messages) = $node->psql('New Shop', "$steps; EXPLAIN $band");
is($messages, '', "the README's steps run with no message");
like($plan, $ours, 'they take effect at once');
is($node->safe_psql('New Shop', $libraries), '$libdir/auto_explain,joinery', 'they keep other libraries');
like($node->safe_psql('New Shop', "EXPLAIN $band", extra_params => ['--username=clerk']),
	$ours, 'they serve new sessions of any user');

$node->append_conf('postgresql.conf', "shared_preload_libraries = 'joinery'");
$node->restart;
$node->safe_psql('postgres', $tables);
like($node->safe_psql('postgres', "EXPLAIN $band"), $ours, 'preloaded for the whole server');

# The extension can be moved; dropped, or never created, it leaves the nodes that need no SQL object.
$node->safe_psql('postgres', 'CREATE SCHEMA moved; ALTER EXTENSION joinery SET SCHEMA moved');
same_as_stock($node, 'SELECT a.k, b.k FROM a JOIN b ON moved.set_overlap(a.s, b.s) >= 1 AND a.k < 50',
	'Set Overlap Join', 'in another schema');
$node->safe_psql('postgres', 'DROP EXTENSION joinery');
my %conditions = (
	'Progressive Merge Join' => [ 'progressive_join', 'a.k = b.k' ],
	'Heap-Filter Merge Join' => [ 'heap_filter_join', 'a.k = b.k' ],
	'Bloom Join' => [ 'bloom_join', 'a.k = b.k' ],
	'Set Overlap Join' => [ 'set_overlap_join', 'a.s && b.s' ]);
for my $name (sort keys %conditions)
{
	my ($setting, $condition) = @{ $conditions{$name} };
	my $others_off = join '; ', map { "SET joinery.enable_$_->[0] = off" }
	  grep { $_->[0] ne $setting } values %conditions;

	same_as_stock($node, "SELECT a.k, b.k FROM a JOIN b ON $condition", $name,
		'without the extension', $others_off);

	# A cancelled join ends at once, and leaves no temporary file.
	my (undef, undef, $error) = $node->psql(
		'postgres', qq{
		SET joinery.force = on; $others_off; SET work_mem = '64kB'; SET statement_timeout = '300ms';
		SELECT count(*) FROM (SELECT k % 1 AS k, ARRAY[k % 1] AS s FROM a, generate_series(1, 30)) a
		JOIN (SELECT k % 1 AS k, ARRAY[k % 1] AS s FROM b, generate_series(1, 30)) b
		ON $condition AND a.k + b.k < 0},
		timeout => 60);
	like($error, qr/statement timeout/, "$name can be cancelled");
	is($node->safe_psql('postgres', 'SELECT count(*) FROM pg_ls_tmpdir()'),
		0, "$name leaves no temporary file");
}

done_testing();

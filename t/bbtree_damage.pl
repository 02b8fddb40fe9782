# The bytes on disk: damage is reported by name and crashes nothing, and hashes never change.
use strict;
use warnings;

use JoineryTest;
use PostgreSQL::Test::Utils;
use Test::More;

use constant { PAGE => 8192, START => 24, OPAQUE => 8192 - 24, ROOT => 1, FIRST_LEAF => 2 };

my $node = start_node('main', conf => "autovacuum = off\n");
plan skip_all => 'needs 8 kB pages' if $node->safe_psql('postgres', 'SHOW block_size') != PAGE;

sub write_file
{
	my ($path, $bytes) = @_;
	open my $file, '>:raw', $path or die "could not open $path: $!";
	print $file $bytes;
	close $file or die "could not write $path: $!";
	return;
}

# Where the root's entry of that number starts in the file, and then its sealed filter.
sub root_entry
{
	my ($bytes, $number) = @_;
	my $entry = ROOT * PAGE + unpack('S', substr($bytes, ROOT * PAGE + START + 4 * $number));
	return ($entry, $entry + 16 + unpack('S', substr($bytes, $entry + 8)));
}

# Name => the error that is wanted, and an edit of $_, the file of a root over a few packed leaves.
my $leaf = FIRST_LEAF * PAGE;
my %faults = (
	magic => [ 'not a bbtree metapage', sub { substr($_, START, 4) = 'junk' } ],
	version => [ 'has format version 99', sub { substr($_, START + 4, 4) = pack('L', 99) } ],
	truncated => [ 'points to block', sub { $_ = substr($_, 0, 3 * PAGE) } ],
	zeroed => [ 'not one of its pages', sub { substr($_, $leaf, PAGE) = "\0" x PAGE } ],
	header => [ 'impossible header', sub { substr($_, $leaf + OPAQUE + 16, 2) = pack('S', 9999) } ],
	stamp => [ 'stamp differs', sub { substr($_, $leaf + OPAQUE + 4, 4) = pack('L', 77) } ],
	disorder => [ 'out of order', sub { substr($_, $leaf + START + 80, 8) = substr($_, $leaf + START, 8) } ],
	bound => [
		"outside its leaf's bounds",
		sub { substr($_, (root_entry($_, 1))[0] + 24, 8) = substr($_, $leaf + START + 80, 8) }
	],
	slot => [ 'outside its page', sub { substr($_, ROOT * PAGE + START, 2) = pack('S', PAGE - 8) } ],
	filter_header => [ 'filter is malformed', sub { substr($_, (root_entry($_, 0))[1], 4) = "\xff" x 4 } ],
	filter_key => [
		'filter',
		sub {
			my ($entry, $filter) = root_entry($_, 0);
			my $size = unpack('S', substr($_, $entry + 10));
			substr($_, $filter + $size - 2, 1) ^= "\x01";
		}
	],
	lost_row => [ 'is not in it', sub { substr($_, $leaf + OPAQUE - 6, 6) = pack('SSS', 0, 0, 290) } ],

	# The table's code asserts that what an index gives it is sound.  0x8000 is the dead mark.
	tid_block => [ 'invalid TID', sub { substr($_, $leaf + OPAQUE - 6, 6) = pack('SSS', 0, 999, 0x8001) } ],
	tid_offset => [ 'invalid TID', sub { substr($_, $leaf + OPAQUE - 2, 2) = pack('S', 0x8000 | 3000) } ],
	tid_twice => [ 'is not in it', sub { substr($_, $leaf + OPAQUE - 12, 12) = pack('SSS', 0, 0, 0x8001) x 2 } ],
	false_mark => [ 'is not in it', sub { substr($_, $leaf + OPAQUE - 2, 2) |= pack('S', 0x8000) } ]);

# The first leaf of these is folded.  A group is a TID, a word, the number of TIDs listed, and a chain's start.
sub group { return $leaf + unpack('S', substr($_, $leaf + START + 2 * $_[0])) }
my %folded_faults = (
	group_slot => [ 'group lies outside', sub { substr($_, $leaf + START, 2) = pack('S', OPAQUE - 4) } ],
	group_size => [ 'group lies outside', sub { substr($_, group(0) + 14, 2) = pack('S', 2000) } ],
	group_overlap => [ 'overlap', sub { substr($_, group(1) + 14, 2) = pack('S', 1 + unpack('S', substr($_, group(1) + 14))) } ],
	group_order => [ 'out of order', sub { substr($_, group(0) + 18, 6) = substr($_, group(0) + 30, 6) } ],
	chain_start => [ 'chain of items is broken', sub { substr($_, group(0) + 16, 2) = pack('S', 30) } ],
	chain_loop => [
		'chain of items is broken',
		sub { substr($_, group(0) + 16, 2) = substr($_, group(0) + 24, 2) = pack('S', group(0) + 18 - $leaf) }
	],
	stray_gone => [ 'impossible flags', sub { substr($_, group(0) + 22, 2) |= pack('S', 0x2000) } ]);
%faults = (%faults, %folded_faults);

# Random damage goes to indexes of each leaf format.
my @columns = ('k', 's', 's, k');
my @random = map { "random_$_" } 1 .. 48;
my %repeating = map { $_ => 1 } keys %folded_faults, @random[ 30 .. 47 ];

$node->safe_psql(
	'postgres',
	join '',
	(   map {
			my $keys = $repeating{$_} ? 60 : 1100;
			"CREATE TABLE $_ AS SELECT i * 2654435761 % 4294967296 AS k, md5(i::text) AS s
			 FROM generate_series(0, 1099) n, LATERAL (SELECT 1 + n % $keys) AS key (i);"
		} sort(keys %faults), @random),
	(map { "CREATE INDEX ${_}_i ON $_ USING bbtree (k);" } sort keys %faults),
	(map { "CREATE INDEX $random[$_]_i ON $random[$_] USING bbtree ($columns[$_ % 3]);" } 0 .. $#random),
	(map { "INSERT INTO $_ SELECT * FROM $_ LIMIT 30;" } @random));
my %files = split /[|\n]/, $node->safe_psql('postgres',
	q{SELECT indrelid::regclass, pg_relation_filepath(indexrelid) FROM pg_index WHERE indexrelid::regclass::text ~ '_i$'});

$node->stop;
$node->command_ok([ 'pg_checksums', '--disable', '-D', $node->data_dir ], 'checksums are switched off')
  if (run_command([ 'pg_controldata', $node->data_dir ]))[0] =~ /checksum version:\s+1/;
srand 1;
for my $table (sort keys %files)
{
	my $path = $node->data_dir . "/$files{$table}";
	local $_ = slurp_file($path);

	if ($faults{$table})
	{
		$faults{$table}[1]->();
	}
	else
	{
		# Half of the hits are near a page's ends, where its structure is.
		for my $hit (1 .. 12)
		{
			my $page = 1 + int rand(length() / PAGE - 1);
			my $at = $hit % 2 ? START + int rand(PAGE - START) : (START + int rand 40, PAGE - 1 - int rand 80)[ rand 2 ];
			substr($_, $page * PAGE + $at, 1) = chr int rand 256;
		}
	}
	write_file($path, $_);
}
$node->start;

for my $name (sort keys %faults)
{
	my (undef, undef, $err) = $node->psql('postgres', "SELECT bbtree_verify('${name}_i')");
	like($err, qr/index "${name}_i" .*\Q$faults{$name}[0]\E/, "bbtree_verify finds: $name");
}
like(
	($node->psql('postgres', 'SET enable_seqscan = off; SELECT count(*) FROM stamp WHERE k > 0'))[2],
	qr/index "stamp_i" is damaged/,
	'a scan does not chase a bad link for ever');

my %pruning = (tid_block => qr/invalid TID/, tid_offset => qr/invalid TID/, tid_twice => qr/same TID/, false_mark => qr/^$/);
for my $name (sort keys %pruning)
{
	like(($node->psql('postgres', "INSERT INTO $name SELECT generate_series(1, 200)"))[2],
		$pruning{$name}, "pruning a full leaf keeps damage from the table: $name");
}

load_sql_helpers($node);
my (undef, $out, $err) = $node->psql(
	'postgres',
	q{SET enable_seqscan = off; SET enable_bitmapscan = off; SET jit = off; SELECT force_only('bf_merge_join');} . join(
		'',
		map {
			"SELECT bbtree_verify('${_}_i'); SELECT count(*) FROM bbtree_stats('${_}_i');
			 SELECT count(k) FROM $_ WHERE k > 0; SELECT max(md5(s)) FROM $_ WHERE s > '';
			 SELECT count(*) FROM $_ WHERE k = 2654435761; SELECT count(*) FROM $_ WHERE s = md5('1');
			 SELECT count(a.s) FROM $_ a JOIN $_ b USING (k); SELECT count(a.k) FROM $_ a JOIN $_ b USING (s);
			 INSERT INTO $_ SELECT * FROM $_ LIMIT 100;
			 INSERT INTO $_ SELECT i * 1000003::int8, md5((-i)::text) FROM generate_series(1, 600) i;
			 DELETE FROM $_ WHERE ctid > '(1,0)'; VACUUM $_; SELECT bbtree_maintain('${_}_i');"
		} sort keys %files) . q{SELECT 'survived'},
	on_error_stop => 0);
like($out, qr/survived$/, 'no use of a damaged index crashes the server');
like($err, qr/index "random_\d+_i" is damaged/, 'random damage is noticed');
is($node->safe_psql('postgres', q{REINDEX INDEX version_i; SELECT bbtree_verify('version_i')}),
	'', 'REINDEX mends it');

# Each key's code, as an insert stores it, and its position in a sealed filter of 24 bits.  If these
# change, existing indexes lose rows: raise the format version.
my @pinned = (
	[ 'int2', '-12345', '7fffcfc7 01b7d4de' ],
	[ 'int4', '-12345', '7fffcfc7 01b7d4de' ],
	[ 'int8', '-12345', '7fffcfc7 01b7d4de' ],
	[ 'int8', '1234567890123456789', '9be1a95d 010e0e39' ],
	[ 'oid', '4000000000', '58915b87 0117c4ec' ],
	[ 'bool', 'true', '80000001 0179371e' ],
	[ 'float4', '1.5', '1dd02298 01c3e93b' ],
	[ 'float8', '1.5', '1dd02298 01c3e93b' ],
	[ 'numeric', '12345.6700', '107266b4 0116509a' ],
	[ 'date', '2020-02-29', '80001cc4 0187c8b3' ],
	[ 'time', '12:34:56', 'ca8a2e19 01b0b2ae' ],
	[ 'timestamp', '2020-02-29 12:34:56', 'e124bd22 01d619a6' ],
	[ 'timestamptz', '2020-02-29 12:34:56+00', 'e124bd22 01d619a6' ],
	[ 'interval', '1 month 2 hours', '73bc1d9d 01aeca31' ],
	[ 'uuid', '0123456789abcdeffedcba9876543210', 'e5a44b12 0169f1aa' ],
	[ 'text', 'mortise and tenon', 'fe50ae71 01058330' ],
	[ 'varchar', 'mortise and tenon', 'fe50ae71 01058330' ],
	[ 'char(20)', 'mortise and tenon', 'fe50ae71 01058330' ],
	[ 'bytea', 'dovetail', 'f9238cb9 01bcd678' ],
	[ 'inet', '192.0.2.1/24', '28e3b7f1 01162a2a' ]);

my @pin_files = split /\n/, $node->safe_psql(
	'postgres',
	join(
		'',
		map {
			my ($type, $value) = @{ $pinned[$_] };
			"CREATE TABLE pin_$_ (k $type);
			 CREATE INDEX pin_${_}_i ON pin_$_ USING bbtree (k);
			 INSERT INTO pin_$_ VALUES ('$value');
			 DO 'BEGIN PERFORM bbtree_maintain(''pin_${_}_i''); END';
			 INSERT INTO pin_$_ TABLE pin_$_;
			 SELECT pg_relation_filepath('pin_${_}_i');"
		} 0 .. $#pinned) . 'CHECKPOINT');
for my $number (0 .. $#pinned)
{
	my ($type, $value, $wanted) = @{ $pinned[$number] };
	my $bytes = slurp_file($node->data_dir . "/$pin_files[$number]");
	my ($entry, $filter) = root_entry($bytes, 0);
	my $size = unpack('S', substr($bytes, $entry + 10));
	my $code = unpack('L', substr($bytes, $filter + (($size + 3) & ~3)));

	is(sprintf('%08x %s', $code, unpack('H*', substr($bytes, $filter + 4, $size - 4))),
		$wanted, "the filter bytes of $type $value");
}

done_testing();

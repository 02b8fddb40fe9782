# Concurrent writers, readers, VACUUM and maintenance; and immediate shutdowns in the midst of them.
use strict;
use warnings;

use BbtreeTest;
use JoineryTest;
use Test::More;
use Time::HiRes 'sleep';

my $node = start_node('main', conf => "shared_buffers = 4MB\nwal_level = replica\n");

create_busy_table($node);
$node->safe_psql(
	'postgres', q{
	CREATE UNLOGGED TABLE fleeting AS SELECT generate_series(1, 5000) AS k;
	CREATE INDEX fleeting_k ON fleeting USING bbtree (k)});

is(start_load($node, 3)->(), '', 'readers see what the table holds, and nobody fails');
check_indexes($node, 'after the load');

# Without page images, recovery has to apply every change, and to create every new page.
for my $images ('on', 'off')
{
	$node->append_conf('postgresql.conf', "full_page_writes = $images");
	$node->restart;

	my $wait = start_load($node, 60);
	sleep 0.7;
	$node->safe_psql('postgres', 'CHECKPOINT');
	sleep 0.7;
	$node->stop('immediate');
	unlike($wait->(), qr/ERROR/, 'the load runs until the crash');
	$node->start;
	check_indexes($node, "after a crash with full_page_writes $images");
}

is( $node->safe_psql(
		'postgres', q{
		INSERT INTO fleeting VALUES (7);
		SELECT entries FROM bbtree_stats('fleeting_k'), bbtree_verify('fleeting_k') WHERE level = 0}),
	1,
	'an unlogged index starts afresh');

# The free space map is not logged, so VACUUM must find free pages again by itself.
my $file = $node->data_dir . '/' . $node->safe_psql('postgres', q{SELECT pg_relation_filepath('t_s')});
my $size = q{SELECT pg_relation_size('t_s')};

$node->safe_psql('postgres', 'CALL add_rows(0, 10000); DELETE FROM t; VACUUM t');
$node->stop;
unlink "${file}_fsm" or die "could not remove ${file}_fsm: $!";
$node->start;
my $before = $node->safe_psql('postgres', $size);
is($node->safe_psql('postgres', "VACUUM t; CALL add_rows(0, 3000); $size"),
	$before, 'pages that the free space map had lost are reused');

# With wal_level = minimal, a new index is synced instead of logged.
$node->append_conf('postgresql.conf', "wal_level = minimal\nmax_wal_senders = 0\nwal_skip_threshold = 0");
$node->restart;
$node->safe_psql('postgres', 'BEGIN; REINDEX TABLE t; CALL add_rows(3000, 3000); COMMIT');
$node->stop('immediate');
$node->start;
check_indexes($node, 'after a crash that follows an unlogged build');

done_testing();

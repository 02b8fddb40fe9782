# Joins on PostGIS's conditions, where PostGIS is installed.
use strict;
use warnings;

use JoineryTest;
use PostgreSQL::Test::Utils;
use Test::More;

my $node = start_node('main', conf => "search_path = 'spelling, addons, public'\njit = off");
my $sweep = 'Progressive Merge Join';

unless ($node->safe_psql('postgres', q{SELECT count(*) FROM pg_available_extensions WHERE name = 'postgis'}))
{
  SKIP: { skip 'PostGIS is not installed', 1; }
	done_testing();
	exit;
}
load_sql_helpers($node);
$node->safe_psql('postgres', join "\n", map { slurp_file("sql/spelling_$_.psql") } qw(helpers geometries));

my @conditions = (
	(map { "a.geom $_ b.geom" } qw(&& ~ @ ~=)),
	(   map { "ST_$_(a.geom, b.geom)" }
		  qw(Intersects Contains ContainsProperly Within Covers CoveredBy Touches Crosses Overlaps Equals)),
	'ST_DWithin(a.geom, b.geom, 1)',
	'ST_DWithin(a.geom, b.geom, 0)',
	'ST_DWithin(a.geom, b.geom, b.k * 0.5)',
	'ST_DFullyWithin(a.geom, b.geom, 3)',
	'ST_Distance(a.geom, b.geom) < 2',
	'a.geom <-> b.geom <= a.k',
	'a.geom && ST_Expand(b.geom, 1)',
	'ST_Intersects(ST_MakePoint(a.x / 4.0, a.k), b.geom)');
my @outcomes = split /\n/, $node->safe_psql('postgres',
	"SET tests.node = '$sweep'; DO 'BEGIN PERFORM force_only(''progressive_join''); END';"
	  . join '', map { "SELECT in_all_joins('$_');" } @conditions);

like($outcomes[$_], qr/^same, [1-9]/, $conditions[$_]) for keys @conditions;

is( $node->safe_psql(
		'postgres', q{DO 'BEGIN PERFORM force_only(''automatic_index''); END';
		SELECT same_as_stock(query, 'Automatic Index'), node_property(query, 'Automatic Index', 'Structure')
		FROM unnest(ARRAY['a.geom && b.geom', 'ST_DWithin(a.geom, b.geom, 1)']) condition,
			format('SELECT id, ARRAY(SELECT id FROM b WHERE %s) FROM a', condition) query}),
	join("\n", ('same, 120 rows|sorted extents') x 2),
	'Automatic Index searches by boxes');

# Large geometries are toasted, and their pairs come together.
$node->safe_psql('postgres',
	'CREATE TABLE discs AS SELECT i AS id, ST_Buffer(ST_MakePoint(i, i), 2, 500) AS geom FROM generate_series(1, 9) i');
same_as_stock($node, "SELECT a.id, d.id FROM a $_ JOIN discs d ON ST_Intersects(d.geom, a.geom)",
	$sweep, "$_ join with large polygons") for qw(INNER LEFT RIGHT);

# Geography has some of the same functions, but distances on a sphere.
unlike(
	$node->safe_psql('postgres',
		'SET joinery.force = on; CREATE TABLE places (g geography); EXPLAIN SELECT FROM places a JOIN places b ON a.g && b.g AND ST_DWithin(a.g, b.g, 9)'),
	qr/$sweep/, 'geography is left to stock');

# Stock fails if it tests two SRIDs, however far apart they are, and not if it never does.
$node->safe_psql('postgres', q{INSERT INTO discs VALUES (-1, 'SRID=3857;POINT(500 500)')});
for my $setting ('enabled = off', 'force = on')
{
	like(
		($node->psql('postgres', "SET joinery.$setting; SELECT count(*) FROM a JOIN discs d ON ST_DWithin(a.geom, d.geom, 1)"))[2],
		qr/mixed SRID/, "two SRIDs fail with $setting");
}
$node->safe_psql('postgres', q{INSERT INTO discs VALUES (-2, 'SRID=3857;POINT(5 5)')});
same_as_stock($node, 'SELECT a.id, d.id FROM a JOIN discs d ON a.k = d.id AND ST_Intersects(a.geom, d.geom)',
	$sweep, 'two SRIDs that a key keeps apart');
same_as_stock($node,
	q{SELECT id FROM a WHERE id < 9 AND EXISTS (SELECT FROM discs d WHERE ST_DWithin(ST_MakePoint(a.id, a.id), d.geom, 5))},
	$sweep, 'another SRID after the first match');

done_testing();

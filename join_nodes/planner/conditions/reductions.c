/*
 * reductions.c
 *	  The table of reductions.
 *
 * A new spelling is a row here, an entry in known_calls.c if it cannot fail, and a template in
 * scripts/generators/spellings.py.
 */
#include "postgres.h"

#include "utils/fmgroids.h"

#include "join_nodes/executor/known_calls.h"
#include "join_nodes/planner/conditions/reductions.h"

/* clang-format off */
#define BUILT_IN(name) .function = F_##name
#define ADDED_BY(name, c_symbol) .extension = (name), .symbol = (c_symbol)

#define EXTENTS(left, role, right) \
	.kind = TO_EXTENTS, .extent = {EXTENT_##left, EXTENT_##right}, .left_role = ROLE_##role
#define DISTANCE(both) .kind = TO_DISTANCE, .extent = {EXTENT_##both, EXTENT_##both}
#define SETS(left, how, right) \
	.kind = TO_SETS, .test = SET_##how, .source = {SOURCE_##left, SOURCE_##right}
#define MEASURE(which, how, both) \
	.kind = TO_##which, .test = SET_##how, .source = {SOURCE_##both, SOURCE_##both}

#define POSTGIS(c_symbol, more) \
	ADDED_BY("postgis", c_symbol), EXTENTS(GEOMETRY, OVERLAPS, GEOMETRY), .flags = IS_LOOSE | (more)

static const Reduction reductions[] = {
	{BUILT_IN(RANGE_OVERLAPS), EXTENTS(RANGE, OVERLAPS, RANGE)},
	{BUILT_IN(RANGE_CONTAINS), EXTENTS(RANGE, CONTAINS, RANGE)},
	{BUILT_IN(RANGE_CONTAINED_BY), EXTENTS(RANGE, CONTAINED, RANGE)},
	{BUILT_IN(RANGE_CONTAINS_ELEM), EXTENTS(RANGE, OVERLAPS, ENDS)},
	{BUILT_IN(ELEM_CONTAINED_BY_RANGE), EXTENTS(ENDS, OVERLAPS, RANGE)},

	/* A multirange counts as its hull.  One that has gaps is a loose row. */
	{BUILT_IN(MULTIRANGE_OVERLAPS_MULTIRANGE), EXTENTS(MULTIRANGE, OVERLAPS, MULTIRANGE)},
	{BUILT_IN(MULTIRANGE_OVERLAPS_RANGE), EXTENTS(MULTIRANGE, OVERLAPS, RANGE)},
	{BUILT_IN(RANGE_OVERLAPS_MULTIRANGE), EXTENTS(RANGE, OVERLAPS, MULTIRANGE)},
	{BUILT_IN(MULTIRANGE_CONTAINS_MULTIRANGE), EXTENTS(MULTIRANGE, CONTAINS, MULTIRANGE)},
	{BUILT_IN(MULTIRANGE_CONTAINS_RANGE), EXTENTS(MULTIRANGE, CONTAINS, RANGE)},
	{BUILT_IN(RANGE_CONTAINS_MULTIRANGE), EXTENTS(RANGE, CONTAINS, MULTIRANGE)},
	{BUILT_IN(MULTIRANGE_CONTAINED_BY_MULTIRANGE), EXTENTS(MULTIRANGE, CONTAINED, MULTIRANGE)},
	{BUILT_IN(MULTIRANGE_CONTAINED_BY_RANGE), EXTENTS(MULTIRANGE, CONTAINED, RANGE)},
	{BUILT_IN(RANGE_CONTAINED_BY_MULTIRANGE), EXTENTS(RANGE, CONTAINED, MULTIRANGE)},
	{BUILT_IN(MULTIRANGE_CONTAINS_ELEM), EXTENTS(MULTIRANGE, OVERLAPS, ENDS)},
	{BUILT_IN(ELEM_CONTAINED_BY_MULTIRANGE), EXTENTS(ENDS, OVERLAPS, MULTIRANGE)},

	/* The planner has already expanded the forms that take an interval. */
	{BUILT_IN(OVERLAPS_TIMESTAMP_TIMESTAMP_TIMESTAMP_TIMESTAMP), .kind = TO_PERIODS},
	{BUILT_IN(OVERLAPS_TIMESTAMPTZ_TIMESTAMPTZ_TIMESTAMPTZ_TIMESTAMPTZ), .kind = TO_PERIODS},
	{BUILT_IN(OVERLAPS_TIME_TIME_TIME_TIME), .kind = TO_PERIODS},
	{BUILT_IN(OVERLAPS_TIMETZ_TIMETZ_TIMETZ_TIMETZ), .kind = TO_PERIODS},

	{BUILT_IN(NETWORK_OVERLAP), EXTENTS(NETWORK, OVERLAPS, NETWORK)},
	{BUILT_IN(NETWORK_SUPEQ), EXTENTS(NETWORK, CONTAINS, NETWORK)},
	{BUILT_IN(NETWORK_SUP), EXTENTS(NETWORK, CONTAINS, NETWORK), .flags = IS_LOOSE},
	{BUILT_IN(NETWORK_SUBEQ), EXTENTS(NETWORK, CONTAINED, NETWORK)},
	{BUILT_IN(NETWORK_SUB), EXTENTS(NETWORK, CONTAINED, NETWORK), .flags = IS_LOOSE},

	{BUILT_IN(TEXTLIKE), EXTENTS(STRING, OVERLAPS, PATTERN)},
	{BUILT_IN(BPCHARLIKE), EXTENTS(STRING, OVERLAPS, PATTERN)},
	{BUILT_IN(BYTEALIKE), EXTENTS(STRING, OVERLAPS, PATTERN)},
	{BUILT_IN(STARTS_WITH), EXTENTS(STRING, OVERLAPS, PREFIX)},
	{ADDED_BY("ltree", "ltree_isparent"), EXTENTS(SUBTREE, OVERLAPS, PATH)},
	{ADDED_BY("ltree", "ltree_risparent"), EXTENTS(PATH, OVERLAPS, SUBTREE)},

	/* Geometric operators allow a margin, so they are all swept as a slightly wider overlap. */
	{BUILT_IN(BOX_OVERLAP), EXTENTS(BOX, OVERLAPS, BOX), .flags = IS_LOOSE},
	{BUILT_IN(BOX_CONTAIN), EXTENTS(BOX, CONTAINS, BOX), .flags = IS_LOOSE},
	{BUILT_IN(BOX_CONTAINED), EXTENTS(BOX, CONTAINED, BOX), .flags = IS_LOOSE},
	{BUILT_IN(BOX_CONTAIN_PT), EXTENTS(BOX, OVERLAPS, AROUND), .flags = IS_LOOSE},
	{BUILT_IN(ON_PB), EXTENTS(AROUND, OVERLAPS, BOX), .flags = IS_LOOSE},
	{BUILT_IN(CIRCLE_CONTAIN_PT), EXTENTS(CIRCLE, OVERLAPS, AROUND), .flags = IS_LOOSE},
	{BUILT_IN(PT_CONTAINED_CIRCLE), EXTENTS(AROUND, OVERLAPS, CIRCLE), .flags = IS_LOOSE},
	{BUILT_IN(POINT_DISTANCE), DISTANCE(AROUND), .flags = IS_LOOSE},

	{ADDED_BY("postgis", "gserialized_overlaps_2d"), EXTENTS(GEOMETRY, OVERLAPS, GEOMETRY)},
	{POSTGIS("gserialized_contains_2d", 0)},
	{POSTGIS("gserialized_within_2d", 0)},
	{POSTGIS("gserialized_same_2d", EMPTIES_MEET)},
	{POSTGIS("ST_Intersects", CHECKS_SRID)},
	{POSTGIS("ST_3DIntersects", CHECKS_SRID)},
	{POSTGIS("contains", CHECKS_SRID)},
	{POSTGIS("containsproperly", CHECKS_SRID)},
	{POSTGIS("within", CHECKS_SRID)},
	{POSTGIS("covers", CHECKS_SRID)},
	{POSTGIS("coveredby", CHECKS_SRID)},
	{POSTGIS("touches", CHECKS_SRID)},
	{POSTGIS("crosses", CHECKS_SRID)},
	{POSTGIS("overlaps", CHECKS_SRID)},
	{POSTGIS("ST_Equals", CHECKS_SRID | EMPTIES_MEET)},
	{POSTGIS("LWGEOM_dwithin", CHECKS_SRID)},
	{POSTGIS("LWGEOM_dwithin3d", CHECKS_SRID)},
	{POSTGIS("LWGEOM_dfullywithin", CHECKS_SRID)},
	{ADDED_BY("postgis", "ST_Distance"), DISTANCE(GEOMETRY), .flags = IS_LOOSE | CHECKS_SRID},

	{BUILT_IN(ARRAYOVERLAP), SETS(ARRAY, INTERSECTS, ARRAY)},
	{BUILT_IN(ARRAYCONTAINED), SETS(ARRAY, IS_CONTAINED, ARRAY)},
	{BUILT_IN(ARRAYCONTAINS), SETS(ARRAY, IS_CONTAINED, ARRAY), .flags = IS_CONVERSE},
	{ADDED_BY("intarray", "_int_overlap"), SETS(ARRAY, INTERSECTS, ARRAY), .flags = FORBIDS_NULLS},
	{ADDED_BY("intarray", "_int_contained"), SETS(ARRAY, IS_CONTAINED, ARRAY), .flags = FORBIDS_NULLS},
	{ADDED_BY("intarray", "_int_contains"), SETS(ARRAY, IS_CONTAINED, ARRAY),
	 .flags = FORBIDS_NULLS | IS_CONVERSE},
	{ADDED_BY("joinery", "joinery_set_overlap"), MEASURE(LIKENESS, OVERLAP, ARRAY)},
	{ADDED_BY("joinery", "joinery_set_jaccard"), MEASURE(LIKENESS, JACCARD, ARRAY)},

	{BUILT_IN(JSONB_EXISTS), SETS(JSONB_KEYS, INTERSECTS, SCALAR)},
	{BUILT_IN(JSONB_EXISTS_ANY), SETS(JSONB_KEYS, INTERSECTS, KEY_ARRAY)},
	{BUILT_IN(JSONB_EXISTS_ALL), SETS(JSONB_KEYS, IS_CONTAINED, KEY_ARRAY), .flags = IS_CONVERSE},
	{BUILT_IN(JSONB_CONTAINED), SETS(JSONB_VALUES, IS_CONTAINED, JSONB_VALUES), .flags = IS_LOOSE},
	{BUILT_IN(JSONB_CONTAINS), SETS(JSONB_VALUES, IS_CONTAINED, JSONB_VALUES),
	 .flags = IS_LOOSE | IS_CONVERSE},

	{ADDED_BY("pg_trgm", "similarity_op"), SETS(TRIGRAMS, JACCARD, TRIGRAMS)},
	{ADDED_BY("pg_trgm", "similarity"), MEASURE(LIKENESS, JACCARD, TRIGRAMS)},
	{ADDED_BY("pg_trgm", "similarity_dist"), MEASURE(UNLIKENESS, JACCARD, TRIGRAMS)},
};
/* clang-format on */

const Reduction *
find_reduction(Expr *expr, List **arguments)
{
	Oid function = called_function(expr, arguments);

	if (list_length(*arguments) < 2)
		return NULL;

	const char *symbol = function_symbol(function);

	for (const Reduction *row = reductions; row < reductions + lengthof(reductions); row++)
		if (row->extension == NULL ? row->function == function
								   : symbol[0] != '\0' && strcmp(row->symbol, symbol) == 0 &&
										 function_belongs_to(function, row->extension))
			return row;
	return NULL;
}

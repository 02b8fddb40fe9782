/*
 * operators.c
 *	  Recognises conditions on ranges, periods, networks, geometric values and distances.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "catalog/pg_range.h"
#include "catalog/pg_type.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"
#include "utils/typcache.h"

#include "support/normalized_keys.h"
#include "join_nodes/planner/conditions/proximity.h"

typedef struct KnownOperator
{
	Oid function;
	ExtentKind kind[2]; /* of the left and the right operand */
	ExtentRole left_role;
	bool exact;
} KnownOperator;

/* Geometric operators allow a margin, so they are all swept as a slightly wider overlap. */
static const KnownOperator known_operators[] = {
	{F_RANGE_OVERLAPS, {EXTENT_RANGE, EXTENT_RANGE}, ROLE_OVERLAPS, true},
	{F_RANGE_CONTAINS, {EXTENT_RANGE, EXTENT_RANGE}, ROLE_CONTAINS, true},
	{F_RANGE_CONTAINED_BY, {EXTENT_RANGE, EXTENT_RANGE}, ROLE_CONTAINED, true},
	{F_RANGE_CONTAINS_ELEM, {EXTENT_RANGE, EXTENT_ENDS}, ROLE_OVERLAPS, true},
	{F_ELEM_CONTAINED_BY_RANGE, {EXTENT_ENDS, EXTENT_RANGE}, ROLE_OVERLAPS, true},
	{F_NETWORK_OVERLAP, {EXTENT_NETWORK, EXTENT_NETWORK}, ROLE_OVERLAPS, true},
	{F_NETWORK_SUPEQ, {EXTENT_NETWORK, EXTENT_NETWORK}, ROLE_CONTAINS, true},
	{F_NETWORK_SUP, {EXTENT_NETWORK, EXTENT_NETWORK}, ROLE_CONTAINS, false},
	{F_NETWORK_SUBEQ, {EXTENT_NETWORK, EXTENT_NETWORK}, ROLE_CONTAINED, true},
	{F_NETWORK_SUB, {EXTENT_NETWORK, EXTENT_NETWORK}, ROLE_CONTAINED, false},
	{F_BOX_OVERLAP, {EXTENT_BOX, EXTENT_BOX}, ROLE_OVERLAPS, false},
	{F_BOX_CONTAIN, {EXTENT_BOX, EXTENT_BOX}, ROLE_CONTAINS, false},
	{F_BOX_CONTAINED, {EXTENT_BOX, EXTENT_BOX}, ROLE_CONTAINED, false},
	{F_BOX_CONTAIN_PT, {EXTENT_BOX, EXTENT_AROUND}, ROLE_OVERLAPS, false},
	{F_ON_PB, {EXTENT_AROUND, EXTENT_BOX}, ROLE_OVERLAPS, false},
	{F_CIRCLE_CONTAIN_PT, {EXTENT_CIRCLE, EXTENT_AROUND}, ROLE_OVERLAPS, false},
	{F_PT_CONTAINED_CIRCLE, {EXTENT_AROUND, EXTENT_CIRCLE}, ROLE_OVERLAPS, false},
};

Proximity *
make_proximity(RestrictInfo *rinfo, int axis_count, bool exact)
{
	Proximity *proximity = palloc0(sizeof(Proximity));

	proximity->conditions = list_make1(rinfo);
	proximity->axis_count = axis_count;
	proximity->exact = exact;
	return proximity;
}

/* Orders an axis by one B-tree operator family, with the same type at all four ends. */
static bool
set_btree_order(Axis *axis, Oid opfamily, Oid type, Oid value_type, Oid collation)
{
	axis->opfamily = opfamily;
	axis->collation = collation;
	axis->value_type = value_type;
	for (int side = 0; side < 2; side++)
	{
		Extent *extent = &axis->extent[side];

		extent->lo.type = extent->lo.other_type = extent->hi.type = extent->hi.other_type = type;
	}
	return key_kind_is_exact(key_kind(opfamily, type, type, collation));
}

static void
get_range_order(Oid range_type, Oid *opfamily, Oid *type)
{
	HeapTuple tuple = SearchSysCache1(RANGETYPE, ObjectIdGetDatum(range_type));
	Oid opclass;

	if (!HeapTupleIsValid(tuple))
		elog(ERROR, "cache lookup failed for range type %u", range_type);
	opclass = ((Form_pg_range) GETSTRUCT(tuple))->rngsubopc;
	ReleaseSysCache(tuple);
	*opfamily = get_opclass_family(opclass);
	*type = get_opclass_input_type(opclass);
}

static void
set_range_order(Axis *axis, Oid range_type)
{
	TypeCacheEntry *range = lookup_type_cache(range_type, TYPECACHE_RANGE_INFO);
	Oid element = getBaseType(range->rngelemtype->type_id);
	Oid opfamily;
	Oid type;
	bool has_spare_codes = range->rngelemtype->typlen == sizeof(int32) || element == FLOAT8OID ||
						   element == TIMESTAMPOID || element == TIMESTAMPTZOID ||
						   element == TIMEOID;

	get_range_order(range_type, &opfamily, &type);
	if (set_btree_order(axis, opfamily, type, element, range->rng_collation) && has_spare_codes &&
		range->rngelemtype->typbyval && type != OIDOID)
		axis->order = ORDER_RANGE_CODED;
	else
		axis->order = ORDER_COMPARED;
}

/* Gives a proximity on x its twin on y. */
static Proximity *
add_y_axis(Proximity *proximity)
{
	proximity->axis_count = 2;
	proximity->axis[1] = proximity->axis[0];
	proximity->axis[1].coordinate = 1;
	return proximity;
}

static Proximity *
from_known_operator(const JoinRequest *request, RestrictInfo *rinfo, const KnownOperator *known,
					List *arguments)
{
	static const ExtentRole converse[] = {
		[ROLE_OVERLAPS] = ROLE_OVERLAPS,
		[ROLE_CONTAINS] = ROLE_CONTAINED,
		[ROLE_CONTAINED] = ROLE_CONTAINS,
	};
	JoinSide left;
	Proximity *proximity;
	Axis *axis;

	if (!on_opposite_sides(request, linitial(arguments), lsecond(arguments), &left))
		return NULL;
	proximity = make_proximity(rinfo, 1, known->exact);
	axis = &proximity->axis[0];
	for (int i = 0; i < 2; i++)
	{
		Extent *extent = &axis->extent[i == 0 ? left : OTHER_SIDE(left)];

		extent->kind = known->kind[i];
		extent->role = i == 0 ? known->left_role : converse[known->left_role];
		extent->is_point = extent->kind == EXTENT_ENDS || extent->kind == EXTENT_AROUND;
		extent->lo.value.expr = list_nth(arguments, i);
	}

	if (known->kind[0] == EXTENT_NETWORK)
		axis->order = ORDER_COMPARED;
	else if (known->kind[0] == EXTENT_RANGE || known->kind[1] == EXTENT_RANGE)
		set_range_order(axis, expr_base_type(list_nth(arguments, known->kind[0] != EXTENT_RANGE)));
	else
		add_y_axis(proximity);
	return proximity;
}

/* (a, b) OVERLAPS (c, d).  The planner has already expanded the forms that take an interval. */
static Proximity *
from_overlaps(const JoinRequest *request, RestrictInfo *rinfo, List *arguments)
{
	Oid type = expr_base_type(linitial(arguments));
	Oid opfamily = lookup_type_cache(type, TYPECACHE_BTREE_OPFAMILY)->btree_opf;
	JoinSide left;
	Proximity *proximity;
	Axis *axis;

	if (!on_opposite_sides(request, (Expr *) list_make2(linitial(arguments), lsecond(arguments)),
						   (Expr *) list_make2(lthird(arguments), lfourth(arguments)), &left))
		return NULL;
	proximity = make_proximity(rinfo, 1, false);
	axis = &proximity->axis[0];
	for (int i = 0; i < 2; i++)
	{
		Extent *extent = &axis->extent[i == 0 ? left : OTHER_SIDE(left)];

		extent->kind = EXTENT_PERIOD;
		extent->lo.value.expr = list_nth(arguments, 2 * i);
		extent->hi.value.expr = list_nth(arguments, 2 * i + 1);
	}
	axis->order =
		set_btree_order(axis, opfamily, type, type, InvalidOid) ? ORDER_CODED : ORDER_COMPARED;
	return proximity;
}

Proximity *
proximity_from_operator(const JoinRequest *request, RestrictInfo *rinfo)
{
	List *arguments;
	Oid function = called_function(rinfo->clause, &arguments);

	switch (function)
	{
		case F_OVERLAPS_TIMESTAMP_TIMESTAMP_TIMESTAMP_TIMESTAMP:
		case F_OVERLAPS_TIMESTAMPTZ_TIMESTAMPTZ_TIMESTAMPTZ_TIMESTAMPTZ:
		case F_OVERLAPS_TIME_TIME_TIME_TIME:
		case F_OVERLAPS_TIMETZ_TIMETZ_TIMETZ_TIMETZ:
			return from_overlaps(request, rinfo, arguments);
		default:
			break;
	}
	for (size_t i = 0; i < lengthof(known_operators); i++)
		if (known_operators[i].function == function)
			return from_known_operator(request, rinfo, &known_operators[i], arguments);
	return NULL;
}

/* The two operands of abs(x - y) or of p <-> q, or NIL. */
static List *
distance_operands(Expr *distance)
{
	List *arguments;

	switch (called_function(without_widening(distance), &arguments))
	{
		case F_POINT_DISTANCE:
			return arguments;
		case F_ABS_INT2:
		case F_ABS_INT4:
		case F_ABS_INT8:
		case F_ABS_FLOAT4:
		case F_ABS_FLOAT8:
		case F_ABS_NUMERIC:
		case F_FLOAT4ABS:
		case F_FLOAT8ABS:
		case F_NUMERIC_ABS:
			break;
		default:
			return NIL;
	}
	switch (called_function(linitial(arguments), &arguments))
	{
		case F_INT2MI:
		case F_INT4MI:
		case F_INT8MI:
		case F_INT24MI:
		case F_INT42MI:
		case F_INT28MI:
		case F_INT82MI:
		case F_INT48MI:
		case F_INT84MI:
		case F_FLOAT4MI:
		case F_FLOAT8MI:
		case F_FLOAT48MI:
		case F_FLOAT84MI:
		case F_NUMERIC_SUB:
			return arguments;
		default:
			return NIL;
	}
}

/* "distance <= limit", where the distance is between two numbers or two points. */
Proximity *
proximity_from_distance(const JoinRequest *request, RestrictInfo *rinfo, Expr *distance,
						Expr *limit)
{
	List *operands = distance_operands(distance);
	JoinExprSide widened;
	JoinSide left;
	Proximity *proximity;

	if (operands == NIL || !type_is_number(expr_base_type(limit)) ||
		!on_opposite_sides(request, linitial(operands), lsecond(operands), &left))
		return NULL;
	widened = join_expr_side(request, limit);
	if (widened > EXPR_OF_NEITHER)
		return NULL;
	if (widened == EXPR_OF_NEITHER)
		widened = EXPR_OF_OUTER;

	proximity = make_proximity(rinfo, 1, false);
	for (int side = 0; side < 2; side++)
	{
		Extent *extent = &proximity->axis[0].extent[side];

		extent->kind = EXTENT_AROUND;
		extent->is_point = side != (int) widened;
		extent->lo.value.expr = list_nth(operands, side != (int) left);
		extent->lo.shift.expr = extent->is_point ? NULL : limit;
	}
	return expr_base_type(linitial(operands)) == POINTOID ? add_y_axis(proximity) : proximity;
}

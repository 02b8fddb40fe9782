/*
 * operators.c
 *	  Recognises conditions that the table of reductions turns into extents.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "catalog/pg_range.h"
#include "catalog/pg_type.h"
#include "nodes/nodeFuncs.h"
#include "parser/parse_coerce.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"
#include "utils/typcache.h"

#include "support/normalized_keys.h"
#include "join_nodes/planner/conditions/inequality.h"
#include "join_nodes/planner/conditions/reductions.h"
#include "join_nodes/planner/reach.h"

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
set_range_order(Axis *axis, Oid operand_type)
{
	Oid range_type =
		type_is_multirange(operand_type) ? get_multirange_range(operand_type) : operand_type;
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

/* Does a pattern such as '%' || word || '%' start with a wildcard in every row? */
static bool
has_no_prefix(Expr *pattern)
{
	List *parts;
	Oid function = called_function(pattern, &parts);

	if (function == F_TEXTCAT || function == F_BYTEACAT || function == F_LIKE_ESCAPE_TEXT_TEXT)
		return has_no_prefix(linitial(parts));
	if (!IsA(pattern, Const) || ((Const *) pattern)->constisnull)
		return false;

	const bytea *start = DatumGetByteaPP(((Const *) pattern)->constvalue);

	return VARSIZE_ANY_EXHDR(start) > 0 &&
		   (*VARDATA_ANY(start) == '%' || *VARDATA_ANY(start) == '_');
}

/* Under a deterministic collation, strings match byte by byte. */
static bool
has_byte_prefixes(const Reduction *reduction, Expr *call, List *arguments)
{
	Oid collation = exprInputCollation((Node *) call);

	if (reduction->extent[1] == EXTENT_PATTERN && has_no_prefix(lsecond(arguments)))
		return false;
	return !type_is_collatable(exprType(linitial(arguments))) ||
		   (OidIsValid(collation) && get_collation_isdeterministic(collation));
}

/*
 * Without an index, stock tests every pair, and so fails if any two SRIDs differ.  With one, it
 * tests only those whose boxes meet.  We do the same.
 */
static bool
describe_geometries(const JoinRequest *request, const Reduction *reduction, List *arguments,
					Axis *axis)
{
	Oid type = expr_base_type(linitial(arguments));

	axis->empties_meet = (reduction->flags & EMPTIES_MEET) != 0;
	axis->shows_errors = (reduction->flags & CHECKS_SRID) && request->keys == NIL &&
						 stock_computes_operand(request, OUTER_SIDE, request->conditions) &&
						 stock_computes_operand(request, INNER_SIDE, request->conditions);

	/* Geography shares some of these functions, and has no such cast. */
	return type == expr_base_type(lsecond(arguments)) &&
		   find_coercion_pathway(BOXOID, type, COERCION_EXPLICIT, &axis->box_function) ==
			   COERCION_PATH_FUNC &&
		   strcmp(function_symbol(axis->box_function), "LWGEOM_to_BOX") == 0 &&
		   function_belongs_to(axis->box_function, reduction->extension);
}

/* Lets the extents be so far apart, by widening one of them. */
static bool
add_radius(const JoinRequest *request, Axis *axis, Expr *radius)
{
	JoinExprSide side = join_expr_side(request, radius);

	if (side > EXPR_OF_NEITHER || !type_is_number(expr_base_type(radius)))
		return false;

	Extent *extent = &axis->extent[side == EXPR_OF_INNER ? INNER_SIDE : OUTER_SIDE];

	extent->is_point = false;
	extent->lo.shift.expr = radius;
	return true;
}

static bool
is_point(ExtentKind kind)
{
	return kind == EXTENT_ENDS || kind == EXTENT_AROUND || kind == EXTENT_STRING ||
		   kind == EXTENT_PATH;
}

/* "radius" may be NULL. */
static Proximity *
from_reduction(const JoinRequest *request, RestrictInfo *rinfo, const Reduction *reduction,
			   List *arguments, Expr *radius)
{
	static const ExtentRole converse[] = {
		[ROLE_OVERLAPS] = ROLE_OVERLAPS,
		[ROLE_CONTAINS] = ROLE_CONTAINED,
		[ROLE_CONTAINED] = ROLE_CONTAINS,
	};
	JoinSide left;

	if (!on_opposite_sides(request, linitial(arguments), lsecond(arguments), &left))
		return NULL;

	Proximity *proximity = make_proximity(rinfo, 1, !(reduction->flags & IS_LOOSE));
	Axis *axis = &proximity->axis[0];
	Extent *extents[2] = {&axis->extent[left], &axis->extent[OTHER_SIDE(left)]};

	for (int i = 0; i < 2; i++)
	{
		extents[i]->kind = reduction->extent[i];
		extents[i]->role = i == 0 ? reduction->left_role : converse[reduction->left_role];
		extents[i]->is_point = is_point(extents[i]->kind);
		extents[i]->lo.value.expr = list_nth(arguments, i);
		proximity->loose_rows |= extents[i]->kind == EXTENT_MULTIRANGE ||
								 extents[i]->kind == EXTENT_GEOMETRY ||
								 extent_is_of_prefixes(extents[i]);
	}
	if (radius != NULL && !add_radius(request, axis, radius))
		return NULL;

	if (extent_is_of_ranges(extents[0]) || extent_is_of_ranges(extents[1]))
	{
		set_range_order(axis,
						expr_base_type(list_nth(arguments, !extent_is_of_ranges(extents[0]))));
		return proximity;
	}
	if (extents[0]->kind == EXTENT_NETWORK || extent_is_of_prefixes(extents[0]))
	{
		axis->order = ORDER_COMPARED;
		return has_byte_prefixes(reduction, rinfo->clause, arguments) ? proximity : NULL;
	}
	if (extents[0]->kind == EXTENT_GEOMETRY &&
		!describe_geometries(request, reduction, arguments, axis))
		return NULL;
	return type_is_number(expr_base_type(linitial(arguments))) ? proximity : add_y_axis(proximity);
}

/* (a, b) OVERLAPS (c, d). */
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
	const Reduction *reduction = find_reduction(rinfo->clause, &arguments);

	if (reduction != NULL && reduction->kind == TO_PERIODS)
		return from_overlaps(request, rinfo, arguments);
	if (reduction == NULL || reduction->kind != TO_EXTENTS)
		return NULL;
	return from_reduction(request, rinfo, reduction, arguments,
						  list_length(arguments) > 2 ? lthird(arguments) : NULL);
}

/* "distance <= limit", where the distance is between two numbers, points or geometries. */
Proximity *
proximity_from_distance(const JoinRequest *request, RestrictInfo *rinfo, Expr *distance,
						Expr *limit)
{
	static const Reduction between_numbers = {
		.kind = TO_DISTANCE, .flags = IS_LOOSE, .extent = {EXTENT_AROUND, EXTENT_AROUND}};
	List *operands;
	const Reduction *reduction = find_reduction(without_widening(distance), &operands);
	Expr *difference = absolute_value_of(without_widening(distance));

	if (difference != NULL && is_difference_of_numbers(difference, &operands))
		reduction = &between_numbers;
	if (reduction == NULL || reduction->kind != TO_DISTANCE)
		return NULL;
	return from_reduction(request, rinfo, reduction, operands, limit);
}

/*
 * inequalities.c
 *	  Recognises bands and intervals that are spelled with <, <=, > and >=.
 */
#include "postgres.h"

#include "access/nbtree.h"
#include "catalog/pg_type.h"
#include "nodes/nodeFuncs.h"
#include "parser/parse_coerce.h"
#include "utils/lsyscache.h"
#include "utils/typcache.h"

#include "support/normalized_keys.h"
#include "join_nodes/planner/conditions/inequality.h"

static KeyKind
end_key_kind(const Inequality *about, const End *end)
{
	return key_kind(about->opfamily, end->type, end->other_type, about->collation);
}

/* Splits "value + shift", which is faster done on codes, and then cannot overflow. */
static void
split_shift(const Inequality *about, End *end)
{
	List *arguments;
	Oid function = called_function(end->value.expr, &arguments);
	KeyKind kind = end_key_kind(about, end);

	if (shift_sign(function) == 0 || (kind != KEY_INT64 && kind != KEY_INT32 && kind != KEY_INT16))
		return;
	end->value.expr = linitial(arguments);
	end->shift.expr = lsecond(arguments);
	end->shift_sign = shift_sign(function);
	end->shift_function = function;
}

/* Reads a B-tree comparison as "lesser <= greater", whatever its operands are. */
static bool
parse_comparison(RestrictInfo *rinfo, Expr *clause, Inequality *result)
{
	OpExpr *op = (OpExpr *) clause;
	Oid type[2];
	int lesser;
	int strategy = InvalidStrategy;
	Oid opfamily = InvalidOid;

	if (!IsA(op, OpExpr) || list_length(op->args) != 2 || !op_strict(op->opno))
		return false;
	op_input_types(op->opno, &type[0], &type[1]);
	for (int i = 0; i < 2 && strategy == InvalidStrategy; i++)
	{
		Oid sort_type = expr_base_type(list_nth(op->args, i));

		opfamily = lookup_type_cache(sort_type, TYPECACHE_BTREE_OPFAMILY)->btree_opf;
		if (OidIsValid(opfamily))
			strategy = get_op_opfamily_strategy(op->opno, opfamily);
	}
	if (strategy == InvalidStrategy || strategy == BTEqualStrategyNumber)
		return false;

	/* A family may hold an operator without the function that orders its types. */
	if (!OidIsValid(get_opfamily_proc(opfamily, type[0], type[1], BTORDER_PROC)))
		return false;

	lesser = strategy < BTEqualStrategyNumber ? 0 : 1;
	*result = (Inequality){
		.rinfo = rinfo,
		.lesser = {.value.expr = list_nth(op->args, lesser),
				   .type = type[lesser],
				   .other_type = type[1 - lesser]},
		.greater = {.value.expr = list_nth(op->args, 1 - lesser),
					.type = type[1 - lesser],
					.other_type = type[lesser]},
		.strict = strategy == BTLessStrategyNumber || strategy == BTGreaterStrategyNumber,
		.exact = true,
		.opfamily = opfamily,
		.collation = op->inputcollid,
	};
	return true;
}

/* Is the expression NULL whenever "tested" is?  Clears "exact" if it may be at other times too. */
static bool
is_null_with(Expr *expr, Expr *tested, bool *exact)
{
	List *arguments;
	ListCell *cell;

	if (equal(without_relabeling(expr), without_relabeling(tested)))
		return true;

	Oid function = called_function(without_relabeling(expr), &arguments);

	if (!OidIsValid(function) || !func_strict(function))
		return false;
	foreach(cell, arguments)
		if (is_null_with(lfirst(cell), tested, exact))
		{
			*exact &= without_widening(expr) != expr;
			return true;
		}
	return false;
}

static bool
open_end(Inequality *comparison, const NullTest *test, End *end, End *other)
{
	if (test->nulltesttype != IS_NULL || test->argisrow ||
		!is_null_with(end->value.expr, test->arg, &comparison->exact))
		return false;
	return end->null_is_open = other->faces_open = true;
}

/* "t < hi OR hi IS NULL", in which either operand or both may be tested. */
static bool
parse_open_comparison(const JoinRequest *request, RestrictInfo *rinfo, Inequality *result)
{
	List *tests = NIL;
	Expr *comparison = NULL;
	ListCell *cell;

	foreach(cell, ((BoolExpr *) rinfo->clause)->args)
	{
		if (IsA(lfirst(cell), NullTest))
			tests = lappend(tests, lfirst(cell));
		else if (comparison == NULL)
			comparison = lfirst(cell);
		else
			return false;
	}
	if (comparison == NULL || !parse_comparison(rinfo, comparison, result) ||
		!on_opposite_sides(request, result->lesser.value.expr, result->greater.value.expr,
						   &result->lesser_side))
		return false;
	foreach(cell, tests)
		if (!open_end(result, lfirst(cell), &result->lesser, &result->greater) &&
			!open_end(result, lfirst(cell), &result->greater, &result->lesser))
			return false;
	return true;
}

static bool
is_coded(const Inequality *inequality)
{
	if (is_approximate(inequality))
		return true;
	return key_kind_is_exact(end_key_kind(inequality, &inequality->lesser)) &&
		   key_kind_is_exact(end_key_kind(inequality, &inequality->greater));
}

/* Without exact codes, all ends of an axis go to one comparator. */
static bool
can_be_ordered(const Inequality *inequality)
{
	return is_coded(inequality) || (inequality->lesser.type == inequality->greater.type &&
									expr_base_type(inequality->lesser.value.expr) ==
										expr_base_type(inequality->greater.value.expr));
}

/* Makes a comparison one between the two sides, if it can be. */
static bool
separate_sides(const JoinRequest *request, Inequality *inequality)
{
	Expr *lesser = inequality->lesser.value.expr;
	Expr *greater = inequality->greater.value.expr;
	Inequality parts[2];

	if (!on_opposite_sides(request, lesser, greater, &inequality->lesser_side))
	{
		if (split_difference(request, inequality, parts) != 1)
			return false;
		*inequality = parts[0];
		return true;
	}
	if (!is_coded(inequality))
		return can_be_ordered(inequality);
	split_shift(inequality, &inequality->lesser);
	split_shift(inequality, &inequality->greater);
	return true;
}

static bool
axis_has_open_ends(const Axis *axis)
{
	const Extent *outer = &axis->extent[OUTER_SIDE];

	return outer->lo.null_is_open || outer->lo.faces_open || outer->hi.null_is_open ||
		   outer->hi.faces_open;
}

/* "second" has its lesser end on the other side than "first", or is NULL. */
static Proximity *
make_interval(const Inequality *first, const Inequality *second)
{
	Proximity *proximity = make_proximity(first->rinfo, 1, true);
	Axis *axis = &proximity->axis[0];
	const Inequality *parts[2] = {first, second};

	axis->order = is_coded(first) ? ORDER_CODED : ORDER_COMPARED;
	axis->opfamily = first->opfamily;
	axis->collation = first->collation;
	axis->value_type = expr_base_type(first->lesser.value.expr);
	proximity->one_sided = second == NULL;
	for (int i = 0; i < 2 && parts[i] != NULL; i++)
	{
		axis->extent[parts[i]->lesser_side].lo = parts[i]->lesser;
		axis->extent[OTHER_SIDE(parts[i]->lesser_side)].hi = parts[i]->greater;
		proximity->conditions = list_append_unique_ptr(proximity->conditions, parts[i]->rinfo);
		proximity->exact &= parts[i]->exact;
	}
	for (int side = 0; side < 2 && second != NULL; side++)
	{
		Extent *extent = &axis->extent[side];

		extent->is_point = equal(extent->lo.value.expr, extent->hi.value.expr) &&
						   extent->lo.shift.expr == NULL && extent->hi.shift.expr == NULL &&
						   !is_approximate(first) && !extent->lo.null_is_open &&
						   !extent->hi.null_is_open &&
						   end_key_kind(first, &extent->lo) == end_key_kind(first, &extent->hi);
	}

	/* Either end of a strict inequality can be the open one: a point stays a point if it can. */
	for (int i = 0; i < 2 && parts[i] != NULL; i++)
	{
		Extent *lesser = &axis->extent[parts[i]->lesser_side];
		Extent *greater = &axis->extent[OTHER_SIDE(parts[i]->lesser_side)];

		if (!parts[i]->strict)
			continue;
		if (lesser->is_point || parts[i]->greater.shift.expr != NULL)
		{
			greater->hi.nudge = -1;
			greater->is_point = false;
		}
		else
			lesser->lo.nudge = 1;
	}
	proximity->loose_rows = axis_has_open_ends(axis);
	return proximity;
}

/* A comparison that bounds both ends, such as abs(x - y) <= limit. */
static Proximity *
parse_band(const JoinRequest *request, const Inequality *comparison)
{
	Inequality parts[2];
	bool is_band = split_difference(request, comparison, parts) == 2;
	Proximity *distance = NULL;

	/* A distance keeps one side's rows as points, which approximate ends cannot be. */
	if (!is_band || is_approximate(&parts[0]))
		distance =
			proximity_from_distance(request, comparison->rinfo, comparison->lesser.value.expr,
									comparison->greater.value.expr);
	return distance == NULL && is_band ? make_interval(&parts[0], &parts[1]) : distance;
}

/* How likely two inequalities are to be the ends of one interval; 0 if they cannot be. */
static int
affinity(const Inequality *a, const Inequality *b)
{
	if (a->lesser_side == b->lesser_side || a->opfamily != b->opfamily ||
		a->collation != b->collation || is_coded(a) != is_coded(b))
		return 0;
	if (!is_coded(a) &&
		expr_base_type(a->lesser.value.expr) != expr_base_type(b->lesser.value.expr))
		return 0;
	return 1 + equal(a->lesser.value.expr, b->greater.value.expr) +
		   equal(a->greater.value.expr, b->lesser.value.expr);
}

/* Takes the likeliest pair out of a list; among equals, the first that was written. */
static Proximity *
take_best_pair(List **inequalities)
{
	Inequality *best[2] = {NULL, NULL};
	int best_affinity = 0;
	ListCell *a;
	ListCell *b;

	foreach(a, *inequalities)
		for_each_from(b, *inequalities, foreach_current_index(a) + 1)
		{
			int score = affinity(lfirst(a), lfirst(b));

			if (score > best_affinity)
			{
				best_affinity = score;
				best[0] = lfirst(a);
				best[1] = lfirst(b);
			}
		}
	if (best_affinity == 0)
		return NULL;
	*inequalities = list_delete_ptr(list_delete_ptr(*inequalities, best[0]), best[1]);

	Proximity *interval = make_interval(best[0], best[1]);

	interval->halves = list_make2(make_interval(best[0], NULL), make_interval(best[1], NULL));
	return interval;
}

static bool
is_cast_of(Expr *cast, Expr *operand)
{
	return without_widening(cast) != cast && equal(without_widening(cast), operand);
}

/*
 * In "x BETWEEN y AND y * 1.1" the parser casts x for one bound only.  The two ends of an interval
 * need one order, so the comparison of integers is made in the other's type too.
 */
static void
widen_to_match(Inequality *integers, const Inequality *other)
{
	End *ends[2] = {&integers->lesser, &integers->greater};
	Oid type;

	if (!type_is_integer(ends[0]->type) || !type_is_integer(ends[1]->type))
		return;
	if (is_cast_of(other->greater.value.expr, ends[0]->value.expr))
		type = other->greater.type;
	else if (is_cast_of(other->lesser.value.expr, ends[1]->value.expr))
		type = other->lesser.type;
	else
		return;

	/* Large integers that differ can be the same double. */
	if (type == FLOAT8OID && (ends[0]->type == INT8OID || ends[1]->type == INT8OID))
		integers->strict = integers->exact = false;
	integers->opfamily = other->opfamily;
	for (int i = 0; i < 2; i++)
	{
		Node *value = (Node *) ends[i]->value.expr;

		ends[i]->value.expr = (Expr *) coerce_to_target_type(
			NULL, value, exprType(value), type, -1, COERCION_IMPLICIT, COERCE_IMPLICIT_CAST, -1);
		ends[i]->type = ends[i]->other_type = type;
	}
}

/* In "a >= b AND a - b < 0.5" the second inequality is approximate, so the first must be too. */
static void
approximate_to_match(Inequality *inequality, const Inequality *other)
{
	const End *ends[2] = {&inequality->lesser, &inequality->greater};

	if (is_approximate(inequality) || !is_approximate(other) ||
		!equal(ends[0]->value.expr, other->greater.value.expr) ||
		!equal(ends[1]->value.expr, other->lesser.value.expr))
		return;
	for (int i = 0; i < 2; i++)
		if (OidIsValid(ends[i]->shift_function) &&
			expr_base_type(ends[i]->shift.expr) == INTERVALOID)
			return;
	make_approximate(inequality, 1);
}

static List *
append_comparison(List *comparisons, const Inequality *parsed)
{
	return lappend(comparisons, memcpy(palloc(sizeof(Inequality)), parsed, sizeof(Inequality)));
}

static List *
with_matching_types(const JoinRequest *request, List *comparisons)
{
	ListCell *cell;
	ListCell *other;

	foreach(cell, comparisons)
	{
		Inequality *comparison = lfirst(cell);

		if (on_opposite_sides(request, comparison->lesser.value.expr,
							  comparison->greater.value.expr, &comparison->lesser_side))
			foreach(other, comparisons)
				widen_to_match(comparison, lfirst(other));
	}
	return comparisons;
}

static List *
parse_comparisons(const JoinRequest *request)
{
	List *comparisons = NIL;
	ListCell *cell;

	foreach(cell, request->conditions)
	{
		RestrictInfo *rinfo = lfirst(cell);
		Inequality parsed;

		if (list_length(comparisons) < MAX_CANDIDATES && rinfo->mergeopfamilies == NIL &&
			(is_orclause(rinfo->clause) ? parse_open_comparison(request, rinfo, &parsed)
										: parse_comparison(rinfo, rinfo->clause, &parsed)))
			comparisons = append_comparison(comparisons, &parsed);
	}
	return with_matching_types(request, comparisons);
}

/* No comparison is in two of the proximities. */
static List *
combine_comparisons(const JoinRequest *request, List *comparisons)
{
	List *proximities = NIL;
	List *inequalities = NIL;
	Proximity *proximity;
	ListCell *cell;
	ListCell *other;

	foreach(cell, comparisons)
	{
		if ((proximity = parse_band(request, lfirst(cell))) != NULL)
			proximities = lappend(proximities, proximity);
		else if (separate_sides(request, lfirst(cell)))
			inequalities = lappend(inequalities, lfirst(cell));
	}
	foreach(cell, inequalities)
		foreach(other, inequalities)
			approximate_to_match(lfirst(cell), lfirst(other));
	while ((proximity = take_best_pair(&inequalities)) != NULL)
		proximities = lappend(proximities, proximity);
	foreach(cell, inequalities)
		proximities = lappend(proximities, make_interval(lfirst(cell), NULL));
	return proximities;
}

/* "x >= a AND x <= b" as one interval, or NULL. */
static Proximity *
parse_between(const JoinRequest *request, RestrictInfo *rinfo, BoolExpr *both)
{
	List *comparisons = NIL;
	ListCell *cell;

	if (!is_andclause(both) || list_length(both->args) != 2)
		return NULL;
	foreach(cell, both->args)
	{
		Inequality parsed;

		if (!parse_comparison(rinfo, lfirst(cell), &parsed) || parsed.strict)
			return NULL;
		comparisons = append_comparison(comparisons, &parsed);
	}

	List *found = combine_comparisons(request, with_matching_types(request, comparisons));

	return list_length(found) == 1 && ((Proximity *) linitial(found))->halves != NIL
			   ? linitial(found)
			   : NULL;
}

static bool
ends_are_equal(const End *a, const End *b)
{
	return equal(a->value.expr, b->value.expr) && equal(a->shift.expr, b->shift.expr) &&
		   a->shift_sign == b->shift_sign && a->shift_function == b->shift_function &&
		   a->type == b->type && a->other_type == b->other_type &&
		   (a->shift.expr == NULL || a->scale == b->scale);
}

/* The parser turns BETWEEN SYMMETRIC into "x >= a AND x <= b OR x >= b AND x <= a". */
static Proximity *
parse_symmetric(const JoinRequest *request, RestrictInfo *rinfo)
{
	List *arms = is_orclause(rinfo->clause) ? ((BoolExpr *) rinfo->clause)->args : NIL;
	Proximity *first =
		list_length(arms) == 2 ? parse_between(request, rinfo, linitial(arms)) : NULL;
	Proximity *second = first != NULL ? parse_between(request, rinfo, lsecond(arms)) : NULL;

	if (second == NULL || first->axis[0].opfamily != second->axis[0].opfamily ||
		first->axis[0].collation != second->axis[0].collation)
		return NULL;

	int spread = 0;

	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
	{
		Extent *extent = &first->axis[0].extent[side];
		const Extent *converse = &second->axis[0].extent[side];

		if (!ends_are_equal(&extent->lo, &converse->hi) ||
			!ends_are_equal(&extent->hi, &converse->lo))
			return NULL;
		if (!ends_are_equal(&extent->lo, &extent->hi))
		{
			extent->kind = EXTENT_EITHER_WAY;
			extent->is_point = false;
			spread++;
		}
	}
	first->exact &= second->exact && spread < 2;
	first->halves = NIL;
	return first;
}

/* Every Proximity that the join's comparisons make, with no condition in two of them. */
List *
proximities_from_inequalities(const JoinRequest *request)
{
	List *proximities = combine_comparisons(request, parse_comparisons(request));
	ListCell *cell;

	foreach(cell, request->conditions)
	{
		Proximity *symmetric = list_length(proximities) < MAX_CANDIDATES
								   ? parse_symmetric(request, lfirst(cell))
								   : NULL;

		if (symmetric != NULL)
			proximities = lappend(proximities, symmetric);
	}
	return proximities;
}

/* An equality as two points that meet, for a key that has no hash or must be kept in order. */
Proximity *
proximity_from_key(const JoinKeyClause *key)
{
	Inequality parts[2];
	End ends[2];
	Oid types[2];

	if (!OidIsValid(key->opfamily))
		return NULL;
	op_input_types(key->opno, &types[key->outer_is_left ? OUTER_SIDE : INNER_SIDE],
				   &types[key->outer_is_left ? INNER_SIDE : OUTER_SIDE]);
	for (int side = 0; side < 2; side++)
		ends[side] = (End){.value.expr = key->expr[side],
						   .type = types[side],
						   .other_type = types[OTHER_SIDE(side)]};
	for (int side = 0; side < 2; side++)
		parts[side] = (Inequality){.rinfo = key->rinfo,
								   .lesser_side = side,
								   .lesser = ends[side],
								   .greater = ends[OTHER_SIDE(side)],
								   .exact = true,
								   .opfamily = key->opfamily,
								   .collation = key->collation};

	Proximity *points = can_be_ordered(&parts[0]) ? make_interval(&parts[0], &parts[1]) : NULL;

	return points != NULL && axis_compares_safely(&points->axis[0]) ? points : NULL;
}

/*
 * Makes each inner row a point at the value that it is ordered by.  The outer ends are the first
 * lower and the first upper bound on that value, of which there may be none.
 */
Proximity *
proximity_in_order(const JoinRequest *request, const LookupOrder *order)
{
	Proximity *proximity = make_proximity(NULL, 1, true);
	Axis *axis = &proximity->axis[0];
	Extent *bounds = &axis->extent[OUTER_SIDE];
	End point = {.value.expr = order->value, .type = order->type, .other_type = order->type};
	KeyKind kind = key_kind(order->opfamily, order->type, order->type, order->collation);
	ListCell *cell;

	proximity->conditions = NIL;
	*axis = (Axis){.order = key_kind_is_exact(kind) ? ORDER_CODED : ORDER_COMPARED,
				   .opfamily = order->opfamily,
				   .collation = order->collation,
				   .value_type = expr_base_type(order->value)};
	bounds->lo = bounds->hi = (End){.type = order->type, .other_type = order->type};
	axis->extent[INNER_SIDE] = (Extent){.is_point = true, .lo = point, .hi = point};
	foreach(cell, parse_comparisons(request))
	{
		Inequality *bound = lfirst(cell);

		if (is_orclause(bound->rinfo->clause) || !separate_sides(request, bound))
			continue;

		bool is_upper = bound->lesser_side == INNER_SIDE;
		const End *own = is_upper ? &bound->lesser : &bound->greater;
		End *other = is_upper ? &bounds->hi : &bounds->lo;

		if (other->value.expr != NULL || own->shift.expr != NULL ||
			bound->opfamily != order->opfamily || bound->collation != order->collation ||
			end_key_kind(bound, own) != kind || is_coded(bound) != (axis->order == ORDER_CODED) ||
			!equal(without_relabeling(own->value.expr), without_relabeling(order->value)))
			continue;
		*other = is_upper ? bound->greater : bound->lesser;
		other->nudge = !bound->strict ? 0 : is_upper ? -1 : 1;
		proximity->conditions = lappend(proximity->conditions, bound->rinfo);
		proximity->exact &= bound->exact;
	}
	return proximity;
}

/*
 * inequalities.c
 *	  Recognises bands and intervals that are spelled with <, <=, > and >=.
 */
#include "postgres.h"

#include "access/nbtree.h"
#include "catalog/pg_type.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "parser/parse_coerce.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/typcache.h"

#include "support/normalized_keys.h"
#include "join_nodes/planner/conditions/proximity.h"

/* lesser <= greater, or lesser < greater, with an end from each side. */
typedef struct Inequality
{
	RestrictInfo *rinfo;
	JoinSide lesser_side;
	End lesser;
	End greater;
	bool strict;
	bool exact;
	Oid opfamily;
	Oid collation;
} Inequality;

/* 1 for an addition that the sweep can do on codes, -1 for such a subtraction, and otherwise 0. */
static int
shift_sign(Oid function)
{
	switch (function)
	{
		case F_INT2PL:
		case F_INT24PL:
		case F_INT28PL:
		case F_INT42PL:
		case F_INT4PL:
		case F_INT48PL:
		case F_INT82PL:
		case F_INT84PL:
		case F_INT8PL:
		case F_DATE_PLI:
		case F_TIMESTAMP_PL_INTERVAL:
		case F_TIMESTAMPTZ_PL_INTERVAL:
			return 1;
		case F_INT2MI:
		case F_INT24MI:
		case F_INT28MI:
		case F_INT42MI:
		case F_INT4MI:
		case F_INT48MI:
		case F_INT82MI:
		case F_INT84MI:
		case F_INT8MI:
		case F_DATE_MII:
		case F_TIMESTAMP_MI_INTERVAL:
		case F_TIMESTAMPTZ_MI_INTERVAL:
			return -1;
		default:
			return 0;
	}
}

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

/* A constant interval in microseconds, or NULL. */
static Expr *
interval_as_microseconds(Expr *expr)
{
	int64 total;

	if (!IsA(expr, Const) || ((Const *) expr)->constisnull ||
		!count_microseconds(DatumGetIntervalP(((Const *) expr)->constvalue), &total))
		return NULL;
	return (Expr *) makeConst(INT8OID, -1, InvalidOid, sizeof(int64), Int64GetDatum(total), false,
							  FLOAT8PASSBYVAL);
}

/*
 * Turns "x - y <= limit", or "limit <= x - y" if "at_most" is false, into an inequality between x
 * and y.  With "negated", the difference is read as y - x.
 */
static bool
parse_difference(const JoinRequest *request, Expr *difference, bool negated, Expr *limit,
				 bool at_most, Inequality *result)
{
	List *arguments;
	Oid function = called_function(difference, &arguments);
	JoinExprSide limit_side = join_expr_side(request, limit);
	bool first_is_lesser = at_most != negated;
	End *shifted;

	if (function == F_TIMESTAMP_MI || function == F_TIMESTAMPTZ_MI)
	{
		Expr *microseconds = interval_as_microseconds(limit);

		/* Any other interval may be too long to count, and then bounds nothing. */
		result->exact = microseconds != NULL;
		limit = result->exact ? microseconds : limit;
	}
	else if (!type_is_integer(expr_base_type(limit)) ||
			 (function != F_DATE_MI &&
			  (shift_sign(function) != -1 || !type_is_integer(expr_base_type(difference)))))
		return false;
	if (limit_side > EXPR_OF_NEITHER)
		return false;

	result->lesser = (End){.value.expr = list_nth(arguments, first_is_lesser ? 0 : 1)};
	result->greater = (End){.value.expr = list_nth(arguments, first_is_lesser ? 1 : 0)};
	if (!on_opposite_sides(request, result->lesser.value.expr, result->greater.value.expr,
						   &result->lesser_side))
		return false;
	result->lesser.type = result->greater.other_type = expr_base_type(result->lesser.value.expr);
	result->greater.type = result->lesser.other_type = expr_base_type(result->greater.value.expr);
	result->opfamily = lookup_type_cache(result->lesser.type, TYPECACHE_BTREE_OPFAMILY)->btree_opf;

	if (limit_side == EXPR_OF_NEITHER)
		limit_side = EXPR_OF_OUTER;
	shifted = (JoinSide) limit_side == result->lesser_side ? &result->lesser : &result->greater;
	shifted->shift.expr = limit;
	shifted->shift_sign = (shifted == &result->greater) == at_most ? 1 : -1;
	return true;
}

/* Reads a B-tree comparison as "lesser <= greater", whatever its operands are. */
static bool
parse_comparison(RestrictInfo *rinfo, Inequality *result)
{
	OpExpr *op = (OpExpr *) rinfo->clause;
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

static bool
is_coded(const Inequality *inequality)
{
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

	if (!on_opposite_sides(request, lesser, greater, &inequality->lesser_side))
		return parse_difference(request, lesser, false, greater, true, inequality) ||
			   parse_difference(request, greater, false, lesser, false, inequality);
	if (!is_coded(inequality))
		return can_be_ordered(inequality);
	split_shift(inequality, &inequality->lesser);
	split_shift(inequality, &inequality->greater);
	return true;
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
	return proximity;
}

/* abs(x - y) <= limit, over integers or dates, is two inequalities. */
static Proximity *
parse_integer_band(const JoinRequest *request, const Inequality *comparison)
{
	List *arguments;
	Inequality parts[2] = {*comparison, *comparison};

	switch (called_function(comparison->lesser.value.expr, &arguments))
	{
		case F_ABS_INT2:
		case F_ABS_INT4:
		case F_ABS_INT8:
		case F_INT2ABS:
		case F_INT4ABS:
		case F_INT8ABS:
			break;
		default:
			return NULL;
	}
	for (int i = 0; i < 2; i++)
		if (!parse_difference(request, linitial(arguments), i == 1, comparison->greater.value.expr,
							  true, &parts[i]))
			return NULL;
	return make_interval(&parts[0], &parts[1]);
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

static List *
parse_comparisons(const JoinRequest *request)
{
	List *comparisons = NIL;
	ListCell *cell;
	ListCell *other;

	foreach(cell, request->conditions)
	{
		RestrictInfo *rinfo = lfirst(cell);
		Inequality parsed;

		if (list_length(comparisons) < MAX_CANDIDATES && rinfo->mergeopfamilies == NIL &&
			parse_comparison(rinfo, &parsed))
			comparisons =
				lappend(comparisons, memcpy(palloc(sizeof(parsed)), &parsed, sizeof(parsed)));
	}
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

/* Every Proximity that the join's comparisons make, with no condition in two of them. */
List *
proximities_from_inequalities(const JoinRequest *request)
{
	List *proximities = NIL;
	List *inequalities = NIL;
	Proximity *proximity;
	ListCell *cell;

	foreach(cell, parse_comparisons(request))
	{
		Inequality *parsed = lfirst(cell);

		proximity = parse_integer_band(request, parsed);
		if (proximity == NULL)
			proximity = proximity_from_distance(request, parsed->rinfo, parsed->lesser.value.expr,
												parsed->greater.value.expr);
		if (proximity != NULL)
			proximities = lappend(proximities, proximity);
		else if (separate_sides(request, parsed))
			inequalities = lappend(inequalities, parsed);
	}
	while ((proximity = take_best_pair(&inequalities)) != NULL)
		proximities = lappend(proximities, proximity);
	foreach(cell, inequalities)
		proximities = lappend(proximities, make_interval(lfirst(cell), NULL));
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

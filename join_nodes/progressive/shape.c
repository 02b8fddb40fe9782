/*
 * shape.c
 *	  Chooses the conditions to sweep on, and decides how their operands are evaluated.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/transam.h"
#include "catalog/pg_language.h"
#include "catalog/pg_proc.h"
#include "catalog/pg_type.h"
#include "nodes/nodeFuncs.h"
#include "parser/parse_coerce.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"

#include "join_nodes/progressive/shape.h"

#define OPERANDS_PER_EXTENT 4

Proximity *
make_proximity(RestrictInfo *rinfo, int axis_count, bool exact)
{
	Proximity *proximity = palloc0(sizeof(Proximity));

	proximity->conditions = list_make1(rinfo);
	proximity->axis_count = axis_count;
	proximity->exact = exact;
	return proximity;
}

Oid
expr_base_type(Expr *expr)
{
	return getBaseType(exprType((Node *) expr));
}

bool
on_opposite_sides(const JoinRequest *request, Expr *a, Expr *b, JoinSide *side_of_a)
{
	JoinExprSide side = join_expr_side(request, a);

	if (side != EXPR_OF_OUTER && side != EXPR_OF_INNER)
		return false;
	*side_of_a = (JoinSide) side;
	return (JoinSide) join_expr_side(request, b) == OTHER_SIDE(*side_of_a);
}

/* Looks through a cast of a number to numeric or float8. */
Expr *
without_widening(Expr *expr)
{
	List *arguments;

	switch (called_function(expr, &arguments))
	{
		case F_NUMERIC_INT2:
		case F_NUMERIC_INT4:
		case F_NUMERIC_INT8:
		case F_FLOAT8_INT2:
		case F_FLOAT8_INT4:
		case F_FLOAT8_INT8:
		case F_FLOAT8_FLOAT4:
		case F_FLOAT8_NUMERIC:
			return linitial(arguments);
		default:
			return expr;
	}
}

static bool
function_may_fail(Oid function, void *context)
{
	return !get_func_leakproof(function);
}

static bool
is_built_in_c(Oid function)
{
	HeapTuple tuple = SearchSysCache1(PROCOID, ObjectIdGetDatum(function));
	Oid language;

	if (!HeapTupleIsValid(tuple))
		elog(ERROR, "cache lookup failed for function %u", function);
	language = ((Form_pg_proc) GETSTRUCT(tuple))->prolang;
	ReleaseSysCache(tuple);
	return function < FirstGenbkiObjectId && language == INTERNALlanguageId;
}

/* Built-in arithmetic holds no resources when it rejects a value, so its error can be dropped. */
static bool
function_cannot_be_guarded(Oid function, void *context)
{
	if (!is_built_in_c(function))
		return true;
	return func_volatile(function) != PROVOLATILE_IMMUTABLE &&
		   TypeCategory(get_func_rettype(function)) != TYPCATEGORY_DATETIME;
}

static bool
calls_such_function(Node *node, void *test)
{
	if (node == NULL || IsA(node, PlaceHolderVar))
		return false;
	if (IsA(node, CoerceToDomain) ||
		check_functions_in_node(node, *(check_function_callback *) test, NULL))
		return true;
	return expression_tree_walker(node, calls_such_function, test);
}

static bool
expr_calls(Expr *expr, check_function_callback test)
{
	return calls_such_function((Node *) expr, &test);
}

static bool
has_conditional_param(Node *node, void *conditional)
{
	if (node == NULL || IsA(node, PlaceHolderVar))
		return false;
	if (IsA(node, Param))
		return conditional != NULL && ((Param *) node)->paramkind == PARAM_EXEC;
	if (IsA(node, CaseExpr) || IsA(node, CoalesceExpr) || IsA(node, BoolExpr))
		conditional = node;
	return expression_tree_walker(node, has_conditional_param, conditional);
}

/* Parameters are evaluated ahead of a guard, which a subquery that may be skipped must not be. */
static bool
cannot_be_guarded(Expr *expr)
{
	return expr_calls(expr, function_cannot_be_guarded) ||
		   has_conditional_param((Node *) expr, NULL);
}

static Operand *
extent_operand(Extent *extent, int index)
{
	End *end = index < 2 ? &extent->lo : &extent->hi;

	return index % 2 == 0 ? &end->value : &end->shift;
}

/*
 * The sweep evaluates an operand for every row, while stock would first try the join's other
 * conditions.  An operand that can fail, and cannot be guarded, is usable only if there are none.
 */
static bool
proximity_is_safe(const JoinRequest *request, Proximity *proximity)
{
	if (list_length(request->conditions) == list_length(proximity->conditions))
		return true;
	for (int side = 0; side < 2; side++)
		for (int i = 0; i < OPERANDS_PER_EXTENT; i++)
		{
			Expr *expr = extent_operand(&proximity->axis[0].extent[side], i)->expr;

			if (expr_calls(expr, function_may_fail) && cannot_be_guarded(expr))
				return false;
		}
	return true;
}

/* The safe proximities, from the narrowest to the widest. */
static List *
find_proximities(const JoinRequest *request)
{
	List *found = NIL;
	List *ranked = NIL;
	ListCell *cell;

	foreach(cell, request->conditions)
	{
		Proximity *proximity = proximity_from_operator(request, lfirst(cell));

		if (proximity != NULL)
			found = lappend(found, proximity);
	}
	found = list_concat(found, proximities_from_inequalities(request));

	foreach(cell, found)
	{
		Proximity *next = lfirst(cell);
		int place = list_length(ranked);

		if (!proximity_is_safe(request, next))
			continue;
		if (list_length(found) > 1)
			next->share = proximity_share(request->root, next);
		while (place > 0 && ((Proximity *) list_nth(ranked, place - 1))->share > next->share)
			place--;
		ranked = list_insert_nth(ranked, place, next);
	}
	return ranked;
}

static bool
can_make_plane(const Proximity *x, const Proximity *y)
{
	return x->axis_count + y->axis_count == MAX_AXES && !x->one_sided && !y->one_sided &&
		   x->axis[0].order != ORDER_COMPARED && y->axis[0].order == ORDER_CODED;
}

/* The proximities to sweep on: none, one, or two that make a plane together. */
List *
choose_proximities(const JoinRequest *request)
{
	List *ranked = find_proximities(request);
	ListCell *cell;

	for_each_from(cell, ranked, 1)
	{
		if (can_make_plane(linitial(ranked), lfirst(cell)))
			return list_make2(linitial(ranked), lfirst(cell));
		if (can_make_plane(lfirst(cell), linitial(ranked)))
			return list_make2(lfirst(cell), linitial(ranked));
	}
	return list_truncate(ranked, 1);
}

static int
position_in_list(List **list, Expr *expr)
{
	ListCell *cell;

	foreach(cell, *list)
		if (equal(lfirst(cell), expr))
			return foreach_current_index(cell);
	*list = lappend(*list, expr);
	return list_length(*list) - 1;
}

static bool
add_params(Node *node, void *offer)
{
	if (node == NULL || IsA(node, PlaceHolderVar))
		return false;
	if (IsA(node, Param))
		position_in_list(&((JoinOffer *) offer)->constants, (Expr *) node);
	return expression_tree_walker(node, add_params, offer);
}

static void
bind_operand(const JoinRequest *request, JoinSide side, Operand *operand, JoinOffer *offer)
{
	Expr *expr = operand->expr;

	if (expr == NULL)
		return;
	operand->expr = NULL;
	operand->type = expr_base_type(expr);
	while (IsA(expr, RelabelType))
		expr = ((RelabelType *) expr)->arg;

	if (IsA(expr, Var) && join_expr_side(request, expr) != EXPR_OF_NEITHER)
	{
		operand->kind = OPERAND_COLUMN;
		operand->index = position_in_list(&offer->exprs[side], expr);
		return;
	}
	if (expr_calls(expr, function_may_fail))
		operand->kind = cannot_be_guarded(expr) ? OPERAND_COMPUTED : OPERAND_GUARDED;
	else if (join_expr_side(request, expr) == EXPR_OF_NEITHER)
		operand->kind = OPERAND_CONSTANT;
	else
		operand->kind = OPERAND_COMPUTED;
	operand->index = position_in_list(&offer->constants, expr);

	/* A parameter may run a subquery, so the executor evaluates each before any guard is set. */
	if (operand->kind == OPERAND_GUARDED)
		add_params((Node *) expr, offer);
}

/* Adds a proximity's axes to the shape, and its expressions and conditions to the offer. */
void
shape_add_proximity(const JoinRequest *request, const Proximity *proximity, Shape *shape,
					JoinOffer *offer)
{
	bool exact = proximity->exact;

	for (int i = 0; i < proximity->axis_count; i++)
	{
		Axis *axis = &shape->axis[shape->axis_count++];

		*axis = proximity->axis[i];
		for (int side = 0; side < 2; side++)
			for (int j = 0; j < OPERANDS_PER_EXTENT; j++)
			{
				Operand *operand = extent_operand(&axis->extent[side], j);

				bind_operand(request, side, operand, offer);

				/* A row whose operand fails meets every row, and the recheck raises the error. */
				if (operand->kind == OPERAND_GUARDED)
					exact = false;
			}
	}
	if (exact)
		offer->decided = list_concat(offer->decided, proximity->conditions);
	else
		offer->narrowed = list_concat(offer->narrowed, proximity->conditions);
}

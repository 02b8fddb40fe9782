/*
 * proximity.c
 *	  Chooses the conditions to sweep on, and decides how their operands are evaluated.
 */
#include "postgres.h"

#include <math.h>

#include "nodes/nodeFuncs.h"
#include "optimizer/cost.h"

#include "join_nodes/planner/conditions/proximity.h"
#include "join_nodes/planner/reach.h"
#include "support/type_parts.h"

#define OPERANDS_PER_EXTENT 4

static Operand *
extent_operand(Extent *extent, int index)
{
	End *end = index < 2 ? &extent->lo : &extent->hi;

	return index % 2 == 0 ? &end->value : &end->shift;
}

static bool
has_subexpression(Node *node, Expr *wanted)
{
	return node != NULL &&
		   (equal(node, wanted) || expression_tree_walker(node, has_subexpression, wanted));
}

/* The sweep evaluates an operand for every row, where stock may first try other conditions. */
static bool
operand_is_safe(const JoinRequest *request, const Proximity *proximity, JoinSide side, Expr *expr)
{
	List *holders = NIL;
	ListCell *cell;

	if (expr_risk(request->root, (Node *) expr) != RISK_ANY)
		return true;
	foreach(cell, proximity->conditions)
	{
		Node *clause = (Node *) lfirst_node(RestrictInfo, cell)->clause;

		if (!is_orclause(clause) && has_subexpression(clause, expr))
			holders = lappend(holders, lfirst(cell));
	}
	return stock_computes_operand(request, side, holders);
}

/* It also compares the ends of one side with each other, which stock never does. */
bool
axis_compares_safely(const Axis *axis)
{
	if (axis->order != ORDER_COMPARED || !OidIsValid(axis->opfamily))
		return true;
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
		if (extent_is_of_ranges(&axis->extent[side]))
			return type_compares_safely(expr_base_type(axis->extent[side].lo.value.expr),
										axis->collation);
	return type_compares_safely(axis->value_type, axis->collation);
}

static bool
proximity_is_safe(const JoinRequest *request, Proximity *proximity)
{
	Axis *axis = &proximity->axis[0];

	if (!axis_compares_safely(axis))
		return false;
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
		for (int i = 0; i < OPERANDS_PER_EXTENT; i++)
			if (!operand_is_safe(request, proximity, side,
								 extent_operand(&axis->extent[side], i)->expr))
				return false;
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
		Proximity *proximity = list_length(found) < MAX_CANDIDATES
								   ? proximity_from_operator(request, lfirst(cell))
								   : NULL;

		if (proximity != NULL)
			found = lappend(found, proximity);
	}
	found = list_concat(found, proximities_from_inequalities(request));

	foreach(cell, found)
	{
		Proximity *next = lfirst(cell);
		int place = list_length(ranked);

		/* The loop goes on to what is appended. */
		if (!proximity_is_safe(request, next))
		{
			found = list_concat(found, next->halves);
			continue;
		}
		if (list_length(found) > 1)
			next->share =
				request->lookup != NULL ? next->one_sided : proximity_share(request->root, next);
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

static List *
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

static void
bind_operand(const JoinRequest *request, JoinSide side, Operand *operand, Extents *extents)
{
	Expr *expr = operand->expr;

	if (expr == NULL)
		return;
	operand->expr = NULL;
	operand->type = expr_base_type(expr);
	expr = without_relabeling(expr);

	if (IsA(expr, Var) && join_expr_side(request, expr) != EXPR_OF_NEITHER)
	{
		operand->kind = OPERAND_COLUMN;
		operand->index = position_in_list(&extents->exprs[side], expr);
		return;
	}

	ExprRisk risk = expr_risk(request->root, (Node *) expr);

	extents->may_fail |= risk == RISK_ANY;
	if (risk == RISK_CHECKED)
		operand->kind = OPERAND_GUARDED;
	else if (risk == RISK_NONE && join_expr_side(request, expr) == EXPR_OF_NEITHER)
		operand->kind = OPERAND_CONSTANT;
	else
		operand->kind = OPERAND_COMPUTED;
	operand->index = position_in_list(&extents->constants, expr);
}

static void
bind_proximity(const JoinRequest *request, const Proximity *proximity, Extents *extents)
{
	bool exact = proximity->exact && !proximity->loose_rows;

	for (int i = 0; i < proximity->axis_count; i++)
	{
		Axis *axis = &extents->axis[extents->axis_count++];

		*axis = proximity->axis[i];
		axis->loose = !proximity->exact;
		for (int side = 0; side < 2; side++)
			for (int j = 0; j < OPERANDS_PER_EXTENT; j++)
			{
				Operand *operand = extent_operand(&axis->extent[side], j);

				bind_operand(request, side, operand, extents);

				/* A row whose operand might fail meets every row, and the recheck decides. */
				if (operand->kind == OPERAND_GUARDED)
					exact = false;
			}
	}
	if (exact)
		extents->decided = list_concat(extents->decided, proximity->conditions);
	else
		extents->narrowed = list_concat(extents->narrowed, proximity->conditions);
}

Extents *
bind_proximities(const JoinRequest *request, List *proximities)
{
	Extents *extents = palloc0(sizeof(Extents));
	QualCost cost;
	ListCell *cell;

	extents->proximities = proximities;
	foreach(cell, proximities)
		bind_proximity(request, lfirst(cell), extents);
	cost_qual_eval(&cost, extents->constants, request->root);
	extents->operand_cost = cost.per_tuple;
	return extents;
}

static void *
ask_extents(const void *argument)
{
	const JoinRequest *request = argument;
	Extents *extents = bind_proximities(request, choose_proximities(request));

	extents->share =
		request->lookup != NULL ? NAN : known_share(request->root, extents->proximities);
	return extents;
}

const Extents *
choose_extents(const JoinRequest *request)
{
	uint32 licence = request->jointype == JOIN_FULL;

	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
		licence = licence << 1 | stock_computes_operand(request, side, request->conditions);
	return join_ask_once(request, ask_extents, licence);
}

const Extents *
extents_in_order(const JoinRequest *request, const LookupOrder *order)
{
	Proximity *proximity = proximity_in_order(request, order);

	return proximity_is_safe(request, proximity) ? bind_proximities(request, list_make1(proximity))
												 : NULL;
}

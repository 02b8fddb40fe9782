/*
 * jit.c
 *	  Keeps the server from compiling a query for the sake of work that Bloom Join does itself.
 *
 * The server compiles a plan whose cost is above a threshold, in each of its processes.  Compiled
 * expressions speed up neither our join nor a scan that it reads by the page, so the cost of those
 * must not count.  What is left meets the same thresholds.
 */
#include "postgres.h"

#include "catalog/pg_type.h"
#include "jit/jit.h"
#include "miscadmin.h"
#include "nodes/nodeFuncs.h"

#include "join_nodes/bloom/state.h"
#include "join_nodes/bloom/takeover.h"
#include "join_nodes/planner/finished_plan.h"

/* Does it do more than to pass values on, and to compare them? */
static bool
computes(Node *node, void *context)
{
	if (node == NULL)
		return false;
	switch (nodeTag(node))
	{
		case T_OpExpr:
			return exprType(node) != BOOLOID || expression_tree_walker(node, computes, context);
		case T_BoolExpr:
		case T_Const:
		case T_List:
		case T_NullTest:
		case T_Param:
		case T_RelabelType:
		case T_ScalarArrayOpExpr:
		case T_TargetEntry:
		case T_Var:
			return expression_tree_walker(node, computes, context);
		default:
			return true;
	}
}

/* The part of a node's cost that is our work.  An input that runs many times counts once. */
static Cost
cost_of_our_work(const PlannedStmt *statement, Plan *plan, bool feeds_join)
{
	bool is_join = is_bloom_plan(plan);
	Cost inputs = 0;
	Cost ours = 0;
	ListCell *cell;

	check_stack_depth();
	foreach(cell, plan_input_slots(plan))
	{
		Plan *input = *(Plan **) lfirst(cell);

		inputs += input->total_cost;
		ours += cost_of_our_work(statement, input, is_join);
	}
	foreach(cell, plan->initPlan)
	{
		Plan *input = list_nth(statement->subplans, lfirst_node(SubPlan, cell)->plan_id - 1);

		inputs += input->total_cost;
		ours += cost_of_our_work(statement, input, false);
	}
	if (inputs > plan->total_cost)
		return ours * plan->total_cost / inputs;
	if ((is_join || (feeds_join && IsA(plan, SeqScan))) &&
		!computes((Node *) plan_expressions(plan), NULL))
		ours += plan->total_cost - inputs;
	return ours;
}

void
bloom_reconsider_jit(PlannedStmt *statement)
{
	Cost cost;

	if (!(statement->jitFlags & PGJIT_PERFORM))
		return;
	cost =
		statement->planTree->total_cost - cost_of_our_work(statement, statement->planTree, false);
	if (cost < jit_above_cost)
		statement->jitFlags = PGJIT_NONE;
	if (cost < jit_optimize_above_cost)
		statement->jitFlags &= ~PGJIT_OPT3;
	if (cost < jit_inline_above_cost)
		statement->jitFlags &= ~PGJIT_INLINE;
}

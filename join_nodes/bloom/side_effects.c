/*
 * side_effects.c
 *	  Finds the parts of a plan that must run for every row, whether or not the join wants it.
 */
#include "postgres.h"

#include "nodes/nodeFuncs.h"
#include "optimizer/optimizer.h"

#include "join_nodes/bloom/trace.h"

/* What a node evaluates beside its target list and its filter. */
static Node *
other_expressions(Plan *plan)
{
	switch (nodeTag(plan))
	{
		case T_NestLoop:
		case T_MergeJoin:
		case T_HashJoin:
			return (Node *) ((Join *) plan)->joinqual;
		case T_CustomScan:
			return (Node *) ((CustomScan *) plan)->custom_exprs;
		case T_FunctionScan:
			return (Node *) ((FunctionScan *) plan)->functions;
		case T_TableFuncScan:
			return (Node *) ((TableFuncScan *) plan)->tablefunc;
		case T_ValuesScan:
			return (Node *) ((ValuesScan *) plan)->values_lists;
		case T_SampleScan:
			return (Node *) ((SampleScan *) plan)->tablesample;
		case T_Result:
			return ((Result *) plan)->resconstantqual;
		case T_Limit:
			return (Node *) list_make2(((Limit *) plan)->limitOffset, ((Limit *) plan)->limitCount);
		default:
			return NULL;
	}
}

static bool
side_effect_walker(PlanState *node, void *context)
{
	Plan *plan = node->plan;

	if (IsA(plan, LockRows) || contain_volatile_functions((Node *) plan->targetlist) ||
		contain_volatile_functions((Node *) plan->qual) ||
		contain_volatile_functions(other_expressions(plan)))
		return true;
	return planstate_tree_walker(node, side_effect_walker, context);
}

bool
bloom_has_side_effects(PlanState *node)
{
	return side_effect_walker(node, NULL);
}

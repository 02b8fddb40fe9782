/*
 * finished_plan.c
 *	  Reading and changing a plan after the server has finished it.
 */
#include "postgres.h"

#include "catalog/pg_class.h"
#include "catalog/pg_type.h"
#include "miscadmin.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/optimizer.h"
#include "optimizer/planner.h"
#include "parser/parsetree.h"
#include "utils/lsyscache.h"

#include "join_nodes/executor/execution.h"
#include "join_nodes/planner/finished_plan.h"
#include "support/settings.h"
#include "join_nodes/planner/ahead.h"

static planner_hook_type previous_planner;
static const PlanFinisher *plan_finishers;

static PlannedStmt *
plan_and_finish(Query *query, const char *source, int options, ParamListInfo parameters)
{
	PlannedStmt *statement = (previous_planner != NULL ? previous_planner : standard_planner)(
		query, source, options, parameters);

	for (int i = 0; joinery_enabled && plan_finishers[i] != NULL; i++)
		plan_finishers[i](statement, query);
	return statement;
}

void
install_plan_finishers(const PlanFinisher *finishers)
{
	plan_finishers = finishers;
	previous_planner = planner_hook;
	planner_hook = plan_and_finish;
}

List *
plan_input_slots(Plan *plan)
{
	List *slots = NIL;
	List *members = NIL;
	ListCell *cell;

	if (plan->lefttree != NULL)
		slots = lappend(slots, &plan->lefttree);
	if (plan->righttree != NULL)
		slots = lappend(slots, &plan->righttree);
	switch (nodeTag(plan))
	{
		case T_SubqueryScan:
			return list_make1(&((SubqueryScan *) plan)->subplan);
		case T_Append:
			members = ((Append *) plan)->appendplans;
			break;
		case T_MergeAppend:
			members = ((MergeAppend *) plan)->mergeplans;
			break;
		case T_BitmapAnd:
			members = ((BitmapAnd *) plan)->bitmapplans;
			break;
		case T_BitmapOr:
			members = ((BitmapOr *) plan)->bitmapplans;
			break;
		case T_CustomScan:
			members = ((CustomScan *) plan)->custom_plans;
			break;
		default:
			break;
	}
	foreach(cell, members)
		slots = lappend(slots, &lfirst(cell));
	return slots;
}

static List *
join_expressions(const Plan *plan)
{
	List *exprs = list_make1(((const Join *) plan)->joinqual);
	ListCell *cell;

	if (IsA(plan, MergeJoin))
		return lappend(exprs, ((const MergeJoin *) plan)->mergeclauses);
	if (IsA(plan, HashJoin))
		return lappend(exprs, ((const HashJoin *) plan)->hashclauses);
	foreach(cell, ((const NestLoop *) plan)->nestParams)
		exprs = lappend(exprs, lfirst_node(NestLoopParam, cell)->paramval);
	return exprs;
}

static List *
write_expressions(const ModifyTable *plan)
{
	return list_make5(plan->returningLists, plan->withCheckOptionLists, plan->onConflictSet,
					  plan->onConflictWhere, plan->mergeActionLists);
}

static Node *
special_expressions(const Plan *plan)
{
	switch (nodeTag(plan))
	{
		case T_NestLoop:
		case T_MergeJoin:
		case T_HashJoin:
			return (Node *) join_expressions(plan);
		case T_Hash:
			return (Node *) ((const Hash *) plan)->hashkeys;
		case T_IndexScan:
			return (Node *) list_make2(((const IndexScan *) plan)->indexqualorig,
									   ((const IndexScan *) plan)->indexorderbyorig);
		case T_IndexOnlyScan:
			return (Node *) list_make2(((const IndexOnlyScan *) plan)->indexqual,
									   ((const IndexOnlyScan *) plan)->indexorderby);
		case T_BitmapHeapScan:
			return (Node *) ((const BitmapHeapScan *) plan)->bitmapqualorig;
		case T_TidScan:
			return (Node *) ((const TidScan *) plan)->tidquals;
		case T_TidRangeScan:
			return (Node *) ((const TidRangeScan *) plan)->tidrangequals;
		case T_FunctionScan:
			return (Node *) ((const FunctionScan *) plan)->functions;
		case T_TableFuncScan:
			return (Node *) ((const TableFuncScan *) plan)->tablefunc;
		case T_ValuesScan:
			return (Node *) ((const ValuesScan *) plan)->values_lists;
		case T_SampleScan:
			return (Node *) ((const SampleScan *) plan)->tablesample;
		case T_ForeignScan:
			return (Node *) ((const ForeignScan *) plan)->fdw_exprs;
		case T_CustomScan:
			return (Node *) ((const CustomScan *) plan)->custom_exprs;
		case T_Result:
			return ((const Result *) plan)->resconstantqual;
		case T_Memoize:
			return (Node *) ((const Memoize *) plan)->param_exprs;
		case T_WindowAgg:
			return (Node *) list_make2(((const WindowAgg *) plan)->startOffset,
									   ((const WindowAgg *) plan)->endOffset);
		case T_Limit:
			return (Node *) list_make2(((const Limit *) plan)->limitOffset,
									   ((const Limit *) plan)->limitCount);
		case T_ModifyTable:
			return (Node *) write_expressions((const ModifyTable *) plan);
		default:
			return NULL;
	}
}

List *
plan_expressions(const Plan *plan)
{
	return list_make3(plan->targetlist, plan->qual, special_expressions(plan));
}

static bool
collect_subplans(Node *node, List **subplans)
{
	if (node == NULL)
		return false;
	if (IsA(node, SubPlan))
		*subplans = lappend(*subplans, node);
	return expression_tree_walker(node, collect_subplans, subplans);
}

List *
find_subplans(Node *exprs)
{
	List *subplans = NIL;

	collect_subplans(exprs, &subplans);
	return subplans;
}

bool
expr_is_repeatable(const PlannedStmt *statement, Node *expr)
{
	ListCell *cell;

	if (contain_volatile_functions(expr))
		return false;

	/* A CTE's rows are stored, but it runs again if it refers to an outer query. */
	foreach(cell, find_subplans(expr))
		if (!plan_is_repeatable(
				statement, list_nth(statement->subplans, lfirst_node(SubPlan, cell)->plan_id - 1)))
			return false;
	return true;
}

/* No snapshot hides the changes of a sequence. */
static bool
reads_sequence(const PlannedStmt *statement, const Plan *plan)
{
	return (IsA(plan, SeqScan) || IsA(plan, TidScan) || IsA(plan, TidRangeScan)) &&
		   rt_fetch(((const Scan *) plan)->scanrelid, statement->rtable)->relkind ==
			   RELKIND_SEQUENCE;
}

/* We cannot see what a foreign server or another extension does. */
bool
plan_is_repeatable(const PlannedStmt *statement, Plan *plan)
{
	ListCell *cell;

	check_stack_depth();
	if (plan == NULL)
		return true;
	if (IsA(plan, LockRows) || IsA(plan, ModifyTable) || IsA(plan, ForeignScan) ||
		IsA(plan, SampleScan) || (IsA(plan, CustomScan) && !is_our_plan((CustomScan *) plan)) ||
		reads_sequence(statement, plan) ||
		!expr_is_repeatable(statement, (Node *) lappend(plan_expressions(plan), plan->initPlan)))
		return false;
	foreach(cell, plan_input_slots(plan))
		if (!plan_is_repeatable(statement, *(Plan **) lfirst(cell)))
			return false;
	return true;
}

bool
plan_reads_input_at_once(const Plan *plan)
{
	if (IsA(plan, Agg))
		return ((const Agg *) plan)->aggstrategy == AGG_PLAIN ||
			   ((const Agg *) plan)->aggstrategy == AGG_HASHED;
	return IsA(plan, Hash) || IsA(plan, Sort) || IsA(plan, ModifyTable);
}

/* Has the input been started by the time of the node's first row, and for the only time? */
static bool
starts_input_first(const Plan *plan, const Plan *input)
{
	if (IsA(plan, SubqueryScan) || IsA(plan, HashJoin))
		return true;
	return input == plan->lefttree && (plan->righttree == NULL || !IsA(plan, CustomScan));
}

static bool
may_be_negative(const Node *count)
{
	return count != NULL &&
		   (!IsA(count, Const) || DatumGetInt64(((const Const *) count)->constvalue) < 0);
}

/* The parser checks neither the fields of an anonymous record nor that text has a collation. */
static bool
may_not_compare(List *columns)
{
	ListCell *cell;

	foreach(cell, columns)
	{
		Node *column = (Node *) lfirst_node(TargetEntry, cell)->expr;
		Oid type = exprType(column);

		if (type == RECORDOID || type == RECORDARRAYOID ||
			(!OidIsValid(exprCollation(column)) && type_is_collatable(type)))
			return true;
	}
	return false;
}

/* Though none of its expressions does. */
static bool
node_may_fail(const Plan *plan, bool has_given_row)
{
	switch (nodeTag(plan))
	{
		case T_CteScan:
			return true;
		case T_FunctionScan:
			/* It stores all of a call's rows, and a later call may have any number. */
			return !has_given_row && !bms_is_empty(plan->extParam);
		case T_Limit:
			return !has_given_row && (may_be_negative(((const Limit *) plan)->limitCount) ||
									  may_be_negative(((const Limit *) plan)->limitOffset));
		case T_MergeAppend:
			return may_not_compare(plan->targetlist);
		case T_Sort:
			return !has_given_row && may_not_compare(plan->targetlist);
		case T_Agg:
		case T_GatherMerge:
		case T_Group:
		case T_IncrementalSort:
		case T_SetOp:
		case T_Unique:
			return may_not_compare(plan->lefttree->targetlist);
		default:
			return false;
	}
}

static bool
may_fail(Plan *plan, bool has_given_row)
{
	ListCell *cell;

	check_stack_depth();
	if (node_may_fail(plan, has_given_row) || plan->initPlan != NIL ||
		expr_risk(NULL, (Node *) plan_expressions(plan)) != RISK_NONE)
		return true;
	if (has_given_row && plan_reads_input_at_once(plan))
		return false;
	foreach(cell, plan_input_slots(plan))
	{
		Plan *input = *(Plan **) lfirst(cell);

		if (may_fail(input, has_given_row && starts_input_first(plan, input)))
			return true;
	}
	return false;
}

bool
plan_may_fail_after_first_row(Plan *plan)
{
	return may_fail(plan, true);
}

typedef struct ColumnSearch
{
	int varno;
	Bitmapset *found;
} ColumnSearch;

static bool
collect_attributes(Node *node, ColumnSearch *search)
{
	if (node == NULL)
		return false;
	if (IsA(node, Var) && ((Var *) node)->varno == search->varno)
		search->found = bms_add_member(search->found, ((Var *) node)->varattno);
	return expression_tree_walker(node, collect_attributes, search);
}

Bitmapset *
plan_columns_read(const Plan *plan, int varno)
{
	ColumnSearch search = {varno};

	collect_attributes((Node *) plan_expressions(plan), &search);
	return search.found;
}

/* The nodes of a statement and of its subqueries.  A parallel worker gets only some of those. */
static List *
all_nodes(const PlannedStmt *statement)
{
	List *nodes = lcons(statement->planTree, list_copy(statement->subplans));
	ListCell *cell;

	for (int i = 0; i < list_length(nodes); i++)
		if (list_nth(nodes, i) == NULL)
			nodes = list_delete_nth_cell(nodes, i--);
		else
			foreach(cell, plan_input_slots(list_nth(nodes, i)))
				nodes = lappend(nodes, *(Plan **) lfirst(cell));
	return nodes;
}

Bitmapset *
subplan_outer_params(const PlannedStmt *statement, const SubPlan *subplan)
{
	const Plan *plan = list_nth(statement->subplans, subplan->plan_id - 1);
	Bitmapset *params = plan != NULL ? bms_copy(plan->extParam) : NULL;
	ListCell *cell;

	foreach(cell, subplan->parParam)
		params = bms_del_member(params, lfirst_int(cell));
	return bms_is_empty(params) ? NULL : params;
}

Bitmapset *
unrepeatable_params(const PlannedStmt *statement)
{
	List *init_plans = NIL;
	Bitmapset *params = NULL;
	ListCell *cell;
	ListCell *result;

	foreach(cell, all_nodes(statement))
		init_plans = list_concat(init_plans, ((Plan *) lfirst(cell))->initPlan);
	for (int known = -1; known < bms_num_members(params);)
	{
		known = bms_num_members(params);
		foreach(cell, init_plans)
			if (!expr_is_repeatable(statement, lfirst(cell)) ||
				bms_overlap(subplan_outer_params(statement, lfirst(cell)), params))
				foreach(result, lfirst_node(SubPlan, cell)->setParam)
					params = bms_add_member(params, lfirst_int(result));
	}
	return params;
}

int
last_plan_node_id(const PlannedStmt *statement)
{
	int last = 0;
	ListCell *cell;

	foreach(cell, all_nodes(statement))
		last = Max(last, ((Plan *) lfirst(cell))->plan_node_id);
	return last;
}

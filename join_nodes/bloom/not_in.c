/*
 * not_in.c
 *	  NOT IN as an anti join, where stock would read the subquery's rows again for each outer row.
 *
 * Stock hashes the subquery only if it fits in memory.  If its plan has one that does not, the
 * statement is planned again with "x NOT IN (SELECT y FROM s)" written as
 *
 *		NOT EXISTS (SELECT FROM s WHERE x = y)
 *		AND CASE WHEN x IS NULL THEN NOT EXISTS (SELECT FROM s)
 *				 ELSE NOT EXISTS (SELECT FROM s WHERE y IS NULL) END
 *
 * The first is an anti join, which spills, and the other two subqueries run once at most.  With
 * several columns, a row that has a NULL in some of them must still be compared by the others.  So
 * such rows of either side are tried against all rows of the other side.
 *
 * The subquery then runs more than once and to its end, and other conditions may be tested before
 * this one.  Stock's plan tells whether any of that could be noticed, and the second plan whether
 * anything that may fail is now computed below a join.
 */
#include "postgres.h"

#include "catalog/pg_type.h"
#include "miscadmin.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/optimizer.h"
#include "optimizer/planner.h"
#include "parser/parse_relation.h"
#include "rewrite/rewriteManip.h"
#include "utils/guc.h"
#include "utils/lsyscache.h"

#include "join_nodes/bloom/not_in.h"
#include "join_nodes/executor/execution.h"
#include "join_nodes/planner/ahead.h"
#include "join_nodes/planner/finished_plan.h"
#include "support/exprs.h"
#include "support/settings.h"
#include "support/type_parts.h"
#include "join_nodes/executor/known_calls.h"

/* The second plan must cost at most this share of the first. */
#define MAX_COST_SHARE 0.5

typedef struct Review
{
	const PlannedStmt *statement;
	PlannerInfo root; /* blank */
	bool has_unhashed;
} Review;

/* A condition, and the query level that it stands in. */
typedef struct Place
{
	Query *query;
	Node **condition;
} Place;

static planner_hook_type previous_planner;

/* ---- The conditions that can be rewritten ---- */

static List *
comparisons_of(const SubLink *link)
{
	return make_ands_implicit((Expr *) link->testexpr);
}

/* A strict operator that can be hashed gives NULL for a NULL operand, and only for that. */
static bool
is_plain_equality(OpExpr *op)
{
	return IsA(op, OpExpr) && list_length(op->args) == 2 && op_strict(op->opno) &&
		   op_hashjoinable(op->opno, exprType(linitial(op->args))) &&
		   type_hashes_truly(expr_base_type(linitial(op->args)), op->inputcollid) &&
		   type_compares_safely(expr_base_type(linitial(op->args)), op->inputcollid) &&
		   contain_vars_of_level(linitial(op->args), 0) && !checkExprHasSubLink((Node *) op);
}

static bool
is_not_in(Node *condition, int depth)
{
	SubLink *link = is_notclause(condition) ? (SubLink *) get_notclausearg(condition) : NULL;
	ListCell *cell;

	if (link == NULL || !IsA(link, SubLink) || link->subLinkType != ANY_SUBLINK ||
		contain_volatile_functions(condition))
		return false;
	for (int level = 1; level <= depth + 1; level++)
		if (contain_vars_of_level(link->subselect, level))
			return false;
	foreach(cell, comparisons_of(link))
		if (!is_plain_equality(lfirst(cell)))
			return false;
	return true;
}

static List *
find_in_condition(Query *query, Node **condition, int depth)
{
	List *places = NIL;
	ListCell *cell;

	check_stack_depth();
	if (is_not_in(*condition, depth))
		return list_make1(memcpy(palloc(sizeof(Place)), &(Place){query, condition}, sizeof(Place)));
	foreach(cell, is_andclause(*condition) ? ((BoolExpr *) *condition)->args : NIL)
		places = list_concat(places, find_in_condition(query, (Node **) &lfirst(cell), depth));
	return places;
}

/* After a concurrent update stock tests NOT IN again, but an anti join would keep its answer. */
static List *
find_places(Query *query, int depth)
{
	List *places = NIL;
	ListCell *cell;

	check_stack_depth();
	if ((query->commandType != CMD_SELECT && query->commandType != CMD_INSERT) ||
		query->rowMarks != NIL)
		return NIL;
	if (query->hasSubLinks)
		places = find_in_condition(query, &query->jointree->quals, depth);
	foreach(cell, query->rtable)
		if (lfirst_node(RangeTblEntry, cell)->rtekind == RTE_SUBQUERY)
			places = list_concat(
				places, find_places(lfirst_node(RangeTblEntry, cell)->subquery, depth + 1));
	foreach(cell, query->cteList)
		if (!lfirst_node(CommonTableExpr, cell)->cterecursive)
			places = list_concat(
				places,
				find_places((Query *) lfirst_node(CommonTableExpr, cell)->ctequery, depth + 1));
	return places;
}

/* ---- What the two plans tell ---- */

static Plan *
plan_by_id(const Review *review, int plan_id)
{
	return list_nth(review->statement->subplans, plan_id - 1);
}

/* An operand that is the same for all rows, such as "now() - $1", fails in any plan or in none. */
static bool
are_harmless(Review *review, Node *exprs)
{
	List *operands = exprs != NULL && IsA(exprs, List) ? (List *) exprs : NIL;
	ListCell *cell;

	if (exprs == NULL || expr_risk(&review->root, exprs) == RISK_NONE)
		return true;
	if (!contain_var_clause(exprs))
		return expr_risk(&review->root, exprs) == RISK_CHECKED && executor_params(exprs) == NULL;
	if (operands == NIL && call_kind((Expr *) exprs) == CALL_SAFE)
		called_function((Expr *) exprs, &operands);
	foreach(cell, operands)
		if (!are_harmless(review, lfirst(cell)))
			return false;
	return operands != NIL;
}

/* Does the plan give the same rows each time, whatever their order, and never fail? */
static bool
subquery_is_harmless(Review *review, Plan *plan)
{
	ListCell *cell;

	check_stack_depth();
	switch (nodeTag(plan))
	{
		case T_CteScan:
			if (!subquery_is_harmless(review, plan_by_id(review, ((CteScan *) plan)->ctePlanId)))
				return false;
			break;
		case T_CustomScan:
			if (!is_our_plan((CustomScan *) plan))
				return false;
			break;
		case T_Agg:
		case T_Append:
		case T_BitmapAnd:
		case T_BitmapHeapScan:
		case T_BitmapIndexScan:
		case T_BitmapOr:
		case T_Gather:
		case T_GatherMerge:
		case T_Group:
		case T_Hash:
		case T_HashJoin:
		case T_IncrementalSort:
		case T_IndexOnlyScan:
		case T_IndexScan:
		case T_Material:
		case T_Memoize:
		case T_MergeAppend:
		case T_MergeJoin:
		case T_NestLoop:
		case T_Result:
		case T_SeqScan:
		case T_SetOp:
		case T_Sort:
		case T_SubqueryScan:
		case T_Unique:
		case T_ValuesScan:
			break;
		default:
			return false;
	}
	foreach(cell, plan_input_slots(plan))
		if (!subquery_is_harmless(review, *(Plan **) lfirst(cell)))
			return false;
	return plan->initPlan == NIL && executor_params((Node *) plan->targetlist) == NULL &&
		   are_harmless(review, (Node *) plan_expressions(plan));
}

/* Which of equal rows DISTINCT ON keeps depends on the plan. */
static bool
has_distinct_on(Node *node, void *context)
{
	if (node == NULL || !IsA(node, Query))
		return expression_tree_walker(node, has_distinct_on, context);
	return ((Query *) node)->hasDistinctOn ||
		   query_tree_walker((Query *) node, has_distinct_on, context, 0);
}

/* The uncorrelated IN that a plan's condition negates, or NULL. */
static SubPlan *
negated_subplan(Node *condition)
{
	SubPlan *subplan = is_notclause(condition) ? (SubPlan *) get_notclausearg(condition) : NULL;

	return subplan != NULL && IsA(subplan, SubPlan) && subplan->subLinkType == ANY_SUBLINK &&
				   subplan->parParam == NIL
			   ? subplan
			   : NULL;
}

/* A node's conditions, with its filter first. */
static List *
conditions_of(const Plan *plan)
{
	List *special = lthird(plan_expressions(plan));

	switch (nodeTag(plan))
	{
		case T_Agg:
			return NIL; /* groups are formed after any join */
		case T_HashJoin:
		case T_MergeJoin:
		case T_NestLoop:
			return list_concat(list_concat_copy(linitial(special), plan->qual),
							   list_copy_tail(special, 1));
		case T_BitmapHeapScan:
		case T_CustomScan:
		case T_IndexOnlyScan:
		case T_IndexScan:
		case T_Result:
			return list_concat_copy(plan->qual, special);
		default:
			return plan->qual;
	}
}

/* An anti join may come after all other conditions, so none that NOT IN might guard may fail. */
static bool
plan_allows_rewriting(Review *review, Plan *plan)
{
	bool may_fail = false;
	bool is_guarded = false;
	ListCell *cell;

	check_stack_depth();
	if (plan == NULL)
		return true;
	foreach(cell, conditions_of(plan))
	{
		SubPlan *subplan = negated_subplan(lfirst(cell));

		if (subplan == NULL)
		{
			if (contain_volatile_functions(lfirst(cell)))
				return false;
			may_fail |= !are_harmless(review, lfirst(cell));
			continue;
		}
		if (expr_risk(&review->root, subplan->testexpr) != RISK_NONE ||
			!subquery_is_harmless(review, plan_by_id(review, subplan->plan_id)))
			return false;
		review->has_unhashed |= !subplan->useHashTable;

		/* What the same node tests first sees the same rows in either plan. */
		may_fail &= is_guarded;
		is_guarded = true;
	}
	foreach(cell, plan_input_slots(plan))
		if (!plan_allows_rewriting(review, *(Plan **) lfirst(cell)))
			return false;
	return !may_fail;
}

static Review
review_of(const PlannedStmt *statement)
{
	return (Review){.statement = statement,
					.root = {.type = T_PlannerInfo, .glob = makeNode(PlannerGlobal)}};
}

static bool
wants_rewriting(const PlannedStmt *statement)
{
	Review review = review_of(statement);
	ListCell *cell;

	foreach(cell, lcons(statement->planTree, list_copy(statement->subplans)))
		if (!plan_allows_rewriting(&review, lfirst(cell)))
			return false;
	return review.has_unhashed || joinery_force;
}

/*
 * The columns of a UNION ALL, placeholders, merge keys and LATERAL items may be computed below the
 * anti join, and so for rows that stock's filter would have removed.
 */
static bool
joined_rows_are_harmless(Review *review, Plan *plan, bool is_joined, Bitmapset *loop_params)
{
	ListCell *cell;

	check_stack_depth();
	if (plan == NULL)
		return true;

	List *inputs = plan_input_slots(plan);
	Node *exprs = (Node *) plan->targetlist;
	bool is_lateral = bms_overlap(plan->extParam, loop_params);

	switch (nodeTag(plan))
	{
		case T_Agg:
		case T_Limit:
		case T_ProjectSet:
		case T_WindowAgg:
			/* A query level of its own gets the same rows in either plan, unless it is LATERAL. */
			is_joined &= is_lateral;
			exprs = (Node *) plan_expressions(plan);
			break;
		case T_FunctionScan:
		case T_SampleScan:
		case T_TableFuncScan:
		case T_ValuesScan:
			if (is_lateral)
				exprs = (Node *) list_make2(exprs, lthird(plan_expressions(plan)));
			break;
		case T_NestLoop:
			loop_params = bms_copy(loop_params);
			foreach(cell, ((NestLoop *) plan)->nestParams)
				loop_params =
					bms_add_member(loop_params, lfirst_node(NestLoopParam, cell)->paramno);
			break;
		default:
			break;
	}
	if (is_joined && ((is_lateral && plan->initPlan != NIL) || !are_harmless(review, exprs)))
		return false;
	is_joined |= list_length(inputs) == 2 && !IsA(plan, Append) && !IsA(plan, MergeAppend);
	foreach(cell, inputs)
		if (!joined_rows_are_harmless(review, *(Plan **) lfirst(cell), is_joined, loop_params))
			return false;
	return true;
}

static bool
rewriting_is_harmless(const PlannedStmt *rewritten)
{
	Review review = review_of(rewritten);
	ListCell *cell;

	foreach(cell, lcons(rewritten->planTree, list_copy(rewritten->subplans)))
		if (!joined_rows_are_harmless(&review, lfirst(cell), false, NULL))
			return false;
	return true;
}

/* ---- The rewriting ---- */

static Node *
params_to_columns(Node *node, void *context)
{
	const Param *param = (const Param *) node;

	if (node == NULL || !IsA(node, Param) || param->paramkind != PARAM_SUBLINK)
		return expression_tree_mutator(node, params_to_columns, context);
	return (Node *) makeVar(1, (AttrNumber) param->paramid, param->paramtype, param->paramtypmod,
							param->paramcollid, 0);
}

/* "condition" is written as a SubLink's test is, and may be NULL. */
static Expr *
none_in(RangeTblEntry *source, Expr *condition)
{
	Query *query = makeNode(Query);
	RangeTblRef *reference = makeNode(RangeTblRef);
	SubLink *link = makeNode(SubLink);
	Node *test = (Node *) copyObject(condition);

	IncrementVarSublevelsUp(test, 1, 0);
	reference->rtindex = 1;
	query->commandType = CMD_SELECT;
	query->rtable = list_make1(copyObject(source));
	query->jointree = makeFromExpr(list_make1(reference), params_to_columns(test, NULL));
	link->subLinkType = EXISTS_SUBLINK;
	link->subselect = (Node *) query;
	link->location = -1;
	return make_notclause(&link->xpr);
}

/* The subquery as a table of an EXISTS, which lies one level further down. */
static RangeTblEntry *
as_table(const SubLink *link)
{
	Query *subquery = (Query *) copyObject(link->subselect);

	IncrementVarSublevelsUp((Node *) subquery, 1, 1);
	return addRangeTableEntryForSubquery(make_parsestate(NULL), subquery, makeAlias("not_in", NIL),
										 false, true)
		->p_rte;
}

static char *
unused_name(List *ctes, char *name)
{
	ListCell *cell;

	foreach(cell, ctes)
		if (strcmp(lfirst_node(CommonTableExpr, cell)->ctename, name) == 0)
			return unused_name(ctes, psprintf("%s_", name));
	return name;
}

/* The same, but its rows are stored when first read, by a WITH query that is added to "query". */
static RangeTblEntry *
as_stored_table(Query *query, const SubLink *link)
{
	CommonTableExpr *cte = makeNode(CommonTableExpr);
	RangeTblEntry *entry = as_table(link);
	ListCell *cell;

	cte->ctename = unused_name(query->cteList, "not_in");
	cte->ctematerialized = CTEMaterializeAlways;
	cte->ctequery = copyObject(link->subselect);
	cte->cterefcount = 1;
	cte->ctecolnames = entry->eref->colnames;
	foreach(cell, entry->subquery->targetList)
	{
		Node *column = (Node *) lfirst_node(TargetEntry, cell)->expr;

		if (lfirst_node(TargetEntry, cell)->resjunk)
			continue;
		entry->coltypes = lappend_oid(entry->coltypes, exprType(column));
		entry->coltypmods = lappend_int(entry->coltypmods, exprTypmod(column));
		entry->colcollations = lappend_oid(entry->colcollations, exprCollation(column));
	}
	entry->rtekind = RTE_CTE;
	entry->subquery = NULL;
	entry->ctename = cte->ctename;
	entry->ctelevelsup = 1;
	query->cteList = lappend(query->cteList, cte);
	return entry;
}

/* "operand" is 0 for the outer row's columns, and 1 for the subquery's. */
static Expr *
has_null(const SubLink *link, int operand)
{
	List *tests = NIL;
	ListCell *cell;

	foreach(cell, comparisons_of(link))
	{
		NullTest *test = makeNode(NullTest);

		test->arg = copyObject(list_nth(lfirst_node(OpExpr, cell)->args, operand));
		test->nulltesttype = IS_NULL;
		test->location = -1;
		tests = lappend(tests, test);
	}
	return list_length(tests) == 1 ? linitial(tests) : make_orclause(tests);
}

static Expr *
make_choice(Expr *condition, Expr *if_true, Expr *otherwise)
{
	CaseExpr *choice = makeNode(CaseExpr);
	CaseWhen *arm = makeNode(CaseWhen);

	arm->expr = condition;
	arm->result = if_true;
	choice->casetype = BOOLOID;
	choice->args = list_make1(arm);
	choice->defresult = otherwise;
	choice->location = arm->location = -1;
	return &choice->xpr;
}

/* Unlike IS NOT FALSE, this does not make the planner expect a long search for the first match. */
static Expr *
may_be_equal(const SubLink *link)
{
	CoalesceExpr *or_true = makeNode(CoalesceExpr);

	or_true->coalescetype = BOOLOID;
	or_true->args = list_make2(link->testexpr, makeBoolConst(true, false));
	or_true->location = -1;
	return &or_true->xpr;
}

static void
rewrite(const Place *place)
{
	const SubLink *link = (SubLink *) get_notclausearg(*place->condition);
	RangeTblEntry *table = as_table(link);
	List *parts = list_make1(none_in(table, (Expr *) link->testexpr));

	if (list_length(comparisons_of(link)) == 1)
		parts = lappend(parts, make_choice(has_null(link, 0), none_in(table, NULL),
										   none_in(table, has_null(link, 1))));
	else
	{
		parts = lappend(parts, none_in(table, make_andclause(list_make2(has_null(link, 1),
																		may_be_equal(link)))));
		parts = lappend(
			parts, make_choice(has_null(link, 0),
							   none_in(as_stored_table(place->query, link), may_be_equal(link)),
							   (Expr *) makeBoolConst(true, false)));
	}
	*place->condition = (Node *) make_andclause(parts);
}

static PlannedStmt *
plan_with_anti_joins(Query *query, const char *source, int options, ParamListInfo parameters)
{
	planner_hook_type plan = previous_planner != NULL ? previous_planner : standard_planner;
	ListCell *cell;

	/*
	 * The anti join writes both of its inputs to files, and stock only the subquery's rows.  WHERE
	 * CURRENT OF needs a cursor's plan to be a scan.
	 */
	if (!joinery_enabled || !enable_bloom_join || temp_file_limit >= 0 ||
		(options & CURSOR_OPT_FAST_PLAN) || find_places(query, 0) == NIL ||
		has_distinct_on((Node *) query, NULL))
		return plan(query, source, options, parameters);

	/* Planning changes the query. */
	Query *copy = copyObject(query);
	PlannedStmt *as_written = plan(query, source, options, parameters);

	if (!wants_rewriting(as_written))
		return as_written;
	foreach(cell, find_places(copy, 0))
		rewrite(lfirst(cell));

	PlannedStmt *rewritten = plan(copy, source, options, parameters);
	bool is_cheaper =
		rewritten->planTree->total_cost < MAX_COST_SHARE * as_written->planTree->total_cost;

	return (joinery_force || is_cheaper) && rewriting_is_harmless(rewritten) ? rewritten
																			 : as_written;
}

void
install_not_in_hook(void)
{
	previous_planner = planner_hook;
	planner_hook = plan_with_anti_joins;
}

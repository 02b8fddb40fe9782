/*
 * reasons.c
 *	  Why no node serves a join or a subquery.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "nodes/nodeFuncs.h"
#include "utils/lsyscache.h"

#include "join_nodes/adviser/adviser.h"
#include "join_nodes/automatic_index/site.h"
#include "join_nodes/planner/finished_plan.h"

static const char all_off[] = "joinery.enabled is off";

/* What can be said of any plan that is called for each row; NULL if nothing. */
static const char *
why_no_automatic_index(const Plan *called)
{
	while (called->initPlan == NIL && (IsA(called, Limit) || IsA(called, Memoize)))
		called = called->lefttree;
	if (!enable_automatic_index)
		return "it is switched off";
	if (scan_order(called).is_unique)
		return "a unique index finds each row at once";
	if (IsA(called, Result) && called->lefttree == NULL && called->initPlan == NIL)
		return "no table is searched";
	return NULL;
}

static const char *
why_loop_is_unserved(const Plan *loop)
{
	const char *reason = why_no_automatic_index(loop->righttree);

	if (reason != NULL)
		return reason;
	if (Min(loop->lefttree->plan_rows, loop->righttree->plan_rows) <= 1)
		return "one side has a single row, or no condition can be searched";
	return "no condition can be searched";
}

void
explain_unserved_join(Finding *finding, const Plan *join)
{
	List *general = NIL;
	ListCell *cell;

	if (!joinery_enabled || IsA(join, ForeignScan))
	{
		finding->reasons = list_make1(IsA(join, ForeignScan) ? "the foreign server does the join"
															 : (char *) all_off);
		return;
	}
	foreach(cell, finding->refusals)
	{
		const Refusal *note = lfirst(cell);

		if (note->method == NULL)
			general = append_line(general, note->reason);
		else
			finding->reasons =
				append_line(finding->reasons, psprintf("%s: %s", note->method->name, note->reason));
	}

	/* What kept the nodes from one order of the inputs is moot if they were asked about the other.
	 */
	if (finding->reasons == NIL)
		finding->reasons =
			general != NIL
				? general
				: list_make1("the planner does not offer this join in a form that the nodes take");
	if (IsA(join, NestLoop))
		finding->reasons = lappend(
			finding->reasons, psprintf("%s: %s", AUTOMATIC_INDEX_NAME, why_loop_is_unserved(join)));
}

static bool
can_be_hashed(const Node *test)
{
	const OpExpr *op = (const OpExpr *) test;
	ListCell *cell;

	if (!is_andclause(test))
		return is_opclause(test) && op_hashjoinable(op->opno, exprType(linitial(op->args))) &&
			   op_strict(op->opno);
	foreach(cell, ((const BoolExpr *) test)->args)
		if (!can_be_hashed(lfirst(cell)))
			return false;
	return true;
}

/* An IN, NOT IN or ALL whose subquery refers to nothing outside. */
static const char *
why_list_is_searched(Finding *finding, const SubPlan *subplan, const Plan *plan)
{
	if (subplan->subLinkType != ANY_SUBLINK)
		return "PostgreSQL compares each value with all of the subquery's rows, as it hashes only IN and NOT IN";
	if (!can_be_hashed(subplan->testexpr))
		return "PostgreSQL compares each value with all of the subquery's rows, as the operator cannot be hashed";
	finding->unhashed_bytes =
		plan->plan_rows * (MAXALIGN(plan->plan_width) + MAXALIGN(SizeofHeapTupleHeader));
	return "PostgreSQL compares each value with all of the subquery's rows, as it has not hashed them";
}

static const char *
why_calls_are_unserved(const PlannedStmt *statement, const SubPlan *subplan, Plan *plan)
{
	const char *reason = why_no_automatic_index(plan);

	if (reason != NULL)
		return reason;
	if (subplan->subLinkType == MULTIEXPR_SUBLINK)
		return "no condition can be searched, and a subquery that sets several columns is not kept";
	if (!plan_is_repeatable(statement, plan))
		return "no condition can be searched, and the subquery may have side effects or give other rows each time";
	return "the subquery is called only once";
}

void
explain_unserved_subquery(Finding *finding, const PlannedStmt *statement, const SubPlan *subplan)
{
	Plan *plan = list_nth(statement->subplans, subplan->plan_id - 1);
	const char *reason;

	if (subplan->useHashTable)
		reason = "PostgreSQL runs the subquery once and hashes its rows";
	else if (subplan->parParam == NIL)
		reason = why_list_is_searched(finding, subplan, plan);
	else if (!joinery_enabled)
		reason = all_off;
	else
		reason = psprintf("%s: %s", AUTOMATIC_INDEX_NAME,
						  why_calls_are_unserved(statement, subplan, plan));
	finding->reasons = list_make1((char *) reason);
}

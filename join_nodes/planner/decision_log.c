/*
 * decision_log.c
 *	  joinery.log_decisions: a message for each join that is planned.
 */
#include "postgres.h"

#include "join_nodes/planner/decisions.h"

static void
explain_choice(StringInfo detail, const Decision *decision)
{
	if (decision->is_replaced)
		appendStringInfoString(detail, "It takes the place of a Hash Join.");
	else if (decision->offer == NULL)
		appendStringInfo(detail, "No node of joinery's serves it:\n%s", decision->reasons);
	else if (joinery_force)
		appendStringInfoString(detail, "joinery.force is on.");
	else if (decision->rival == NULL)
		appendStringInfo(detail, "Its estimated cost is %.2f, and PostgreSQL had no join to offer.",
						 decision->path->total_cost);
	else
		appendStringInfo(detail, "Its estimated cost is %.2f, against %.2f for a %s.",
						 decision->path->total_cost, decision->rival_cost, decision->rival);
}

static void
log_decision(const Decision *decision)
{
	StringInfoData detail;

	initStringInfo(&detail);
	explain_choice(&detail, decision);
	if (decision->offer != NULL && decision->offer->cost_remark != NULL)
		appendStringInfo(&detail, "\n%s", decision->offer->cost_remark);
	if (decision->corrections[0] != '\0')
		appendStringInfo(&detail, "\n%s", decision->corrections);
	ereport(
		LOG,
		errmsg("joinery: the join of %s is planned as a %s", decision->relations, decision->method),
		errdetail_internal("%s", detail.data));
}

/* A plan that the adviser asks for is never run. */
PlannedStmt *
plan_and_log(planner_hook_type plan, Query *query, const char *source, int options,
			 ParamListInfo parameters)
{
	PlannedStmt *statement;
	List *decisions;
	ListCell *cell;

	if (!log_decisions || advice_is_wanted())
		return plan(query, source, options, parameters);
	statement = plan_with_decisions(plan, query, source, options, parameters, false, &decisions);
	foreach(cell, decisions)
		log_decision(lfirst(cell));
	return statement;
}

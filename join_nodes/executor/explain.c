/*
 * explain.c
 *	  What EXPLAIN says of every join node.
 */
#include "postgres.h"

#include "executor/instrument.h"
#include "nodes/makefuncs.h"
#include "utils/ruleutils.h"

#include "join_nodes/executor/execution.h"

static const char *const join_type_names[] = {
	[JOIN_INNER] = "Inner", [JOIN_LEFT] = "Left", [JOIN_FULL] = "Full",
	[JOIN_RIGHT] = "Right", [JOIN_SEMI] = "Semi", [JOIN_ANTI] = "Anti"};

static void
explain_conditions(const char *label, List *conditions, List *context, ExplainState *es)
{
	if (conditions != NIL)
		ExplainPropertyText(
			label,
			deparse_expression((Node *) make_ands_explicit(conditions), context, true, false), es);
}

static void
explain_removed_pairs(const Instrumentation *instrument, ExplainState *es)
{
	double removed = instrument->nloops > 0 ? instrument->nfiltered2 / instrument->nloops : 0;

	if (removed > 0 || es->format != EXPLAIN_FORMAT_TEXT)
		ExplainPropertyFloat("Rows Removed by Join Filter", NULL, removed, 0, es);
}

static void
explain_counters(const JoinCounter *counters, const int64 *totals, ExplainState *es)
{
	for (int i = 0; counters != NULL && counters[i].label != NULL; i++)
	{
		if (counters[i].kind == COUNTER_PEAK_BYTES)
			ExplainPropertyInteger(counters[i].label, "kB", (totals[i] + 1023) / 1024, es);
		else if (counters[i].kind != COUNTER_HIDDEN)
			ExplainPropertyInteger(counters[i].label, NULL, totals[i], es);
	}
}

void
explain_join(CustomScanState *node, List *ancestors, ExplainState *es)
{
	JoineryState *join = (JoineryState *) node;
	CustomScan *plan = join_plan(join);
	List *context = set_deparse_context_plan(es->deparse_cxt, &plan->scan.plan, ancestors);
	int64 totals[JOIN_MAX_COUNTERS];

	if (join->jointype != JOIN_INNER || es->format != EXPLAIN_FORMAT_TEXT)
		ExplainPropertyText("Join Type", join_type_names[join->jointype], es);
	explain_conditions("Join Cond", plan_conditions(plan, ~ROLE_BIT(ROLE_RESIDUAL)), context, es);
	explain_conditions("Join Filter", plan_conditions(plan, ROLE_BIT(ROLE_RESIDUAL)), context, es);
	if (es->analyze && node->ss.ps.instrument != NULL)
		explain_removed_pairs(node->ss.ps.instrument, es);

	memcpy(totals, join->worker_counters, sizeof(totals));
	combine_counters(join->method, totals, join->counters);
	join->input_ancestors = lcons(plan, list_copy(ancestors));
	if (join->method->explain != NULL)
		join->method->explain(join, totals, es);
	if (es->analyze)
		explain_counters(join->method->counters, totals, es);
}

/*
 * remedies.c
 *	  Thinks of statements that might help, and keeps those that change the plan when supposed.
 */
#include "postgres.h"

#include <math.h>

#include "miscadmin.h"
#include "tcop/tcopprot.h"
#include "utils/guc.h"
#include "utils/memutils.h"

#include "join_nodes/adviser/adviser.h"

/* If the same node stays, it must do its work in a way that leaves at most this share of the cost.
 */
#define WORTHWHILE_SHARE 0.9

/* A remedy is left out if the plan costs no more than this many times as much without it. */
#define NEEDLESS_FACTOR 1.01

/* No more is proposed as work_mem. */
#define GREATEST_WORK_MEM_MB 1024

/* The plan as it is, and the row that wants a remedy. */
typedef struct Trial
{
	const Query *query;
	const char *source;
	Cost cost;
	List *findings;
	const Finding *finding;
	double selectivity; /* of the supposed indexes' keys */
} Trial;

static void
suppose_setting(const char *name, const char *value)
{
	set_config_option(name, value, PGC_USERSET, PGC_S_SESSION, GUC_ACTION_SAVE, true, 0, false);
}

/* Fills in the listener.  After an error, the end of the transaction restores the settings. */
PlannedStmt *
plan_supposing(const Query *query, const char *source, List *remedies, Listener *listener)
{
	int nest_level = NewGUCNestLevel();
	PlannedStmt *statement;
	ListCell *cell;

	listener->advising = true;
	foreach(cell, remedies)
	{
		const Remedy *remedy = lfirst(cell);

		listener->supposed_remedies =
			lappend(listener->supposed_remedies, (char *) remedy->statement);
		if (remedy->setting != NULL)
			suppose_setting(remedy->setting, remedy->value);
		if (remedy->index != NULL)
			listener->supposed_indexes =
				lappend(listener->supposed_indexes, (void *) remedy->index);
	}
	statement = plan_with_listener(pg_plan_query, copyObject((Query *) query), source,
								   CURSOR_OPT_PARALLEL_OK, NULL, listener);
	AtEOXact_GUC(true, nest_level);
	return statement;
}

/* With no "method", any will do. */
static bool
has_finding(List *findings, const char *relations, const char *method)
{
	ListCell *cell;

	foreach(cell, findings)
		if (strcmp(((Finding *) lfirst(cell))->relations, relations) == 0 &&
			(method == NULL || strcmp(((Finding *) lfirst(cell))->method, method) == 0))
			return true;
	return false;
}

/* If the joins have been put in another order, any that is new may stand for the trial's. */
static bool
shows_gain(const Trial *trial, List *findings, Cost cost)
{
	bool is_reordered = !has_finding(findings, trial->finding->relations, NULL);
	ListCell *cell;

	foreach(cell, findings)
	{
		const Finding *found = lfirst(cell);

		if ((found->served || strcmp(found->method, HASHED_SUBPLAN_NAME) == 0) &&
			(is_reordered || strcmp(found->relations, trial->finding->relations) == 0) &&
			(!has_finding(trial->findings, found->relations, found->method) ||
			 cost < trial->cost * WORTHWHILE_SHARE))
			return true;
	}
	return false;
}

/* The cost of the plan after these remedies; infinite if they do not help. */
static Cost
cost_with(const Trial *trial, List *remedies)
{
	MemoryContext context =
		AllocSetContextCreate(CurrentMemoryContext, "joinery remedy", ALLOCSET_DEFAULT_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(context);
	Listener listener = {.supposed_selectivity = trial->selectivity};
	PlannedStmt *statement = plan_supposing(trial->query, trial->source, remedies, &listener);
	Cost cost = statement->planTree->total_cost;
	bool helps = shows_gain(trial, examine_plan(statement, listener.pairings), cost);

	MemoryContextSwitchTo(caller);
	MemoryContextDelete(context);
	return helps ? cost : INFINITY;
}

/* Some help only together, so all are tried, and then each is left out in turn. */
static List *
needed_statements(const Trial *trial, List *remedies)
{
	Cost cost = remedies != NIL ? cost_with(trial, remedies) : INFINITY;
	List *statements = NIL;
	ListCell *cell;

	if (isinf(cost))
		return NIL;
	foreach(cell, list_copy(remedies))
	{
		List *others = list_delete_ptr(list_copy(remedies), lfirst(cell));

		if (others != NIL && cost_with(trial, others) <= cost * NEEDLESS_FACTOR)
			remedies = others;
		else
			statements = append_line(statements, ((Remedy *) lfirst(cell))->statement);
	}
	return statements;
}

static List *
append_remedy(List *remedies, Remedy remedy)
{
	ListCell *cell;

	foreach(cell, remedies)
		if (strcmp(((Remedy *) lfirst(cell))->statement, remedy.statement) == 0)
			return remedies;
	return lappend(remedies, memcpy(palloc(sizeof(Remedy)), &remedy, sizeof(Remedy)));
}

static List *
append_setting(List *remedies, const char *name, const char *value)
{
	return append_remedy(remedies, (Remedy){psprintf("SET %s = '%s';", name, value), name, value});
}

static List *
setting_remedies(const Finding *finding)
{
	List *remedies = NIL;
	ListCell *cell;

	foreach(cell, finding->served ? NIL : switches_that_are_off())
		remedies = append_setting(remedies, lfirst(cell), "on");
	return remedies;
}

/* Twice what the planner's estimate needs, as a power of two. */
static List *
memory_remedies(const Finding *finding)
{
	double megabytes =
		exp2(ceil(log2(Max(2 * finding->unhashed_bytes / hash_mem_multiplier / (1024 * 1024), 1))));

	if (finding->unhashed_bytes == 0 || megabytes > GREATEST_WORK_MEM_MB)
		return NIL;
	return append_setting(NIL, "work_mem", psprintf("%.0fMB", megabytes));
}

static List *
remedies_of_nodes(const Finding *finding)
{
	List *remedies = NIL;
	ListCell *cell;

	foreach(cell, finding->refusals)
		if (((Refusal *) lfirst(cell))->remedy != NULL)
			remedies = append_remedy(remedies, (Remedy){((Refusal *) lfirst(cell))->remedy});
	return remedies;
}

/*
 * The cheapest kind of remedy that helps.  No index is proposed without statistics: ANALYZE comes
 * first, and may change the plan by itself.
 */
List *
checked_remedies(const Query *query, const char *source, const PlannedStmt *statement,
				 List *findings, const Finding *finding)
{
	Trial trial = {query, source, statement->planTree->total_cost, findings, finding};
	List *statements = needed_statements(&trial, setting_remedies(finding));

	if (statements == NIL)
		statements = needed_statements(&trial, memory_remedies(finding));
	if (statements == NIL)
		statements = needed_statements(&trial, remedies_of_nodes(finding));
	if (statements == NIL && finding->pairing != NULL && joinery_enabled && enable_bf_merge_join &&
		tables_without_statistics(finding) == NIL)
	{
		List *indexes = index_remedies(finding->pairing, &trial.selectivity);

		statements = needed_statements(&trial, indexes);
	}
	return statements;
}

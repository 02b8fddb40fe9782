/*
 * recheck.c
 *	  The EvalPlanQual recheck of a join whose node reads tables directly.
 *
 * After a concurrent update the server runs the plan again, and each scan returns just the row
 * under test.  Only stock scans know how, so their rows are joined here by a nested loop.
 */
#include "postgres.h"

#include "join_nodes/executor/execution.h"

typedef struct Recheck
{
	Arena arena;
	List *inner_rows;
	int next_inner;
	bool has_outer;
	bool outer_ended;
} Recheck;

static bool
is_under_test(const EState *estate, int relid)
{
	const EPQState *epq = estate->es_epq_active;
	ListCell *cell;

	foreach(cell, epq->arowMarks)
		if ((int) ((ExecAuxRowMark *) lfirst(cell))->rowmark->rti == relid)
			return true;
	return epq->relsubs_slot[relid - 1] != NULL ||
		   list_member_int(estate->es_plannedstmt->resultRelations, relid);
}

/* A join in a subquery of the rechecked plan sees whole tables, and runs as usual. */
bool
is_recheck_of_direct_join(const JoineryState *join)
{
	const EState *estate = join->base.ss.ps.state;
	const CustomScan *plan = join_plan(join);

	if (estate->es_epq_active == NULL ||
		!(plan_setting(plan, SETTING_DIRECT_OUTER) || plan_setting(plan, SETTING_DIRECT_INNER)))
		return false;
	for (int relid = -1; (relid = bms_next_member(plan->custom_relids, relid)) >= 0;)
		if (is_under_test(estate, relid))
			return true;

	/* Of a partitioned table, it is the partitions that are under test. */
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
	{
		List *scans = plan_setting(plan, side) ? join_direct_scans(join, side) : NIL;
		ListCell *cell;

		foreach(cell, scans)
			if (is_under_test(estate, (int) lfirst_node(SeqScan, cell)->scan.scanrelid))
				return true;
	}
	return false;
}

static Recheck *
start_recheck(JoineryState *join)
{
	Recheck *recheck = palloc0(sizeof(Recheck));

	arena_init(&recheck->arena, 0);
	while (join_read(join, INNER_SIDE))
		recheck->inner_rows =
			lappend(recheck->inner_rows, join_store(join, INNER_SIDE, &recheck->arena));
	return recheck;
}

JoinEvent
next_in_recheck(JoineryState *join)
{
	Recheck *recheck;

	if (join->recheck == NULL)
		join->recheck = start_recheck(join);
	recheck = join->recheck;

	if (!recheck->has_outer && !recheck->outer_ended)
	{
		recheck->has_outer = join_read(join, OUTER_SIDE);
		recheck->outer_ended = !recheck->has_outer;
		recheck->next_inner = 0;
	}
	if (recheck->next_inner < list_length(recheck->inner_rows))
	{
		join_load(join, INNER_SIDE, list_nth(recheck->inner_rows, recheck->next_inner++));
		return recheck->has_outer ? JOIN_EVENT_PAIR : JOIN_EVENT_INNER_DONE;
	}
	recheck->has_outer = false;
	return recheck->outer_ended ? JOIN_EVENT_END : JOIN_EVENT_OUTER_DONE;
}

void
reset_recheck(JoineryState *join)
{
	if (join->recheck == NULL)
		return;
	arena_release(&join->recheck->arena);
	list_free(join->recheck->inner_rows);
	pfree(join->recheck);
	join->recheck = NULL;
}

/*
 * pairing_of.c
 *	  Finds the pairing of inputs from which a join of the finished plan was made.
 *
 * The plan does not say, but the tables that it scans on either side do.  Its range table is a
 * shallow copy of those of all query levels, so an entry is known by the address of its "eref".
 */
#include "postgres.h"

#include "miscadmin.h"
#include "optimizer/pathnode.h"
#include "optimizer/paths.h"
#include "parser/parsetree.h"

#include "join_nodes/adviser/adviser.h"
#include "join_nodes/planner/finished_plan.h"

/* How well a pairing fits: fewer is better, and the first field counts most. */
typedef struct Misfit
{
	int unscanned_tables;
	int relations;
} Misfit;

static Bitmapset *
scanned_relids(Plan *plan)
{
	Bitmapset *relids = NULL;
	ListCell *cell;

	check_stack_depth();
	switch (nodeTag(plan))
	{
		case T_ForeignScan:
			return bms_copy(((ForeignScan *) plan)->fs_relids);
		case T_BitmapHeapScan:
		case T_CteScan:
		case T_CustomScan:
		case T_FunctionScan:
		case T_IndexOnlyScan:
		case T_IndexScan:
		case T_NamedTuplestoreScan:
		case T_SampleScan:
		case T_SeqScan:
		case T_TableFuncScan:
		case T_TidRangeScan:
		case T_TidScan:
		case T_ValuesScan:
		case T_WorkTableScan:
			if (((Scan *) plan)->scanrelid > 0)
				return bms_make_singleton((int) ((Scan *) plan)->scanrelid);
			break;
		default:
			break;
	}
	foreach(cell, plan_input_slots(plan))
		relids = bms_join(relids, scanned_relids(*(Plan **) lfirst(cell)));
	return relids;
}

List *
scanned_entries(const PlannedStmt *statement, Plan *plan)
{
	Bitmapset *relids = plan != NULL ? scanned_relids(plan) : NULL;
	List *entries = NIL;

	for (int relid = -1; (relid = bms_next_member(relids, relid)) >= 0;)
		if (rt_fetch(relid, statement->rtable)->rtekind != RTE_JOIN)
			entries = lappend(entries, rt_fetch(relid, statement->rtable));
	return entries;
}

/* The relation of this query level that is the entry or has it in a subquery; or NULL. */
static const RelOptInfo *
relation_holding(const PlannerInfo *root, const RangeTblEntry *entry)
{
	check_stack_depth();
	for (int relid = 1; relid < root->simple_rel_array_size; relid++)
	{
		const RelOptInfo *rel = root->simple_rel_array[relid];

		if (rel != NULL &&
			(root->simple_rte_array[relid]->eref == entry->eref ||
			 (rel->subroot != NULL && relation_holding(rel->subroot, entry) != NULL)))
			return rel;
	}
	return NULL;
}

/*
 * For each entry, its relation at this level and that relation's topmost parent.  The
 * AppendRelInfos are of no use, as they have been renumbered for the plan.
 */
static List *
lineages_at(const PlannerInfo *root, List *entries)
{
	List *lineages = NIL;
	ListCell *cell;

	foreach(cell, entries)
	{
		const RelOptInfo *rel = relation_holding(root, lfirst(cell));

		CHECK_FOR_INTERRUPTS();
		lineages =
			lappend(lineages, rel != NULL ? bms_union(rel->relids, rel->top_parent_relids) : NULL);
	}
	return lineages;
}

/* False if the input lacks something that is scanned.  It may have more: a Result scans nothing. */
static bool
measure_misfit(const PlannerInfo *root, const RelOptInfo *input, List *lineages, Misfit *misfit)
{
	Relids scanned = NULL;
	ListCell *cell;

	foreach(cell, lineages)
		if (!bms_overlap(lfirst(cell), input->relids))
			return false;
	foreach(cell, lineages)
		scanned = bms_add_members(scanned, lfirst(cell));
	for (int relid = -1; (relid = bms_next_member(input->relids, relid)) >= 0; misfit->relations++)
	{
		RelOptInfo *rel = root->simple_rel_array[relid];

		misfit->unscanned_tables += rel != NULL && rel->rtekind == RTE_RELATION &&
									!IS_DUMMY_REL(rel) && !bms_is_member(relid, scanned);
	}
	return true;
}

/* "entries" are those scanned by the join's outer and its inner input.  NULL if none fits. */
const NotedPairing *
pairing_of_inputs(List *pairings, List *entries[2])
{
	const NotedPairing *best = NULL;
	const PlannerInfo *root = NULL;
	List *lineages[2] = {NIL, NIL};
	Misfit least = {0};
	ListCell *cell;

	foreach(cell, pairings)
	{
		const NotedPairing *pairing = lfirst(cell);
		Misfit misfit = {0};
		bool fits = true;

		for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
		{
			if (pairing->root != root)
				lineages[side] = lineages_at(pairing->root, entries[side]);
			fits =
				fits && measure_misfit(pairing->root, pairing->rel[side], lineages[side], &misfit);
		}
		root = pairing->root;

		/* A join of partitions is noted after that of their tables, and wins a tie. */
		if (fits && (best == NULL || misfit.unscanned_tables < least.unscanned_tables ||
					 (misfit.unscanned_tables == least.unscanned_tables &&
					  misfit.relations < least.relations + IS_OTHER_REL(pairing->joinrel))))
		{
			best = pairing;
			least = misfit;
		}
	}
	return best;
}

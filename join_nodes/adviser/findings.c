/*
 * findings.c
 *	  Lists the joins and the subqueries of a finished plan.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "nodes/nodeFuncs.h"
#include "parser/parsetree.h"
#include "utils/builtins.h"

#include "join_nodes/adviser/adviser.h"
#include "join_nodes/automatic_index/site.h"
#include "join_nodes/executor/execution.h"
#include "join_nodes/planner/finished_plan.h"

typedef struct Examination
{
	PlannedStmt *statement;
	List *pairings;
	List *findings;
	Bitmapset *visited_subplans;
} Examination;

typedef enum IndexUse
{
	INDEX_UNUSED,
	INDEX_KEEPS_RESULTS,
	INDEX_SEARCHES
} IndexUse;

List *
append_line(List *lines, const char *line)
{
	ListCell *cell;

	foreach(cell, lines)
		if (strcmp(lfirst(cell), line) == 0)
			return lines;
	return lappend(lines, (char *) line);
}

char *
join_lines(List *lines)
{
	StringInfoData text;
	ListCell *cell;

	initStringInfo(&text);
	foreach(cell, lines)
		appendStringInfo(&text, "%s%s", text.len > 0 ? "\n" : "", (char *) lfirst(cell));
	return text.data;
}

static const char *
names_of(List *entries)
{
	StringInfoData text;
	List *names = NIL;
	ListCell *cell;

	/* A table's partitions all bear its name. */
	foreach(cell, entries)
		if (lfirst_node(RangeTblEntry, cell)->rtekind != RTE_JOIN &&
			lfirst_node(RangeTblEntry, cell)->eref->aliasname[0] != '*')
			names = append_line(names, lfirst_node(RangeTblEntry, cell)->eref->aliasname);
	initStringInfo(&text);
	foreach(cell, names)
		appendStringInfo(&text, "%s%s", text.len > 0 ? ", " : "", quote_identifier(lfirst(cell)));
	return text.data;
}

static Plan *
plan_of_subquery(const PlannedStmt *statement, const SubPlan *subplan)
{
	return list_nth(statement->subplans, subplan->plan_id - 1);
}

/* The most that an Automatic Index does for the calls of this plan. */
static IndexUse
index_use(const PlannedStmt *statement, Plan *plan)
{
	IndexUse use = INDEX_UNUSED;
	List *parts = NIL;
	ListCell *cell;

	check_stack_depth();
	if (IsA(plan, CustomScan) &&
		strcmp(((CustomScan *) plan)->methods->CustomName, AUTOMATIC_INDEX_NAME) == 0)
	{
		Site site;

		spec_from_node(list_nth(((CustomScan *) plan)->custom_private, SITE_PRIVATE_SITE), &site,
					   sizeof(Site));
		use = site.kind == SITE_OPAQUE ? INDEX_KEEPS_RESULTS : INDEX_SEARCHES;
	}

	/* The inner side of a loop has a row of its own. */
	foreach(cell, plan_input_slots(plan))
		if (!IsA(plan, NestLoop) || lfirst(cell) == &plan->lefttree)
			parts = lappend(parts, *(Plan **) lfirst(cell));
	foreach(cell, plan->initPlan)
		parts = lappend(parts, plan_of_subquery(statement, lfirst(cell)));
	foreach(cell, parts)
	{
		IndexUse of_part = lfirst(cell) != NULL ? index_use(statement, lfirst(cell)) : INDEX_UNUSED;

		use = Max(use, of_part);
	}
	return use;
}

static void
credit_automatic_index(Finding *finding, const PlannedStmt *statement, Plan *called)
{
	IndexUse use = index_use(statement, called);

	if (use == INDEX_UNUSED)
		return;
	finding->method = AUTOMATIC_INDEX_NAME;
	finding->served = true;
	if (use == INDEX_KEEPS_RESULTS)
		finding->reasons = list_make1(AUTOMATIC_INDEX_NAME
									  ": it only keeps the results for values that come again");
}

static Finding *
new_finding(Examination *exam, const char *method)
{
	Finding *finding = palloc0(sizeof(Finding));

	finding->method = method;
	exam->findings = lappend(exam->findings, finding);
	return finding;
}

/* NULL if the node is no join. */
static const char *
join_name(const PlannedStmt *statement, Plan *plan)
{
	switch (nodeTag(plan))
	{
		case T_NestLoop:
			return "Nested Loop";
		case T_MergeJoin:
			return "Merge Join";
		case T_HashJoin:
			return "Hash Join";
		case T_CustomScan:
			return ((Scan *) plan)->scanrelid == 0 && list_length(plan_input_slots(plan)) == 2
					   ? ((CustomScan *) plan)->methods->CustomName
					   : NULL;
		case T_ForeignScan:
			return list_length(scanned_entries(statement, plan)) > 1 ? "Foreign Scan" : NULL;
		default:
			return NULL;
	}
}

/*
 * The nodes are asked about both orders of the inputs.  What counts is the order in which a node
 * came as far as an offer, or else the plan's.
 */
static List *
refusals_of(List *pairings, const NotedPairing *chosen)
{
	List *notes[2] = {NIL, NIL};
	List *kept = NIL;
	ListCell *cell;

	foreach(cell, pairings)
	{
		const NotedPairing *pairing = lfirst(cell);

		for (int turned = 0; turned < 2 && pairing->joinrel == chosen->joinrel; turned++)
			if (pairing->rel[turned] == chosen->rel[OUTER_SIDE] &&
				pairing->rel[1 - turned] == chosen->rel[INNER_SIDE])
				notes[turned] = list_concat(notes[turned], pairing->refusals);
	}
	foreach(cell, list_concat_copy(notes[0], notes[1]))
	{
		const Refusal *note = lfirst(cell);
		int progress[2] = {0, 0};
		ListCell *other;

		for (int turned = 0; turned < 2; turned++)
			foreach(other, notes[turned])
				if (((Refusal *) lfirst(other))->method == note->method)
					progress[turned] |= ((Refusal *) lfirst(other))->reason == lost_by_cost ? 3 : 1;
		if ((progress[1] > progress[0]) == (foreach_current_index(cell) >= list_length(notes[0])))
			kept = lappend(kept, lfirst(cell));
	}
	return kept;
}

static void
list_join(Examination *exam, Plan *plan, const char *name)
{
	Finding *finding = new_finding(exam, name);
	List *named = scanned_entries(exam->statement, plan);

	if (!IsA(plan, ForeignScan))
	{
		List *slots = plan_input_slots(plan);
		List *entries[2] = {scanned_entries(exam->statement, *(Plan **) linitial(slots)),
							scanned_entries(exam->statement, *(Plan **) lsecond(slots))};

		finding->pairing = pairing_of_inputs(exam->pairings, entries);
	}
	if (finding->pairing != NULL)
	{
		named = NIL;
		for (int relid = -1;
			 (relid = bms_next_member(finding->pairing->joinrel->relids, relid)) >= 0;)
			named = lappend(named, planner_rt_fetch(relid, finding->pairing->root));
		finding->refusals = refusals_of(exam->pairings, finding->pairing);
	}
	finding->plan = plan;
	finding->relations = names_of(named);
	finding->served = IsA(plan, CustomScan) && is_our_plan((CustomScan *) plan);
	if (IsA(plan, NestLoop))
		credit_automatic_index(finding, exam->statement, plan->righttree);
	if (!finding->served)
		explain_unserved_join(finding, plan);
}

/* A finished plan's Vars remember which table the query named. */
static bool
collect_relids(Node *node, Bitmapset **relids)
{
	const Var *column = (const Var *) node;

	if (node == NULL)
		return false;
	if (IsA(node, Var) && (column->varnosyn > 0 || column->varno > 0))
		*relids =
			bms_add_member(*relids, column->varnosyn > 0 ? (int) column->varnosyn : column->varno);
	return expression_tree_walker(node, collect_relids, relids);
}

/* The planner computes a min() or a max() that an index serves in an InitPlan. */
static List *
entries_with_init_plans(const PlannedStmt *statement, Plan *plan)
{
	List *entries = scanned_entries(statement, plan);
	ListCell *cell;

	for (; plan != NULL && entries == NIL; plan = plan->lefttree)
		foreach(cell, plan->initPlan)
			entries = list_concat(
				entries, scanned_entries(statement, plan_of_subquery(statement, lfirst(cell))));
	return entries;
}

static void
list_subquery(Examination *exam, const SubPlan *subplan)
{
	Finding *finding = new_finding(exam, subplan->useHashTable ? HASHED_SUBPLAN_NAME : "SubPlan");
	Plan *plan = plan_of_subquery(exam->statement, subplan);
	Bitmapset *outer_relids = NULL;
	List *named = NIL;

	collect_relids((Node *) list_make2(subplan->args, subplan->testexpr), &outer_relids);
	for (int relid = -1; (relid = bms_next_member(outer_relids, relid)) >= 0;)
		named = lappend(named, rt_fetch(relid, exam->statement->rtable));
	finding->is_subquery = true;
	finding->plan = plan;
	finding->tables = entries_with_init_plans(exam->statement, plan);
	finding->relations = names_of(list_concat(named, finding->tables));
	if (!subplan->useHashTable)
		credit_automatic_index(finding, exam->statement, plan);
	if (!finding->served)
		explain_unserved_subquery(finding, exam->statement, subplan);
}

static void examine_node(Examination *exam, Plan *plan);

/*
 * The statement may keep subplans that nothing calls any more, so they are found from their
 * callers. The scans of a table's partitions share theirs.
 */
static bool
examine_subplan(Examination *exam, const SubPlan *subplan)
{
	Plan *plan = plan_of_subquery(exam->statement, subplan);

	if (plan == NULL || bms_is_member(subplan->plan_id, exam->visited_subplans))
		return false;
	exam->visited_subplans = bms_add_member(exam->visited_subplans, subplan->plan_id);
	examine_node(exam, plan);
	return true;
}

static void
examine_node(Examination *exam, Plan *plan)
{
	const char *name;
	ListCell *cell;

	check_stack_depth();
	CHECK_FOR_INTERRUPTS();
	foreach(cell, plan->initPlan)
		examine_subplan(exam, lfirst(cell));

	/* Below a foreign join is only the plan that rechecks a row after a concurrent update. */
	foreach(cell, IsA(plan, ForeignScan) ? NIL : plan_input_slots(plan))
		examine_node(exam, *(Plan **) lfirst(cell));
	if ((name = join_name(exam->statement, plan)) != NULL)
		list_join(exam, plan, name);
	foreach(cell, find_subplans((Node *) plan_expressions(plan)))
		if (examine_subplan(exam, lfirst(cell)))
			list_subquery(exam, lfirst(cell));
}

List *
examine_plan(PlannedStmt *statement, List *pairings)
{
	Examination exam = {.statement = statement, .pairings = pairings};

	examine_node(&exam, statement->planTree);
	return exam.findings;
}

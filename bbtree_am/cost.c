/*
 * cost.c
 *	  What a scan costs.
 *
 * Pages, items and descents have the prices that the server gives a B-tree's, so that the planner
 * treats the two alike.  How many of each a scan needs follows steps.c.
 */
#include "postgres.h"

#include <math.h>

#include "access/htup_details.h"
#include "catalog/pg_statistic.h"
#include "optimizer/cost.h"
#include "optimizer/optimizer.h"
#include "utils/lsyscache.h"
#include "utils/selfuncs.h"
#include "utils/spccache.h"

#include "bbtree_am/routines.h"

#define TYPICAL_FANOUT 200.0

/* In operators: passing through a page on the way down, and a step within a leaf. */
#define PAGE_OPERATORS 50.0
#define STEP_OPERATORS 4.0

/* Later columns disturb the order that the first one has in the table. */
#define MULTICOLUMN_CORRELATION 0.75

typedef struct Work
{
	double items;	  /* that the columns so far allow */
	double stretches; /* into which those fall */
	double pages;
	double list_values;
} Work;

static void
examine_column(PlannerInfo *root, const IndexOptInfo *index, int column, VariableStatData *stats)
{
	const TargetEntry *entry = list_nth(index->indextlist, column);

	examine_variable(root, (Node *) entry->expr, (int) index->rel->relid, stats);
}

/* Where that is unknown, the scan may well have to step from every item. */
static double
distinct_values(PlannerInfo *root, const IndexOptInfo *index, int column)
{
	VariableStatData stats;
	bool is_guess;
	double count;

	examine_column(root, index, column, &stats);
	count = get_variable_numdistinct(&stats, &is_guess);
	ReleaseVariableStats(stats);
	return is_guess ? index->tuples : count;
}

/* The number of values in a condition's list, or 0 if it only limits an interval. */
static double
list_size(PlannerInfo *root, Node *condition, Oid family)
{
	const ScalarArrayOpExpr *any = (ScalarArrayOpExpr *) condition;

	if (IsA(condition, NullTest))
		return ((NullTest *) condition)->nulltesttype == IS_NULL;
	if (IsA(condition, OpExpr))
		return get_op_opfamily_strategy(((OpExpr *) condition)->opno, family) ==
			   BTEqualStrategyNumber;
	if (IsA(condition, ScalarArrayOpExpr) &&
		get_op_opfamily_strategy(any->opno, family) == BTEqualStrategyNumber)
		return Max(compat_estimate_array_length(root, lsecond(any->args)), 1);
	return 0;
}

static double
shortest_list(PlannerInfo *root, List *conditions, Oid family)
{
	double shortest = 0;
	ListCell *cell;

	foreach(cell, conditions)
	{
		double size = list_size(root, (Node *) lfirst_node(RestrictInfo, cell)->clause, family);

		if (size > 0 && (shortest == 0 || size < shortest))
			shortest = size;
	}
	return shortest;
}

static List *
conditions_on(const IndexPath *path, int column)
{
	List *conditions = NIL;
	ListCell *cell;

	foreach(cell, path->indexclauses)
	{
		const IndexClause *clause = lfirst(cell);

		if (clause->indexcol == column)
			conditions = list_concat(conditions, clause->indexquals);
	}
	return conditions;
}

static Selectivity
share_of_table(PlannerInfo *root, IndexOptInfo *index, List *conditions)
{
	return clauselist_selectivity(root, add_predicate_to_index_quals(index, conditions),
								  (int) index->rel->relid, JOIN_INNER, NULL);
}

/*
 * Each column cuts the stretches that the earlier ones allow into more and shorter ones.  It can
 * make no more of them than there were items, and lead to no page that was not among theirs.
 */
static Work
estimate_work(PlannerInfo *root, IndexPath *path, Selectivity selectivity)
{
	IndexOptInfo *index = path->indexinfo;
	int last = path->indexclauses ? llast_node(IndexClause, path->indexclauses)->indexcol : 0;
	double pages_per_item =
		index->pages > 1 && index->tuples > 1 ? index->pages / index->tuples : 0;
	Work work = {.items = Max(index->tuples, 1), .stretches = 1, .pages = Max(index->pages, 1)};
	List *so_far = NIL;

	for (int column = 0; column <= last; column++)
	{
		List *conditions = conditions_on(path, column);
		double values = shortest_list(root, conditions, index->opfamily[column]);
		double items;

		so_far = list_concat(so_far, conditions);
		items = (column == last ? selectivity : share_of_table(root, index, so_far)) *
				index->rel->tuples;
		items = Min(clamp_row_est(items), work.items);

		work.list_values += values > 1 ? values : 0;
		if (values == 0 && column < last)
			values = distinct_values(root, index, column) * items / work.items;
		work.stretches = Min(work.stretches * Max(values, 1), work.items);
		work.pages = Min(work.pages, Max(ceil(items * pages_per_item), ceil(work.stretches)));
		work.items = items;
	}
	return work;
}

static double
estimate_correlation(PlannerInfo *root, const IndexOptInfo *index)
{
	Oid type = index->opcintype[0];
	Oid less = get_opfamily_member(index->opfamily[0], type, type, BTLessStrategyNumber);
	double correlation = 0;
	VariableStatData stats;
	AttStatsSlot slot;

	examine_column(root, index, 0, &stats);
	if (OidIsValid(less) && HeapTupleIsValid(stats.statsTuple) &&
		get_attstatsslot(&slot, stats.statsTuple, STATISTIC_KIND_CORRELATION, less,
						 ATTSTATSSLOT_NUMBERS))
	{
		correlation = slot.nnumbers > 0 ? slot.numbers[0] : 0;
		free_attstatsslot(&slot);
	}
	ReleaseVariableStats(stats);

	if (index->reverse_sort != NULL && index->reverse_sort[0])
		correlation = -correlation;
	return correlation * (index->nkeycolumns > 1 ? MULTICOLUMN_CORRELATION : 1);
}

static Cost
descent_cost(const IndexOptInfo *index)
{
	double levels = ceil(log(Max(index->pages, 2) - 1) / log(TYPICAL_FANOUT)) + 1;

	return (ceil(log2(Max(index->tuples, 1))) + levels * PAGE_OPERATORS) * cpu_operator_cost;
}

void
bb_estimate_cost(PlannerInfo *root, IndexPath *path, double loop_count, Cost *startup_cost,
				 Cost *total_cost, Selectivity *selectivity, double *correlation, double *pages)
{
	IndexOptInfo *index = path->indexinfo;
	List *conditions = get_quals_from_indexclauses(path->indexclauses);
	Cost descent = descent_cost(index);
	double page_cost;
	double pages_read;
	Work work;

	*selectivity = share_of_table(root, index, conditions);
	*correlation = estimate_correlation(root, index);
	work = estimate_work(root, path, *selectivity);
	*pages = pages_read = work.pages;

	/* Repeated scans find some of their pages cached. */
	get_tablespace_page_costs(index->reltablespace, &page_cost, NULL);
	if (loop_count > 1)
		pages_read =
			index_pages_fetched(work.pages * loop_count, index->pages, index->pages, root) /
			loop_count;

	*startup_cost = index_other_operands_eval_cost(root, conditions) +
					work.list_values * cpu_operator_cost + descent;
	*total_cost = *startup_cost + pages_read * page_cost +
				  (Min(work.stretches, work.pages) - 1) * descent +
				  (work.stretches - 1) * STEP_OPERATORS * cpu_operator_cost +
				  work.items * (cpu_index_tuple_cost + list_length(conditions) * cpu_operator_cost);
}

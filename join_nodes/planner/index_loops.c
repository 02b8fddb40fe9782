/*
 * index_loops.c
 *	  When stock's nested loop over an index is left alone.
 *
 * A loop that runs too long is mended by Automatic Index at a bounded loss.  A join that reads a
 * whole table for the sake of three searches cannot be mended.  So the loop stays wherever it may
 * be right, and its cost is not argued with.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "optimizer/clauses.h"
#include "optimizer/optimizer.h"
#include "optimizer/pathnode.h"
#include "optimizer/paths.h"
#include "utils/selfuncs.h"

#include "join_nodes/planner/planning.h"
#include "support/exprs.h"

/*
 * A search takes as long as a join spends on this many rows: a quick one in a B-tree, and a slow
 * one in GIN or GiST.  With Automatic Index behind it, the loop gets the benefit of the doubt.
 */
#define ROWS_PER_QUICK_SEARCH 20.0
#define ROWS_PER_SLOW_SEARCH 100.0

/* By stock's reckoning, which is far too high.  Such a loop ends before a join has been planned. */
#define TRIVIAL_LOOP_COST 5000.0

#define LOADED_ROW_OVERHEAD 48

const char lost_to_index_loop[] = "searching an index for each row may well be faster";

/* A B-tree finds little but matches if its first open column has both bounds, or is all there is.
 */
static bool
index_search_is_narrow(const JoinRequest *request, IndexPath *path)
{
	int equalities = 0;
	int bounds = 0;
	int conditions = 0;
	ListCell *cell;

	foreach(cell, path->indexclauses)
	{
		IndexClause *clause = lfirst_node(IndexClause, cell);
		bool joins = bms_overlap(clause->rinfo->clause_relids, PATH_REQ_OUTER(&path->path));

		if (path->indexinfo->sortopfamily == NULL && joins && clause->rinfo->mergeopfamilies == NIL)
			return true;
		if (clause->indexcol > equalities)
			break;
		conditions += joins;
		if (clause->rinfo->mergeopfamilies != NIL)
			equalities += clause->indexcol == equalities;
		else if (joins)
			bounds += list_length(clause->indexquals);
	}
	return bounds >= 2 || conditions >= list_length(request->conditions);
}

/* The first search of an index that a path makes; or NULL. */
static IndexPath *
index_search_of(Path *path)
{
	IndexPath *search = NULL;
	ListCell *cell;

	if (IsA(path, BitmapHeapPath))
		return index_search_of(((BitmapHeapPath *) path)->bitmapqual);
	foreach(cell, IsA(path, AppendPath)		 ? ((AppendPath *) path)->subpaths
				  : IsA(path, BitmapAndPath) ? ((BitmapAndPath *) path)->bitmapquals
											 : NIL)
		if ((search = index_search_of(lfirst(cell))) != NULL)
			return search;
	return IsA(path, IndexPath) && path->param_info != NULL ? (IndexPath *) path : NULL;
}

/* Does this path find, in an index, little more than the partners of one outer row? */
bool
search_is_narrow(const JoinRequest *request, Path *path)
{
	IndexPath *search = index_search_of(path);

	return search != NULL && index_search_is_narrow(request, search);
}

static bool
has_statistics(PlannerInfo *root, Node *expr)
{
	VariableStatData column;
	bool found;

	examine_variable(root, expr, 0, &column);
	found = HeapTupleIsValid(column.statsTuple);
	ReleaseVariableStats(column);
	return found;
}

static bool
is_constant(Node *expr)
{
	return !contain_var_clause(expr) && !contain_subplans(expr) && executor_params(expr) == NULL;
}

static bool
estimate_is_informed(PlannerInfo *root, Node *clause)
{
	ListCell *cell;

	if (IsA(clause, BoolExpr))
	{
		foreach(cell, ((BoolExpr *) clause)->args)
			if (!estimate_is_informed(root, lfirst(cell)))
				return false;
		return true;
	}

	List *operands = IsA(clause, OpExpr)			  ? ((OpExpr *) clause)->args
					 : IsA(clause, ScalarArrayOpExpr) ? ((ScalarArrayOpExpr *) clause)->args
					 : IsA(clause, NullTest)		  ? list_make1(((NullTest *) clause)->arg)
					 : IsA(clause, BooleanTest)		  ? list_make1(((BooleanTest *) clause)->arg)
													  : list_make1(clause);
	int columns = 0;

	foreach(cell, operands)
		if (!is_constant(lfirst(cell)) && (++columns > 1 || !has_statistics(root, lfirst(cell))))
			return false;
	return true;
}

/* Has the planner had to guess at how many rows pass a condition, or come from a function? */
static bool
rows_are_guessed(PlannerInfo *root, const RelOptInfo *rel)
{
	ListCell *cell;

	for (int relid = -1; (relid = bms_next_member(rel->relids, relid)) >= 0;)
	{
		const RelOptInfo *base = root->simple_rel_array[relid];

		if (base == NULL)
			continue;
		if (base->rtekind != RTE_RELATION && base->rtekind != RTE_VALUES)
			return true;
		foreach(cell, base->baserestrictinfo)
			if (!estimate_is_informed(root, (Node *) lfirst_node(RestrictInfo, cell)->clause))
				return true;
	}
	return false;
}

static bool
automatic_index_could_hold(const RelOptInfo *rel)
{
	return enable_automatic_index && rel->rows * (rel->reltarget->width + LOADED_ROW_OVERHEAD) <=
										 (double) get_hash_memory_limit();
}

/* Nobody knows how many searches it takes to fill a LIMIT. */
static bool
loop_may_stop_early(PlannerInfo *root, const RelOptInfo *driver)
{
	return root->limit_tuples > 0 &&
		   get_cheapest_path_for_pathkeys(driver->pathlist, root->query_pathkeys, NULL,
										  STARTUP_COST, false) != NULL;
}

/* Without an equality, all of stock's plans are loops. */
static bool
stock_prefers_loop(const JoinRequest *request, const RelOptInfo *driver, const Path *search)
{
	Cost cost = driver->cheapest_total_path->total_cost + driver->rows * search->total_cost;
	ListCell *cell;

	if (request->keys != NIL)
		foreach(cell, request->joinrel->pathlist)
		{
			const Path *path = lfirst(cell);

			if (path->param_info == NULL)
				return IsA(path, NestPath) ? ((const JoinPath *) path)->innerjoinpath == search
										   : cost < path->total_cost;
		}
	return true;
}

static bool
loop_may_be_right(const JoinRequest *request, JoinSide indexed, Path *path)
{
	const RelOptInfo *driver = request->rel[OTHER_SIDE(indexed)];
	IndexPath *search = index_search_of(path);

	if (search == NULL || !bms_is_subset(PATH_REQ_OUTER(path), driver->relids) ||
		!stock_prefers_loop(request, driver, path))
		return false;

	/* Stock knows how many rows an equality finds, and takes every page for one that is not cached.
	 */
	if (list_length(request->keys) == list_length(request->conditions))
		return true;

	bool is_insured = automatic_index_could_hold(request->rel[indexed]);
	double rows_per_search = is_insured || search->indexinfo->sortopfamily != NULL
								 ? ROWS_PER_QUICK_SEARCH
								 : ROWS_PER_SLOW_SEARCH;

	if (index_search_is_narrow(request, search) &&
		(driver->rows * rows_per_search < request->rel[indexed]->rows ||
		 loop_may_stop_early(request->root, driver)))
		return true;
	return is_insured && rows_are_guessed(request->root, driver);
}

/* The least cost of the searches of a loop that stays; or -1 if there is none. */
static Cost
cost_of_kept_loop(const JoinRequest *request)
{
	Cost least = -1;
	ListCell *cell;

	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE && !request->forced; side++)
	{
		if (join_type_preserves(request->jointype, side) ||
			(join_type_stops_at_first_match(request->jointype) && side == OUTER_SIDE))
			continue;
		foreach(cell, request->rel[side]->pathlist)
		{
			Path *path = lfirst(cell);
			Cost cost = request->rel[OTHER_SIDE(side)]->rows * path->total_cost;

			if (path->param_info != NULL && (least < 0 || cost < least) &&
				loop_may_be_right(request, side, path))
				least = cost;
		}
	}
	return least;
}

/* If so, no node that reads both inputs whole is offered. */
bool
index_loop_stays(const JoinRequest *request)
{
	return cost_of_kept_loop(request) >= 0;
}

/* If so, the methods are not even asked.  One that reads indexes itself needs an equality. */
bool
index_loop_is_trivial(const JoinRequest *request)
{
	Cost cost = request->keys == NIL ? cost_of_kept_loop(request) : -1;

	return cost >= 0 && cost < TRIVIAL_LOOP_COST;
}

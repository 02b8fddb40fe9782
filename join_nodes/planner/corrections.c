/*
 * corrections.c
 *	  Every place where we overrule stock's costs or estimates, or bend our own to answer them.
 *
 * Each correction is made on behalf of a method that is switched on, so with all of them off, plans
 * and costs are stock's.
 */
#include "postgres.h"

#include <math.h>

#include "miscadmin.h"
#include "optimizer/cost.h"
#include "optimizer/pathnode.h"
#include "optimizer/paths.h"

#include "join_nodes/planner/corrections.h"
#include "join_nodes/planner/decisions.h"
#include "join_nodes/planner/planning.h"
#include "join_nodes/planner/step_costs.h"

/* A merge of index-only scans runs about this much faster than its cost says. */
#define INDEX_MERGE_HANDICAP 2.0

/* What the server charges for going down an index, in units of cpu_operator_cost. */
#define INDEX_DESCENT_OPERATORS 100

/* A join that costs this much is not one that searches a few indexes. */
#define DEAR_JOIN_COST 10000.0

/* However unlike two values drawn at random are, real tables hold some near twins. */
#define MIN_PARTNERS 0.1
#define MAX_MATCHED_SHARE 0.9

/* This share of another path's cost beats it by more than add_path()'s fuzz. */
#define UNDERCUT 0.97

/* No remote saving is trusted to leave less of a cost. */
#define MIN_REMAINING_SHARE 0.01

/* ---- Row estimates ---- */

static void
scale_rows(List *paths, double factor)
{
	ListCell *cell;

	foreach(cell, paths)
	{
		Path *path = lfirst(cell);

		if (path->param_info == NULL)
			path->rows = clamp_row_est(path->rows * factor);
	}
}

void
join_correct_rows(const JoinRequest *request, double rows)
{
	RelOptInfo *joinrel = request->joinrel;
	double factor = clamp_row_est(rows) / Max(joinrel->rows, 1);

	if (clamp_row_est(rows) != joinrel->rows)
		note_correction(request->root, joinrel->relids,
						"The estimate of its rows was corrected from %.0f to %.0f.", joinrel->rows,
						clamp_row_est(rows));
	joinrel->rows = clamp_row_est(rows);
	scale_rows(joinrel->pathlist, factor);
	scale_rows(joinrel->partial_pathlist, factor);
}

static double
rows_of(PlannerInfo *root, Relids relids)
{
	double rows = 1;

	for (int i = -1; (i = bms_next_member(relids, i)) >= 0;)
		if (i < root->simple_rel_array_size && root->simple_rel_array[i] != NULL)
			rows = Max(rows, root->simple_rel_array[i]->rows);
	return rows;
}

/* For a semi or anti join the planner wants the share of outer rows that have any partner. */
static Selectivity
outer_selectivity(PlannerInfo *root, const RestrictInfo *rinfo, Selectivity of_pairs)
{
	ListCell *cell;

	foreach(cell, root->join_info_list)
	{
		SpecialJoinInfo *join = lfirst(cell);

		if ((join->jointype == JOIN_SEMI || join->jointype == JOIN_ANTI) &&
			bms_overlap(rinfo->clause_relids, join->syn_righthand) &&
			bms_overlap(rinfo->clause_relids, join->syn_lefthand))
		{
			Relids inner = bms_intersect(rinfo->clause_relids, join->syn_righthand);
			double share = 1 - exp(-of_pairs * rows_of(root, inner));

			/* An anti join that is thought to return nothing invites nested loops above it. */
			return Min(share, MAX_MATCHED_SHARE);
		}
	}
	return of_pairs;
}

void
correct_selectivity(PlannerInfo *root, RestrictInfo *rinfo, Selectivity selectivity)
{
	rinfo->norm_selec = Max(selectivity, MIN_PARTNERS / rows_of(root, rinfo->clause_relids));
	rinfo->outer_selec = outer_selectivity(root, rinfo, rinfo->norm_selec);
	note_selectivity(root, rinfo);
}

/* ---- Semi and anti joins ---- */

static int
compare_paths(const ListCell *a, const ListCell *b)
{
	const Path *first = lfirst(a);
	const Path *second = lfirst(b);
	int disabled = compat_disabled_nodes(first) - compat_disabled_nodes(second);

	if (disabled != 0)
		return disabled;
	return (first->total_cost > second->total_cost) - (first->total_cost < second->total_cost);
}

/* add_path() relies on their order. */
static void
sort_paths_again(const JoinRequest *request)
{
	list_sort(request->joinrel->pathlist, compare_paths);
	list_sort(request->joinrel->partial_pathlist, compare_paths);
}

static void
correct_cost(const JoinRequest *request, Path *path, Cost cost)
{
	if (cost != path->total_cost)
		note_correction(request->root, request->joinrel->relids,
						"The cost of a %s was corrected from %.2f to %.2f.", path_method_name(path),
						path->total_cost, cost);
	path->total_cost = cost;
}

static Cost
least_true_cost(const JoinRequest *request, const JoinPath *join)
{
	const Path *outer = join->outerjoinpath;
	const Path *inner = join->innerjoinpath;
	double pairs = outer->rows * inner->rows;
	double inner_scans = 1;
	QualCost test;

	if (!IsA(join, NestPath))
		pairs = join_equal_pairs(request, request->keys) * outer->rows /
				Max(request->rel[OUTER_SIDE]->rows, 1);
	else if (inner->param_info != NULL && !IsA(inner, MemoizePath))
		inner_scans = outer->rows * request->tried_share;
	cost_qual_eval(&test, join->joinrestrictinfo, request->root);
	return outer->total_cost + inner_scans * inner->total_cost +
		   pairs * request->tried_share * test.per_tuple;
}

static void
charge_stock_joins(const JoinRequest *request, List *paths)
{
	ListCell *cell;

	foreach(cell, paths)
	{
		JoinPath *join = lfirst(cell);

		if ((IsA(join, NestPath) || IsA(join, MergePath) || IsA(join, HashPath)) &&
			join->jointype == request->jointype && join->path.param_info == NULL &&
			join->outerjoinpath->parent == request->rel[OUTER_SIDE])
			correct_cost(request, &join->path,
						 Max(join->path.total_cost, least_true_cost(request, join)));
	}
}

/*
 * The server charges such a join for one pair a row.  That is far too little if the keys leave many
 * pairs and another condition rejects most of them, which is just where our nodes help.
 */
void
correct_first_match_costs(const JoinRequest *request)
{
	charge_stock_joins(request, request->joinrel->pathlist);
	charge_stock_joins(request, request->joinrel->partial_pathlist);
	sort_paths_again(request);
}

/*
 * The server expects such a loop to find each row's partner at once.  Over a large join, a row that
 * has none costs all of that join, and Automatic Index cannot mend a loop whose rows change.
 */
void
correct_loops_over_joins(const JoinRequest *request)
{
	ListCell *cell;

	if (!enable_automatic_index || !join_type_stops_at_first_match(request->jointype) ||
		!IS_JOIN_REL(request->rel[INNER_SIDE]))
		return;
	foreach(cell, request->joinrel->pathlist)
	{
		JoinPath *loop = lfirst(cell);

		if (IsA(loop, NestPath) && loop->jointype == request->jointype &&
			IsA(loop->innerjoinpath, HashPath) && loop->innerjoinpath->total_cost >= DEAR_JOIN_COST)
			correct_cost(request, &loop->path,
						 Max(loop->path.total_cost,
							 loop->outerjoinpath->total_cost +
								 loop->outerjoinpath->rows * loop->innerjoinpath->total_cost));
	}
	sort_paths_again(request);
}

/* ---- Nested loops that search an index ---- */

/* A bitmap scan's start-up cost is for all the rows that stock expects. */
static Cost
cost_of_search(const Path *path, double rows_found)
{
	double share = Min(rows_found / path->rows, 1);

	if (IsA(path, IndexPath) || path->startup_cost < random_page_cost)
		return path->startup_cost + (path->total_cost - path->startup_cost) * share;
	return INDEX_DESCENT_OPERATORS * cpu_operator_cost + path->total_cost * share;
}

static void
charge_loops_for(const JoinRequest *request, List *paths, double rows_found)
{
	ListCell *cell;

	foreach(cell, paths)
	{
		JoinPath *loop = lfirst(cell);

		if (IsA(loop, NestPath) && loop->path.param_info == NULL &&
			loop->outerjoinpath->parent == request->rel[OUTER_SIDE] &&
			search_is_narrow(request, loop->innerjoinpath))
			correct_cost(request, &loop->path,
						 Min(loop->path.total_cost,
							 loop->path.startup_cost + loop->outerjoinpath->total_cost +
								 loop->path.rows * cpu_tuple_cost +
								 loop->outerjoinpath->rows *
									 cost_of_search(loop->innerjoinpath, rows_found)));
	}
}

/*
 * With fewer rows than stock expected, its loop must cost less too.  Otherwise the query would be
 * compiled for work that never comes, and a LIMIT would seem to need a large part of the run.
 */
void
correct_index_loops(const JoinRequest *request, double pairs)
{
	double rows_found = pairs / Max(request->rel[OUTER_SIDE]->rows, 1);

	if (join_type_stops_at_first_match(request->jointype))
		return;
	charge_loops_for(request, request->joinrel->pathlist, rows_found);
	charge_loops_for(request, request->joinrel->partial_pathlist, rows_found);
	sort_paths_again(request);
}

/* ---- Merges of indexes ---- */

static bool
has_index_only_scan(const RelOptInfo *rel, Expr *key)
{
	ListCell *cell;

	foreach(cell, rel->pathlist)
	{
		const IndexPath *path = lfirst(cell);

		if (path->path.pathtype == T_IndexOnlyScan &&
			match_index_to_operand((Node *) key, 0, path->indexinfo))
			return true;
	}
	return false;
}

double
index_merge_handicap(const JoinRequest *request, const JoinKeyClause *key)
{
	return has_index_only_scan(request->rel[OUTER_SIDE], key->expr[OUTER_SIDE]) &&
				   has_index_only_scan(request->rel[INNER_SIDE], key->expr[INNER_SIDE])
			   ? INDEX_MERGE_HANDICAP
			   : 1;
}

/* Is this a hashed aggregate whose groups are not expected to fit in memory? */
static bool
spills_groups(const Path *path)
{
	if (IsA(path, SubqueryScanPath))
		return spills_groups(((const SubqueryScanPath *) path)->subpath);
	if (IsA(path, ProjectionPath))
		return spills_groups(((const ProjectionPath *) path)->subpath);

	const AggPath *agg = (const AggPath *) path;

	return IsA(path, AggPath) && agg->aggstrategy == AGG_HASHED &&
		   agg->numGroups * ((double) agg->transitionSpace + path->pathtarget->width) >
			   (double) get_hash_memory_limit();
}

/*
 * A node that reads whole inputs must beat a merge of index-only scans by that merge's handicap.
 * The same holds against any merge of ordered inputs, if the node would read a hashed aggregate
 * that spills: stock's cost for that is too low beside the sorted one's.
 */
bool
loses_to_index_merge(const JoinRequest *request, const JoinOffer *offer)
{
	const MergePath *merge = (MergePath *) join_best_path(request);

	if (offer->direct[OUTER_SIDE] || offer->direct[INNER_SIDE] || merge == NULL ||
		!IsA(merge, MergePath) || merge->outersortkeys != NIL || merge->innersortkeys != NIL ||
		offer->total_cost * INDEX_MERGE_HANDICAP <= merge->jpath.path.total_cost)
		return false;
	return (merge->jpath.outerjoinpath->pathtype == T_IndexOnlyScan &&
			merge->jpath.innerjoinpath->pathtype == T_IndexOnlyScan) ||
		   spills_groups(offer->input[OUTER_SIDE]) || spills_groups(offer->input[INNER_SIDE]);
}

/* ---- What stock's costs leave out ---- */

/* Is the cheapest of these paths a merge at such a cost, which gets this relation in order? */
static bool
merges_in_order(List *paths, const RelOptInfo *rel, Cost at_most)
{
	const MergePath *merge = paths != NIL ? linitial(paths) : NULL;

	if (merge == NULL || !IsA(merge, MergePath) || merge->jpath.path.param_info != NULL ||
		merge->jpath.path.total_cost > at_most)
		return false;
	return (merge->jpath.outerjoinpath->parent == rel && merge->outersortkeys == NIL) ||
		   (merge->jpath.innerjoinpath->parent == rel && merge->innersortkeys == NIL);
}

/*
 * Such a merge writes none of the outer input.  Its cost is also too high beside that of the
 * unordered inputs which a node would read: an index scan of a table in key order takes little
 * longer than a sequential one, and a hashed aggregate may spill much more than a sorted one.
 */
bool
loses_to_ordered_merge(const JoinRequest *request, const JoinOffer *offer)
{
	const RelOptInfo *outer = request->rel[OUTER_SIDE];
	Cost at_most = offer->total_cost * INDEX_MERGE_HANDICAP;

	return merges_in_order(request->joinrel->pathlist, outer, at_most) ||
		   (request->partial &&
			merges_in_order(request->joinrel->partial_pathlist, outer, at_most));
}

/* The planner cannot be told that a plan would fail.  One that is cheaper than both still wins. */
void
undercut_failing_plan(JoinOffer *offer, Cost failing_cost)
{
	double factor = Min(failing_cost * UNDERCUT / offer->total_cost, 1);

	offer->startup_cost *= factor;
	offer->total_cost *= factor;
	if (factor < 1)
		offer->cost_remark = "That cost was lowered, as a hash join would exceed temp_file_limit.";
}

/*
 * postgres_fdw's default costs count far less for a row sent than it takes, so a saving cannot be
 * taken from them. The costs are scaled instead, by the share of the true time that remains.
 */
void
apply_remote_saving(JoinOffer *offer, Cost saved_cost, Cost hidden_cost)
{
	double remaining = Max(1 - saved_cost / (offer->total_cost + hidden_cost), MIN_REMAINING_SHARE);

	offer->startup_cost *= remaining;
	offer->total_cost *= remaining;
	offer->cost_remark = "That cost was lowered for the rows that need not travel between servers.";
}

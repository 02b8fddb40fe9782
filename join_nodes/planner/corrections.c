/*
 * rivals.c
 *	  Weighs offers against stock's joins: where those cannot be beaten, or their costs mislead.
 *
 * The paths that stock has made keep their costs, and are only just undercut.
 */
#include "postgres.h"

#include "access/transam.h"
#include "miscadmin.h"
#include "optimizer/cost.h"
#include "optimizer/pathnode.h"
#include "optimizer/paths.h"

#include "join_nodes/planner/step_costs.h"
#include "join_nodes/planner/planning.h"

#define HASHED_ROW_OVERHEAD 48

/* What stock leaves out for a hash table that has outgrown the cache, at the least. */
#define LARGE_BUILD_ROW_NS 150.0
#define LARGE_PROBE_ROW_NS 50.0

/* An offer that truly beats such a hash join gets a cost between these shares of that join's. */
#define LEAST_SHARE 0.9
#define GREATEST_SHARE 0.985

static List *
rivals_of(const JoinRequest *request)
{
	return request->partial ? request->joinrel->partial_pathlist : request->joinrel->pathlist;
}

static inline bool
has_added_index_method(const RelOptInfo *rel)
{
	ListCell *cell;

	foreach(cell, rel->indexlist)
		if (((IndexOptInfo *) lfirst(cell))->relam >= FirstNormalObjectId)
			return true;
	return false;
}

/*
 * Most pairings are an equi-join of local tables, with a small input that fits in memory and a
 * partner for most rows.  No node beats stock there, and asking each would slow planning by a
 * tenth.
 */
bool
is_best_left_to_stock(const JoinRequest *request)
{
	const RelOptInfo *outer = request->rel[OUTER_SIDE];
	const RelOptInfo *inner = request->rel[INNER_SIDE];
	const RelOptInfo *smaller = outer->rows < inner->rows ? outer : inner;
	double larger_rows = Max(outer->rows, inner->rows);
	ListCell *cell;

	if (request->jointype != JOIN_INNER || smaller->rows >= LARGE_HASH_TABLE_ROWS ||
		smaller->rows * (smaller->reltarget->width + HASHED_ROW_OVERHEAD) >
			work_mem * 1024.0 * hash_mem_multiplier ||
		(larger_rows >= MIN_FILTERED_ROWS &&
		 request->joinrel->rows <= larger_rows * MAX_PASSING_SHARE) ||
		has_added_index_method(outer) || has_added_index_method(inner))
		return false;
	foreach(cell, request->extra->restrictlist)
		if (!OidIsValid(((RestrictInfo *) lfirst(cell))->hashjoinoperator))
			return false;
	return list_length(request->extra->mergeclause_list) ==
			   list_length(request->extra->restrictlist) &&
		   !join_may_reach_foreign_table(request->root, request->joinrel);
}

/* A node that reads whole inputs must beat a merge of index-only scans by that merge's handicap. */
bool
loses_to_index_merge(const JoinRequest *request, const JoinOffer *offer)
{
	const MergePath *merge = rivals_of(request) != NIL ? linitial(rivals_of(request)) : NULL;

	return !offer->direct[OUTER_SIDE] && !offer->direct[INNER_SIDE] && merge != NULL &&
		   IsA(merge, MergePath) && merge->outersortkeys == NIL && merge->innersortkeys == NIL &&
		   merge->jpath.outerjoinpath->pathtype == T_IndexOnlyScan &&
		   merge->jpath.innerjoinpath->pathtype == T_IndexOnlyScan &&
		   offer->total_cost * INDEX_MERGE_HANDICAP > merge->jpath.path.total_cost;
}

/* Stock's cheapest join, if that is a hash join of this pairing and both inputs are large. */
static const HashPath *
large_hash_join(const JoinRequest *request)
{
	const HashPath *hash = rivals_of(request) != NIL ? linitial(rivals_of(request)) : NULL;

	if (hash == NULL || !IsA(hash, HashPath) || hash->jpath.path.param_info != NULL ||
		hash->jpath.innerjoinpath->parent != request->rel[INNER_SIDE] ||
		Min(request->rel[OUTER_SIDE]->rows, request->rel[INNER_SIDE]->rows) < LARGE_HASH_TABLE_ROWS)
		return NULL;
	return hash;
}

/* Stock's merge of two index-only scans by one cheaply compared key; NULL if there is none. */
static Path *
index_merge(const JoinRequest *request)
{
	List *clauses = join_key_conditions(request->keys);
	JoinCostWorkspace workspace;
	Path *input[2];

	if (list_length(clauses) != 1 ||
		!list_member_ptr(request->extra->mergeclause_list, linitial(clauses)) ||
		join_type_preserves(request->jointype, INNER_SIDE) ||
		!join_keys_are_exact(request->keys, JOIN_KEYS_ORDERED))
		return NULL;
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
	{
		input[side] =
			join_sorted_input(request, side, join_key_pathkeys(request, request->keys, side));
		if (input[side] == NULL || input[side]->pathtype != T_IndexOnlyScan)
			return NULL;
	}
	compat_initial_cost_of_merge(request->root, &workspace, request->jointype, clauses,
								 input[OUTER_SIDE], input[INNER_SIDE], request->extra);
	return (Path *) compat_create_merge_path(
		request->root, request->joinrel, request->jointype, &workspace, request->extra,
		input[OUTER_SIDE], input[INNER_SIDE], request->extra->restrictlist,
		build_join_pathkeys(request->root, request->joinrel, request->jointype,
							input[OUTER_SIDE]->pathkeys),
		clauses);
}

/* Stock has dropped that merge for a large hash join, which takes several times as long. */
static void
restore_index_merge(const JoinRequest *request, Cost hash_cost)
{
	Path *merge = index_merge(request);

	if (merge == NULL || merge->total_cost / INDEX_MERGE_HANDICAP > hash_cost)
		return;
	merge->total_cost = Min(merge->total_cost, hash_cost * LEAST_SHARE);
	merge->startup_cost = Min(merge->startup_cost, merge->total_cost);
	if (request->partial)
		add_partial_path(request->joinrel, merge);
	else
		add_path(request->joinrel, merge);
}

/* Lets a merge replace a large hash join, or else notes its true cost for the nodes' offers. */
void
weigh_hash_join(JoinRequest *request)
{
	const HashPath *hash = request->forced ? NULL : large_hash_join(request);

	request->hash_cost = request->true_hash_cost = 0;
	if (hash == NULL)
		return;
	restore_index_merge(request, hash->jpath.path.total_cost);

	/* If the inner input is the larger, a better hash join is yet to come. */
	hash = large_hash_join(request);
	if (hash == NULL || request->rel[INNER_SIDE]->rows > request->rel[OUTER_SIDE]->rows)
		return;
	request->hash_cost = hash->jpath.path.total_cost;
	request->true_hash_cost =
		request->hash_cost +
		cost_of_nanoseconds(hash->jpath.innerjoinpath->rows * LARGE_BUILD_ROW_NS +
							hash->jpath.outerjoinpath->rows * LARGE_PROBE_ROW_NS);
}

/*
 * The factor by which a cost undercuts that hash join if it is below its true cost.  It does so
 * only just, so that plans which beat the hash join still win, and offers keep their order.
 */
double
large_hash_join_discount(const JoinRequest *request, Cost cost)
{
	Cost least = request->hash_cost * LEAST_SHARE;

	if (cost <= least || cost >= request->true_hash_cost)
		return 1;
	return (least + (request->hash_cost * GREATEST_SHARE - least) * (cost - least) /
						(request->true_hash_cost - least)) /
		   cost;
}

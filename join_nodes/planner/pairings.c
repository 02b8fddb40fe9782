/*
 * pairings.c
 *	  Which pairings of inputs are worth asking the methods about.
 *
 * A join of n tables can be made in many more ways than there are sets of those tables.  The server
 * dismisses most of them in half a microsecond, and so must we.
 */
#include "postgres.h"

#include "access/transam.h"
#include "miscadmin.h"

#include "join_nodes/planner/planning.h"
#include "join_nodes/planner/step_costs.h"

/* About the least that any node spends on a row of its inputs. */
#define INPUT_ROW_NS 20.0

/* As in add_path(), a smaller gain is no gain. */
#define COST_FUZZ 1.01

/* A node that tests more pairs than this for each row in and out may have a poor pairing. */
#define PAIRS_PER_ROW 2

#define HASHED_ROW_OVERHEAD 48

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

static Cost
cost_of_inputs(RelOptInfo *const rel[2])
{
	return rel[0]->cheapest_total_path->total_cost + rel[1]->cheapest_total_path->total_cost +
		   cost_of_nanoseconds((rel[0]->rows + rel[1]->rows) * INPUT_ROW_NS);
}

static bool
has_input(const JoinRequest *request, const RelOptInfo *rel)
{
	return request->rel[OUTER_SIDE] == rel || request->rel[INNER_SIDE] == rel;
}

static bool
may_beat_offer(const JoinRequest *request, const OfferedPath *best)
{
	RelOptInfo *const *rel = best->request.rel;

	return has_input(request, rel[OUTER_SIDE]) ||
		   cost_of_inputs(request->rel) * COST_FUZZ < cost_of_inputs(rel) ||
		   best->offer.pairs >
			   PAIRS_PER_ROW * (rel[0]->rows + rel[1]->rows + request->joinrel->rows);
}

static bool
has_only_equalities(const JoinRequest *request)
{
	return list_length(request->extra->mergeclause_list) ==
		   list_length(request->extra->restrictlist);
}

/*
 * The server has just added its paths for this pairing.  It is a fair judge of equi-joins: if it
 * prefers another pairing, which we have been asked about, so would our nodes.
 */
bool
pairing_is_promising(const JoinRequest *request)
{
	const Path *best =
		request->joinrel->pathlist != NIL ? linitial(request->joinrel->pathlist) : NULL;

	if (best == NULL || best->param_info != NULL ||
		(IS_SIMPLE_REL(request->rel[OUTER_SIDE]) && IS_SIMPLE_REL(request->rel[INNER_SIDE])))
		return true;
	if (IsA(best, CustomPath) && is_offered_path(best))
		return may_beat_offer(request, (const OfferedPath *) best);
	if (request->forced || !(IsA(best, NestPath) || IsA(best, MergePath) || IsA(best, HashPath)))
		return true;
	return has_input(request, ((const JoinPath *) best)->outerjoinpath->parent) ||
		   !has_only_equalities(request) ||
		   join_may_reach_foreign_table(request->root, request->joinrel);
}

/*
 * stock_way.c
 *	  The planner's forecast of how stock would read a join's foreign input.
 *
 * The join's own paths cannot tell: we are asked about one order of the inputs before stock has
 * tried the other.
 */
#include "postgres.h"

#include "optimizer/cost.h"
#include "optimizer/pathnode.h"

#include "join_nodes/bloom/remote/stock_way.h"

/* Costs this close may fall either way. */
#define COST_MARGIN 1.1

/* postgres_fdw has such paths only with use_remote_estimate. Every other plan fetches all rows. */
double
bloom_stock_lookups(const JoinRequest *request, JoinSide foreign, double keys)
{
	const RelOptInfo *local = request->rel[OTHER_SIDE(foreign)];
	bool memoizes = enable_memoize && !join_type_stops_at_first_match(request->jointype);
	double lookups = memoizes ? Min(keys, local->rows) : local->rows;
	ListCell *cell;

	if (!enable_nestloop || !IS_SIMPLE_REL(request->rel[foreign]))
		return 0;
	foreach(cell, request->rel[foreign]->pathlist)
	{
		const Path *path = lfirst(cell);

		if (path->param_info != NULL && bms_is_subset(PATH_REQ_OUTER(path), local->relids) &&
			lookups * path->total_cost < request->input[foreign]->total_cost)
			return Max(lookups, 1);
	}
	return 0;
}

/* While a subquery is planned, its parent lists the values that it passes down. */
bool
bloom_join_may_repeat(const PlannerInfo *root)
{
	for (const PlannerInfo *level = root->parent_root; level != NULL; level = level->parent_root)
		if (level->plan_params != NIL || level->hasRecursion)
			return true;
	return false;
}

static HashPath *
hash_join_of(const JoinRequest *request, List *keys, JoinSide hashed)
{
	JoinPathExtraData extra = *request->extra;
	List *conditions = join_key_conditions(keys);
	Path *outer = request->input[OTHER_SIDE(hashed)];
	Path *inner = request->input[hashed];
	JoinCostWorkspace workspace;

	extra.inner_unique = false;
	initial_cost_hashjoin(request->root, &workspace, JOIN_INNER, conditions, outer, inner, &extra,
						  false);
	return create_hashjoin_path(request->root, request->joinrel, JOIN_INNER, &workspace, &extra,
								outer, inner, false, extra.restrictlist, NULL, conditions);
}

bool
bloom_stock_keeps_hashed(const JoinRequest *request, List *keys, JoinSide foreign)
{
	HashPath *keeping = hash_join_of(request, keys, foreign);
	Cost inputs = request->input[OUTER_SIDE]->total_cost + request->input[INNER_SIDE]->total_cost;

	if (!enable_hashjoin || keeping->num_batches > 1)
		return false;
	if (join_type_stops_at_first_match(request->jointype) && foreign == INNER_SIDE)
		return true;
	return keeping->jpath.path.total_cost - inputs <=
		   COST_MARGIN *
			   (hash_join_of(request, keys, OTHER_SIDE(foreign))->jpath.path.total_cost - inputs);
}

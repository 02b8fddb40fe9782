/*
 * first_match.c
 *	  The pairs that a semi or anti join tries before each outer row has matched.
 *
 * The server charges such a join for one pair a row.  That is far too little if the keys leave many
 * pairs and another condition rejects most of them, which is just where our nodes help.
 */
#include "postgres.h"

#include <math.h>

#include "optimizer/cost.h"

#include "join_nodes/planner/planning.h"

/* The pairs that match, as told by the nodes that can use more than the keys; or -1. */
static double
matches_known_to_nodes(JoinRequest *request)
{
	double least = -1;

	if (list_length(request->keys) == list_length(request->conditions))
		return -1;
	for (int i = 0; request->methods[i] != NULL; i++)
	{
		request->method = request->methods[i];
		if (*request->method->enabled && request->method->count_matches != NULL)
		{
			double matches = request->method->count_matches(request);

			if (matches >= 0 && (least < 0 || matches < least))
				least = matches;
		}
	}
	return least;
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
			join->path.total_cost = Max(join->path.total_cost, least_true_cost(request, join));
	}
}

/* Sets request->tried_share.  Stock's paths pay for those pairs too if a node can avoid them. */
void
estimate_tries(JoinRequest *request)
{
	request->tried_share = 1;
	if (!join_type_stops_at_first_match(request->jointype))
		return;

	double known = matches_known_to_nodes(request);
	double matches = known >= 0 ? known : join_matching_pairs(request, request->conditions);
	double per_row = Max(matches, 1) / Max(request->rel[OUTER_SIDE]->rows, 1);

	request->tried_share = -expm1(-per_row) / per_row;
	if (known >= 0)
	{
		charge_stock_joins(request, request->joinrel->pathlist);
		charge_stock_joins(request, request->joinrel->partial_pathlist);
		join_costs_changed(request);
	}
}

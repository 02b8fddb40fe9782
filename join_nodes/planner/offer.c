/*
 * offer.c
 *	  Turns a node's offer into a path.
 */
#include "postgres.h"

#include "catalog/pg_type.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/cost.h"
#include "optimizer/pathnode.h"
#include "optimizer/paths.h"

#include "join_nodes/planner/decisions.h"
#include "join_nodes/planner/step_costs.h"
#include "join_nodes/planner/planning.h"
#include "join_nodes/planner/reach.h"

/* Forced paths beat all of stock's, and still rank among themselves. */
#define FORCED_COST_FACTOR 1e-9

/* Forming an output row of a pair's columns, and returning it. */
#define OUTPUT_ROW_NS 8.0

/*
 * PostGIS prices its conditions at thousands of operators.  Any plan must test the pairs that a
 * node has narrowed such a condition down to, so that price would only magnify two guesses at their
 * number.
 */
#define MAX_RECHECK_NS 250.0

static bool
could_win(const JoinRequest *request, int disabled_nodes, Cost startup_cost, Cost total_cost,
		  List *pathkeys)
{
	if (request->forced)
		return true;
	if (request->partial)
		return compat_add_partial_path_precheck(request->joinrel, disabled_nodes, total_cost,
												pathkeys);
	return compat_add_path_precheck(request->joinrel, disabled_nodes, startup_cost, total_cost,
									pathkeys);
}

bool
join_could_win(const JoinRequest *request, Cost startup_cost, Cost total_cost, List *pathkeys)
{
	if (could_win(request, 0, startup_cost, total_cost, pathkeys))
		return true;
	join_decline(request, lost_by_cost, NULL);
	return false;
}

static void
add_evaluation(Path *path, Node *expr, double times, PlannerInfo *root)
{
	QualCost cost;

	cost_qual_eval_node(&cost, expr, root);
	path->startup_cost += cost.startup;
	path->total_cost += cost.startup + cost.per_tuple * times;
}

/* The work of the plumbing: residual conditions, filters and the output. */
static void
add_shared_costs(Path *path, const JoinRequest *request, const JoinOffer *offer)
{
	QualCost target = path->pathtarget->cost;
	ListCell *cell;

	foreach(cell, request->conditions)
	{
		ConditionRole role = condition_role(offer, lfirst(cell));
		Cost most = path->total_cost + cost_of_nanoseconds(MAX_RECHECK_NS) * offer->pairs;

		if (role >= ROLE_NARROWED)
			add_evaluation(path, lfirst(cell), offer->pairs, request->root);
		if (role == ROLE_NARROWED)
			path->total_cost = Max(Min(path->total_cost, most), path->startup_cost);
	}
	foreach(cell, request->filters)
		add_evaluation(path, lfirst(cell), Max(offer->pairs, path->rows), request->root);

	path->startup_cost += target.startup;
	path->total_cost += target.startup + target.per_tuple * path->rows +
						cost_of_nanoseconds(PAIR_NS * offer->pairs + OUTPUT_ROW_NS * path->rows);
}

/* EXPLAIN finds the fields of such a column in the plan below, and cannot look below a scan. */
static bool
has_anonymous_record(const RelOptInfo *rel)
{
	ListCell *cell;

	foreach(cell, rel->reltarget->exprs)
	{
		Node *column = lfirst(cell);
		bool is_whole_row = IsA(column, Var) && (((Var *) column)->varattno == InvalidAttrNumber ||
												 ((Var *) column)->varno == ROWID_VAR);

		if (!is_whole_row && exprType(column) == RECORDOID)
			return true;
	}
	return false;
}

/* Does the node do no more than the server's hash and merge joins? */
static bool
is_plain_equi_join(const JoinRequest *request, const JoinOffer *offer)
{
	return request->method->stock_enabled != NULL && request->keys != NIL &&
		   list_difference_ptr(list_concat_copy(offer->decided, offer->narrowed),
							   join_key_conditions(request->keys)) == NIL;
}

/* The cost of stock's hash join is no mark to beat if a faster node will run in its place. */
static bool
loses_to_replacement(const JoinRequest *request, const JoinOffer *offer)
{
	double share = join_wanted_share(request) > 0 ? join_wanted_share(request) : 1;
	Cost startup;
	Cost total;

	if (request->method->cost_in_place != NULL || offer->direct[OUTER_SIDE] ||
		offer->direct[INNER_SIDE] || !is_plain_equi_join(request, offer))
		return false;
	for (const JoinMethod *const *method = request->methods; *method != NULL; method++)
		if ((*method)->cost_in_place != NULL && *(*method)->enabled &&
			(*method)->cost_in_place(request, &startup, &total))
			return (1 - share) * (startup - offer->startup_cost) +
					   share * (total - offer->total_cost) <
				   0;
	return false;
}

static const char *
objection(const JoinRequest *request, const JoinOffer *offer)
{
	/* Hints steer by these settings too. */
	if (!request->forced && is_plain_equi_join(request, offer) && !*request->method->stock_enabled)
		return "the server's setting for this kind of join is off";
	if (has_anonymous_record(request->rel[OUTER_SIDE]) ||
		has_anonymous_record(request->rel[INNER_SIDE]))
		return "a column is a record of no named type";
	if (!offer->direct[OUTER_SIDE] && !offer->direct[INNER_SIDE] && index_loop_stays(request))
		return lost_to_index_loop;
	if (output_marks_conflict(request))
		return "the planner has moved an outer join past an expression that this join computes";
	return offer_hazard(request, offer);
}

static OfferedPath *
make_path(const JoinRequest *request, const JoinOffer *offer, List *pathkeys)
{
	OfferedPath *offered = palloc0(sizeof(OfferedPath));
	Path *path = &offered->path.path;
	Path *outer = offer->input[OUTER_SIDE];
	Path *inner = offer->input[INNER_SIDE];

	NodeSetTag(path, T_CustomPath);
	path->pathtype = T_CustomScan;
	path->parent = request->joinrel;
	path->pathtarget = request->joinrel->reltarget;
	path->parallel_safe =
		request->joinrel->consider_parallel && outer->parallel_safe && inner->parallel_safe;
	path->rows = request->joinrel->rows;
	path->startup_cost = offer->startup_cost;
	path->total_cost = offer->total_cost;
	path->pathkeys = pathkeys;
	if (request->partial)
	{
		/* Even a node that shares nothing needs shared memory for its counters. */
		path->parallel_aware = true;
		path->parallel_workers =
			offer->parallel_workers > 0 ? offer->parallel_workers : outer->parallel_workers;
		path->rows = clamp_row_est(path->rows / parallel_share(path->parallel_workers));
	}

	offered->path.flags = CUSTOMPATH_SUPPORT_PROJECTION;
	offered->path.custom_paths = list_make2(outer, inner);
	offered->methods.CustomName = request->method->name;
	offered->methods.PlanCustomPath = create_join_plan;
	offered->path.methods = &offered->methods;
	compat_set_custom_restrictinfo(&offered->path, request->extra->restrictlist);
	offered->request = *request;
	offered->request.extra = NULL; /* it lies on the caller's stack */
	offered->offer = *offer;
	if (offer->spec != NULL)
	{
		Size size = request->method->spec_size + offer->spec_tail;

		offered->offer.spec = memcpy(palloc(size), offer->spec, size);
	}
	return offered;
}

bool
join_offer(const JoinRequest *request, const JoinOffer *offer)
{
	List *pathkeys = truncate_useless_pathkeys(request->root, request->joinrel, offer->pathkeys);
	int disabled_nodes = 0;
	Path *path;

	Assert(offer->startup_cost >= 0 && offer->total_cost >= 0 && offer->pairs >= 0);
	Assert(!request->partial || !join_type_preserves(request->jointype, INNER_SIDE));
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
	{
		Assert(offer->input[side]->parent->relids == request->rel[side]->relids &&
			   !offer->input[side]->param_info);
		if (!offer->direct[side] && !request->forced)
			disabled_nodes += compat_disabled_nodes(offer->input[side]);
	}

	if (!could_win(request, disabled_nodes, offer->startup_cost, offer->total_cost, pathkeys))
	{
		join_decline(request, lost_by_cost, NULL);
		return false;
	}

	const char *reason = objection(request, offer);

	/* The adviser reports the second only if the path is not in the final plan. */
	join_decline(request, reason != NULL ? reason : lost_by_cost, NULL);
	if (reason != NULL ||
		(!request->forced && (loses_to_index_merge(request, offer) ||
							  (pathkeys == NIL && loses_to_replacement(request, offer)))))
		return false;

	path = &make_path(request, offer, pathkeys)->path.path;
	compat_set_disabled_nodes(path, disabled_nodes);
	add_shared_costs(path, request, offer);
	if (request->forced)
	{
		path->startup_cost *= FORCED_COST_FACTOR;
		path->total_cost *= FORCED_COST_FACTOR;
	}
	note_offer(request, offer, path->total_cost);

	if (!request->partial)
		add_path(request->joinrel, wrap_for_row_identity(request->root, path));
	else if (path->parallel_safe && path->parallel_workers > 0)
		add_partial_path(request->joinrel, path);
	else
		return false;
	return true;
}

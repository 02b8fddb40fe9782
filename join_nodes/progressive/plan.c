/*
 * plan.c
 *	  Which joins Progressive Merge Join serves, and in which ways.
 */
#include "postgres.h"

#include "optimizer/cost.h"
#include "optimizer/paths.h"

#include "join_nodes/planner/corrections.h"
#include "join_nodes/planner/step_costs.h"
#include "join_nodes/progressive/cost.h"
#include "join_nodes/progressive/state.h"
#include "join_nodes/planner/conditions/proximity.h"
#include "join_nodes/planner/conditions/equalities.h"

/* An inner input below this share of the outer is cheaper to read in every process. */
#define MIN_SHARED_INNER 0.05

/* A hash join does well while the keys leave the other conditions few pairs to test. */
#define MIN_EQUAL_PAIRS_PER_ROW 4.0

typedef enum Variant
{
	VARIANT_BLOCKING,
	VARIANT_EARLY,
	VARIANT_SHARED
} Variant;

/* What the join's conditions come to, before a way to run it is chosen. */
typedef struct Analysis
{
	List *keys;
	const Extents *extents;
	bool has_extents; /* they are more than an equality in disguise */
	double pairs;	  /* over the whole join */
} Analysis;

static const Extents no_extents;

static void
offer_path(const JoinRequest *request, const Analysis *analysis, Variant variant, List *pathkeys)
{
	const Extents *extents = analysis->extents;
	JoinOffer offer = {.exprs = {extents->exprs[OUTER_SIDE], extents->exprs[INNER_SIDE]},
					   .constants = extents->constants,
					   .decided = extents->decided,
					   .narrowed = extents->narrowed,
					   .input = {request->input[OUTER_SIDE], request->input[INNER_SIDE]},
					   .keys = analysis->keys,
					   .key_use = pathkeys != NIL ? JOIN_KEYS_ORDERED : JOIN_KEYS_GROUPED,
					   .may_peek = variant != VARIANT_SHARED,
					   .may_postpone = true,
					   .pathkeys = pathkeys};
	Shape shape = {0};

	shape.grouped = analysis->keys != NIL;
	shape.early = variant == VARIANT_EARLY;
	shape.shared = variant == VARIANT_SHARED;
	if (shape.shared)
		offer.input[INNER_SIDE] = linitial(request->rel[INNER_SIDE]->partial_pathlist);
	shape.ordered = pathkeys != NIL;
	shape.wanted_pairs = request->root->tuple_fraction >= 1 ? request->root->tuple_fraction : 0;
	shape.axis_count = extents->axis_count;
	memcpy(shape.axis, extents->axis, sizeof(shape.axis));
	for (int side = 0; side < 2; side++)
		shape.expected_rows[side] = offer.input[side]->rows;
	shape.kept = !shape.shared && bytes_in_memory(offer.input[OUTER_SIDE], &shape) <
									  bytes_in_memory(offer.input[INNER_SIDE], &shape)
					 ? OUTER_SIDE
					 : INNER_SIDE;

	/* No process of a shared join can tell that an input is empty. */
	if (shape.shared && extents->may_fail)
		return;
	offer.streams[OTHER_SIDE(shape.kept)] = !shape.ordered;

	offer.pairs = join_pairs_tried(request, analysis->pairs);
	cost_progressive_join(request, &shape, extents->operand_cost, &offer);
	if (!join_could_win(request, offer.startup_cost, offer.total_cost, pathkeys))
		return;
	offer.spec = &shape;
	join_offer(request, &offer);
}

/*
 * Offers the output in the order of the equality keys.  Exact codes sort as their keys do, and a
 * single key of another type can be swept as a point.  Rows with no partner would be out of place.
 */
static void
offer_ordered_path(const JoinRequest *request, const Analysis *analysis)
{
	List *wanted = request->root->query_pathkeys;
	List *keys = request->keys;
	Analysis ordered = *analysis;
	List *pathkeys;

	if ((request->jointype != JOIN_INNER && request->jointype != JOIN_SEMI) || wanted == NIL ||
		keys == NIL ||
		list_length(join_usable_keys(request, JOIN_KEYS_ORDERED)) < list_length(keys))
		return;
	pathkeys = join_key_pathkeys(request, keys, OUTER_SIDE);
	if (!pathkeys_contained_in(wanted, pathkeys))
		return;

	/* Keys whose NULLs match have no place in that order. */
	if (list_length(analysis->keys) > list_length(keys))
		return;
	ordered.keys = keys;
	if (!join_keys_are_exact(keys, JOIN_KEYS_ORDERED))
	{
		Proximity *points = proximity_from_key(linitial(keys));

		if (points == NULL || analysis->has_extents || list_length(keys) > 1)
			return;
		ordered.keys = NIL;
		ordered.extents = bind_proximities(request, list_make1(points));
	}
	else if (!analysis->has_extents)
		ordered.extents = &no_extents;
	offer_path(request, &ordered, VARIANT_BLOCKING, pathkeys);
}

/* Those of the pairs found that meet the other conditions too. */
static double
matching_pairs(const JoinRequest *request, const Analysis *analysis)
{
	List *used = list_concat(join_key_conditions(analysis->keys), analysis->extents->decided);
	List *others =
		list_difference_ptr(request->conditions, list_concat(used, analysis->extents->narrowed));

	if (others == NIL)
		return analysis->pairs;
	return analysis->pairs * join_matching_pairs(request, others) /
		   join_matching_pairs(request, NIL);
}

/* Stock's estimate for a semi or anti join stands. */
static void
correct_row_estimate(const JoinRequest *request, const Analysis *analysis)
{
	if (join_type_stops_at_first_match(request->jointype))
		return;

	double rows = matching_pairs(request, analysis);

	/* Clustered values meet far more often than even ones, and too low a figure does more harm. */
	rows = Max(rows, Min(request->rel[OUTER_SIDE]->rows, request->rel[INNER_SIDE]->rows));
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
		if (join_type_preserves(request->jointype, side))
			rows = Max(rows, request->rel[side]->rows);
	if (rows < request->joinrel->rows)
		join_correct_rows(request, rows);
}

/* Is this, for all its other conditions, a join that hashing the keys does as well? */
static bool
is_job_for_hash_join(const JoinRequest *request, List *keys)
{
	double outer_rows = request->rel[OUTER_SIDE]->rows;
	double inner_rows = request->rel[INNER_SIDE]->rows;

	if (request->forced || keys == NIL || Min(outer_rows, inner_rows) >= LARGE_HASH_TABLE_ROWS)
		return false;
	return list_length(keys) == list_length(request->conditions) ||
		   join_equal_pairs(request, keys) < MIN_EQUAL_PAIRS_PER_ROW * (outer_rows + inner_rows);
}

/* If few keys match, samples fetch far more of a foreign table than a hash join's probes would. */
static bool
samples_are_risky(const JoinRequest *request, const Analysis *analysis)
{
	return !request->forced && !analysis->has_extents &&
		   (request->rel[OUTER_SIDE]->fdwroutine != NULL) !=
			   (request->rel[INNER_SIDE]->fdwroutine != NULL);
}

static bool
sharing_pays(const JoinRequest *request)
{
	return request->partial && request->rel[INNER_SIDE]->partial_pathlist != NIL &&
		   request->rel[INNER_SIDE]->rows >= MIN_SHARED_INNER * request->rel[OUTER_SIDE]->rows;
}

/* Returns why the node should not run the join, or NULL. */
static const char *
analyse(const JoinRequest *request, Analysis *analysis)
{
	*analysis = (Analysis){.keys = keys_with_matching_nulls(request), .extents = &no_extents};
	if (is_job_for_hash_join(request, join_usable_keys(request, JOIN_KEYS_GROUPED)))
		return "a hash join does as well on inputs this small";

	if (list_length(request->keys) < list_length(request->conditions))
		analysis->extents = choose_extents(request);
	analysis->has_extents = analysis->extents->proximities != NIL;
	if (analysis->has_extents)
	{
		analysis->pairs =
			estimate_pairs(request, join_key_conditions(analysis->keys), analysis->extents);
		return NULL;
	}

	if (analysis->keys == NIL)
	{
		Proximity *points = request->keys ? proximity_from_key(linitial(request->keys)) : NULL;

		if (points == NULL)
			return "no condition is an equality, a band, an overlap or a distance";
		analysis->extents = bind_proximities(request, list_make1(points));
	}
	analysis->pairs =
		join_equal_pairs(request, analysis->keys != NIL ? analysis->keys : request->keys);
	return NULL;
}

static double
count_progressive_matches(const JoinRequest *request)
{
	Analysis analysis;

	if (analyse(request, &analysis) != NULL || !analysis.has_extents)
		return -1;
	return matching_pairs(request, &analysis);
}

static void
consider_progressive_join(const JoinRequest *request)
{
	Analysis analysis;
	const char *reason;

	/* If every process reads the whole inner input, splitting a small outer one gains nothing. */
	if (request->partial && !request->forced && !sharing_pays(request) &&
		request->rel[OUTER_SIDE]->rows < request->rel[INNER_SIDE]->rows / 2)
		return;

	if ((reason = analyse(request, &analysis)) != NULL)
	{
		join_decline(request, reason, NULL);
		return;
	}
	if (analysis.has_extents)
	{
		correct_row_estimate(request, &analysis);
		correct_index_loops(request, analysis.pairs);
	}

	offer_path(request, &analysis, sharing_pays(request) ? VARIANT_SHARED : VARIANT_BLOCKING, NIL);
	if (request->joinrel->consider_startup && !request->partial &&
		!samples_are_risky(request, &analysis))
		offer_path(request, &analysis, VARIANT_EARLY, NIL);
	offer_ordered_path(request, &analysis);
}

const JoinMethod progressive_join_method = {
	.name = "Progressive Merge Join",
	.enabled = &enable_progressive_join,
	.stock_enabled = &enable_mergejoin,
	.consider = consider_progressive_join,
	.count_matches = count_progressive_matches,
	.spec_size = sizeof(Shape),
	.state_size = sizeof(ProgressiveState),
	.begin = progressive_begin,
	.next = progressive_next,
	.rescan = progressive_rescan,
	.end = progressive_end,
	.counters = progressive_counters,
	.explain = progressive_explain,
	.shared_size = shared_runs_size,
	.shared_init = shared_runs_init,
	.shared_reset = shared_runs_reset,
	.shared_attach = shared_runs_attach,
};

/*
 * plan.c
 *	  When a Bloom Join is offered.
 *
 * Where stock's best plan is a hash join, Bloom Join takes its place later (takeover.c), and offers
 * nothing.  It offers a path of its own against other joins, where it can hash an input that stock
 * cannot, and where it can restrict a foreign scan.
 */
#include "postgres.h"

#include "optimizer/cost.h"
#include "utils/guc.h"

#include "join_nodes/bloom/remote/filter_cache.h"
#include "join_nodes/bloom/remote/servers.h"
#include "join_nodes/bloom/candidate.h"
#include "join_nodes/bloom/gather.h"
#include "join_nodes/bloom/model.h"
#include "join_nodes/planner/corrections.h"
#include "join_nodes/planner/step_costs.h"
#include "join_nodes/bloom/takeover.h"

static double
matching_pairs(const Candidate *candidate)
{
	const JoinRequest *request = candidate->request;

	if (request->jointype == JOIN_INNER &&
		list_length(candidate->keys) == list_length(request->conditions))
		return request->joinrel->rows;
	return join_equal_pairs(request, candidate->keys);
}

/* A quick test, for it is made of every pairing in every query. */
static const char *
reason_not_to_compete(const JoinRequest *request, JoinSide build)
{
	const Path *best = join_best_path(request);
	double build_rows = request->rel[build]->rows;
	double probe_rows = request->rel[OTHER_SIDE(build)]->rows;
	bool is_mirrored = build == OUTER_SIDE && join_type_stops_at_first_match(request->jointype);

	if (request->forced)
		return NULL;
	if (build_rows + probe_rows < MIN_FILTERED_ROWS)
		return "the inputs are too small";
	if (request->jointype == JOIN_INNER && build_rows > probe_rows)
		return "another plan is estimated to be faster";
	if (best != NULL && IsA(best, HashPath) && !(is_mirrored && build_rows < probe_rows))
		return "the hash join is too small to replace, or its replacement might fail";
	return NULL;
}

static void
make_offer(Candidate *candidate, Path *build_input)
{
	const JoinRequest *request = candidate->request;
	BloomPlan *plan = &candidate->plan;
	JoinOffer offer = {.input = {request->input[OUTER_SIDE], request->input[INNER_SIDE]},
					   .keys = candidate->keys,
					   .key_use = JOIN_KEYS_GROUPED,
					   .spec = plan};

	offer.input[plan->build] = build_input;
	offer.streams[candidate->probe] = true;
	offer.pairs = matching_pairs(candidate) * request->tried_share;
	if (request->partial)
		offer.pairs /= parallel_share(request->input[OUTER_SIDE]->parallel_workers);
	plan->peeks = !join_type_preserves(request->jointype, plan->build) &&
				  (join_type_preserves(request->jointype, candidate->probe) ||
				   offer.input[candidate->probe]->startup_cost < build_input->total_cost);
	cost_bloom_join(candidate, &offer);
	if (plan->remote)
		apply_remote_saving(&offer, candidate->saved_cost, candidate->hidden_cost);
	join_offer(request, &offer);
}

static void
offer_building_from(const JoinRequest *request, List *keys, JoinSide build, const char *reason)
{
	const RelOptInfo *build_rel = request->rel[build];
	Candidate candidate = {
		.request = request,
		.keys = keys,
		.probe = OTHER_SIDE(build),
		.plan = {.build = build,
				 .forced = request->forced,
				 .is_unique = build == INNER_SIDE && request->extra->inner_unique},
		.build_share = 1,
		.probe_share = 1};
	bool filters = !join_type_preserves(request->jointype, candidate.probe);

	if (filters)
		bloom_plan_remote(&candidate);
	if (!candidate.plan.remote && reason != NULL)
	{
		join_decline(request, reason, NULL);
		return;
	}
	if (!candidate.plan.remote &&
		!join_could_win(request, 0,
						request->input[candidate.probe]->total_cost -
							candidate.survey[candidate.probe].passed_cost +
							(request->partial ? 0 : request->input[build]->total_cost),
						NIL))
		return;
	if (filters)
		candidate.probe_share = bloom_matching_share(&candidate);
	make_offer(&candidate, request->input[build]);

	if (request->partial && enable_parallel_hash && build_rel->partial_pathlist != NIL &&
		candidate.plan.remote_key_count == 0)
	{
		candidate.plan.shares_table = true;
		make_offer(&candidate, linitial(build_rel->partial_pathlist));
	}
}

static void
consider_building_from(const JoinRequest *request, JoinSide build)
{
	const char *reason = reason_not_to_compete(request, build);
	List *keys;

	if (reason != NULL &&
		!join_may_reach_foreign_table(request->root, request->rel[OTHER_SIDE(build)]))
		join_decline(request, reason, NULL);
	else if ((keys = join_usable_keys(request, JOIN_KEYS_GROUPED)) == NIL)
		join_decline(request, "there is no equality that can be hashed", NULL);
	else
		offer_building_from(request, keys, build, reason);
}

/* Its cost is in postgres_fdw's terms, and ours, once scaled, would beat it unfairly. */
static bool
is_joined_remotely(const RelOptInfo *joinrel)
{
	return joinrel->fdwroutine != NULL && joinrel->pathlist != NIL &&
		   IsA(linitial(joinrel->pathlist), ForeignPath);
}

/* The mirror images of inner, left and full joins are offered to us as pairings of their own. */
static void
consider_bloom_join(const JoinRequest *request)
{
	JoinType jointype = request->jointype;

	if (jointype == JOIN_RIGHT)
		return;
	if (is_joined_remotely(request->joinrel) && (!request->forced || jointype == JOIN_FULL))
	{
		join_decline(request, "the foreign server can do the join itself", NULL);
		return;
	}
	if (request->keys == NIL)
	{
		bloom_consider_alternatives(request);
		join_decline(request, "there is no equality that can be hashed", NULL);
		return;
	}

	consider_building_from(request, INNER_SIDE);
	if (jointype != JOIN_INNER && jointype != JOIN_FULL && !request->partial)
		consider_building_from(request, OUTER_SIDE);
}

static bool
cost_in_place_of_hash_join(const JoinRequest *request, Cost *startup_cost, Cost *total_cost)
{
	JoinSide build =
		request->rel[OUTER_SIDE]->rows < request->rel[INNER_SIDE]->rows ? OUTER_SIDE : INNER_SIDE;
	Candidate candidate = {.request = request,
						   .keys = join_usable_keys(request, JOIN_KEYS_GROUPED),
						   .probe = OTHER_SIDE(build),
						   .plan = {.build = build},
						   .build_share = 1,
						   .probe_share = 1};
	JoinOffer offer = {.input = {request->input[OUTER_SIDE], request->input[INNER_SIDE]}};
	List *partial_paths = request->rel[INNER_SIDE]->partial_pathlist;

	if (!enable_hashjoin || candidate.keys == NIL ||
		bloom_may_exceed_temp_file_limit(
			request->rel[build]->rows, request->rel[build]->reltarget->width,
			request->rel[candidate.probe]->rows, request->rel[candidate.probe]->reltarget->width))
		return false;
	if (request->partial && enable_parallel_hash && partial_paths != NIL)
	{
		offer.input[INNER_SIDE] = linitial(partial_paths);
		candidate.plan.shares_table = true;
	}
	if (!join_type_preserves(request->jointype, candidate.probe))
		candidate.probe_share = bloom_matching_share(&candidate);
	cost_bloom_join(&candidate, &offer);
	*startup_cost = offer.startup_cost;
	*total_cost = offer.total_cost;
	return true;
}

static void
init_bloom_join(void)
{
	bloom_define_server_settings();
	register_filter_carrier();
	DefineCustomIntVariable(
		"joinery.bloom_cache_size",
		"Sets the memory in which a session keeps Bloom filters that have travelled.",
		"A later filter can then travel as a difference. Zero turns this off.", &bloom_cache_kb,
		16 * 1024, 0, MAX_KILOBYTES, PGC_USERSET, GUC_UNIT_KB, NULL, NULL, NULL);
	DefineCustomIntVariable("joinery.bloom_filter_bits", "Fixes the size of Bloom Join's filters.",
							"Zero chooses the size that moves the fewest bytes.",
							&bloom_fixed_filter_bits, 0, 0, BLOOM_MAX_BLOCKS * BLOOM_BLOCK_BITS,
							PGC_USERSET, GUC_EXPLAIN, NULL, NULL, NULL);
	DefineCustomRealVariable(
		"joinery.bloom_match_share",
		"Sets the share of a foreign table's rows that are expected to have a partner.",
		"A negative value estimates it from the statistics.", &bloom_assumed_match_share, -1, -1, 1,
		PGC_USERSET, GUC_EXPLAIN, NULL, NULL, NULL);
}

static const JoinCounter counters[] = {
	[BLOOM_FILTERS] = {"Filters", COUNTER_HIDDEN},
	[BLOOM_FILTER_BYTES] = {"Filter Size", COUNTER_HIDDEN},
	[BLOOM_FILTER_HASHES] = {"Filter Hashes", COUNTER_HIDDEN},
	[BLOOM_ROWS_REMOVED] = {"Rows Removed", COUNTER_HIDDEN},
	[BLOOM_ROWS_UNTESTED] = {"Rows Untested", COUNTER_HIDDEN},
	[BLOOM_FALSE_POSITIVES] = {"False Positives", COUNTER_HIDDEN},
	[BLOOM_FALSE_PER_BILLION] = {"False Share", COUNTER_HIDDEN},
	[BLOOM_PARTITIONS] = {"Partitions", COUNTER_MAX, .shows_spill = true},
	[BLOOM_PEAK_MEMORY] = {"Peak Memory", COUNTER_PEAK_BYTES},
	{NULL}};

const JoinMethod bloom_join_method = {.name = "Bloom Join",
									  .enabled = &enable_bloom_join,
									  .init = init_bloom_join,
									  .consider = consider_bloom_join,
									  .cost_in_place = cost_in_place_of_hash_join,
									  .compares_keys = true,
									  .stock_enabled = &enable_hashjoin,
									  .spec_size = sizeof(BloomPlan),
									  .state_size = sizeof(BloomJoin),
									  .init_input = bloom_init_input,
									  .begin = bloom_begin,
									  .next = bloom_next,
									  .rescan = bloom_rescan,
									  .end = bloom_end,
									  .counters = counters,
									  .explain = bloom_explain,
									  .shared_size = bloom_shared_size,
									  .shared_init = bloom_shared_init,
									  .shared_reset = bloom_shared_reset,
									  .shared_attach = bloom_shared_attach};

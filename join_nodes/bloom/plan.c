/*
 * plan.c
 *	  When a Bloom Join is offered.
 *
 * Within one server it is offered only where statistics show that most probe rows have no partner.
 * Across servers a row costs so much more than a test that a fair chance of that is enough.
 */
#include "postgres.h"

#include "utils/guc.h"

#include "join_nodes/bloom/remote/cache.h"
#include "join_nodes/bloom/remote/servers.h"
#include "join_nodes/bloom/candidate.h"
#include "join_nodes/bloom/model.h"
#include "join_nodes/planner/corrections.h"
#include "join_nodes/planner/step_costs.h"

static const char too_many_match[] = "too few rows are expected to lack a partner";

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
static bool
may_filter_locally(const JoinRequest *request, JoinSide probe)
{
	double probe_rows = request->rel[probe]->rows;

	return probe_rows >= MIN_FILTERED_ROWS &&
		   (request->jointype != JOIN_INNER ||
			request->joinrel->rows <= probe_rows * MAX_PASSING_SHARE);
}

static void
offer_building_from(const JoinRequest *request, List *keys, JoinSide build)
{
	Candidate candidate = {.request = request,
						   .keys = keys,
						   .probe = OTHER_SIDE(build),
						   .plan = {.build = build, .forced = request->forced},
						   .build_share = 1};
	JoinOffer offer = {.input = {request->input[OUTER_SIDE], request->input[INNER_SIDE]},
					   .keys = keys,
					   .key_use = JOIN_KEYS_GROUPED};
	bool must_filter_locally;

	offer.streams[candidate.probe] = true;
	bloom_plan_remote(&candidate);
	must_filter_locally = !candidate.plan.remote && !request->forced;
	if (must_filter_locally && !may_filter_locally(request, candidate.probe))
	{
		join_decline(request, too_many_match, NULL);
		return;
	}
	if (must_filter_locally &&
		!join_could_win(request, offer.input[build]->total_cost,
						offer.input[OUTER_SIDE]->total_cost + offer.input[INNER_SIDE]->total_cost -
							candidate.survey[candidate.probe].passed_cost,
						NIL))
		return;

	candidate.probe_share = bloom_matching_share(&candidate);
	if (must_filter_locally && candidate.probe_share > MAX_PASSING_SHARE)
	{
		join_decline(request, too_many_match, NULL);
		return;
	}

	offer.pairs = matching_pairs(&candidate) * request->tried_share;
	if (request->partial)
		offer.pairs /= parallel_share(request->input[OUTER_SIDE]->parallel_workers);
	offer.spec = &candidate.plan;
	cost_bloom_join(&candidate, &offer);
	if (candidate.plan.remote)
		apply_remote_saving(&offer, candidate.saved_cost, candidate.hidden_cost);
	join_offer(request, &offer);
}

static void
consider_building_from(const JoinRequest *request, JoinSide build)
{
	List *keys;

	if (!request->forced && !may_filter_locally(request, OTHER_SIDE(build)) &&
		!join_may_reach_foreign_table(request->root, request->rel[OTHER_SIDE(build)]))
		join_decline(request, too_many_match, NULL);
	else if ((keys = join_usable_keys(request, JOIN_KEYS_GROUPED)) == NIL)
		join_decline(request, "there is no equality that can be hashed", NULL);
	else
		offer_building_from(request, keys, build);
}

/* Its cost is in postgres_fdw's terms, and ours, once scaled, would beat it unfairly. */
static bool
is_joined_remotely(const RelOptInfo *joinrel)
{
	return joinrel->fdwroutine != NULL && joinrel->pathlist != NIL &&
		   IsA(linitial(joinrel->pathlist), ForeignPath);
}

/*
 * The rows of a preserved side may not be dropped, so the filter is built from that side. The
 * mirror images of inner and left joins are offered to us as pairings of their own.
 */
static void
consider_bloom_join(const JoinRequest *request)
{
	JoinType jointype = request->jointype;

	if (jointype == JOIN_RIGHT)
		return;
	if (jointype == JOIN_FULL)
	{
		join_decline(request, "a full join keeps the rows of both inputs", NULL);
		return;
	}
	if (is_joined_remotely(request->joinrel) && !request->forced)
	{
		join_decline(request, "the foreign server can do the join itself", NULL);
		return;
	}
	if (request->keys == NIL)
	{
		join_decline(request, "there is no equality that can be hashed", NULL);
		return;
	}

	if (jointype == JOIN_INNER || jointype == JOIN_SEMI)
		consider_building_from(request, INNER_SIDE);
	if (jointype != JOIN_INNER && !request->partial)
		consider_building_from(request, OUTER_SIDE);
}

static void
define_bloom_settings(void)
{
	bloom_define_server_settings();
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
									  .init = define_bloom_settings,
									  .consider = consider_bloom_join,
									  .spec_size = sizeof(BloomPlan),
									  .state_size = sizeof(BloomJoin),
									  .init_input = bloom_init_input,
									  .begin = bloom_begin,
									  .next = bloom_next,
									  .rescan = bloom_rescan,
									  .end = bloom_end,
									  .counters = counters,
									  .explain = bloom_explain};

/*
 * plan.c
 *	  When a Bloom Join is offered, and at what cost.
 *
 * Within one server it is offered only where statistics show that most probe rows have no partner.
 * Across servers a row costs so much more than a test that a fair chance of that is enough.
 */
#include "postgres.h"

#include <limits.h>
#include <math.h>

#include "foreign/foreign.h"
#include "miscadmin.h"
#include "nodes/nodeFuncs.h"
#include "utils/builtins.h"
#include "utils/guc.h"
#include "utils/selfuncs.h"

#include "join_nodes/bloom/bloom.h"
#include "join_nodes/bloom/cache.h"
#include "join_nodes/bloom/link.h"
#include "join_nodes/bloom/survey.h"
#include "join_nodes/cost.h"
#include "join_nodes/planner.h"

#define MIN_LOCAL_PROBE_ROWS 10000
#define MAX_LOCAL_PASSING_SHARE 0.5

/* Restricting remote scans must promise to save at least a tenth of their time. */
#define MAX_REMOTE_TIME_SHARE 0.9

/* Nanoseconds. */
#define START_NS 20000.0
#define BUILD_ROW_NS 25.0
#define TEST_ROW_NS 6.0
#define HASH_KEY_NS 12.0
#define LOOK_UP_NS 25.0
#define SPILL_ROW_NS 30.0

/* One way round. */
typedef struct Candidate
{
	const JoinRequest *request;
	List *keys;
	JoinSide probe;
	BloomPlan plan;
	BloomSurvey survey[2];
	Cost input_cost[2];
	double build_share; /* of the build side's rows, that arrive */
	double probe_share;
} Candidate;

/* The fields of a BloomPlan that come before its remote keys. */
#define PLAN_FIELD_COUNT 6

static List *
plan_to_list(const BloomPlan *plan)
{
	List *fields = list_make4_int(plan->build, plan->forced, plan->remote, plan->relay);

	fields = lappend_int(lappend_int(fields, plan->building_keys), plan->probing_keys);
	return list_concat(fields, plan->remote_keys);
}

BloomPlan
bloom_plan_from_list(List *private_data)
{
	return (BloomPlan){list_nth_int(private_data, 0),
					   list_nth_int(private_data, 1),
					   list_nth_int(private_data, 2),
					   list_nth_int(private_data, 3),
					   list_nth_int(private_data, 4),
					   list_nth_int(private_data, 5),
					   list_copy_tail(private_data, PLAN_FIELD_COUNT)};
}

static Expr *
key_expr(const Candidate *candidate, int key, JoinSide side)
{
	return ((JoinKeyClause *) list_nth(candidate->keys, key))->expr[side];
}

static int
distinct_keys(const Candidate *candidate, List *keys, JoinSide side)
{
	List *exprs = NIL;
	ListCell *cell;
	double count;

	foreach(cell, keys)
		exprs = lappend(exprs, key_expr(candidate, lfirst_int(cell), side));
	count = estimate_num_groups(candidate->request->root, exprs,
								candidate->request->rel[side]->rows, NULL, NULL);
	return (int) Min(count, INT_MAX);
}

static Oid
class_of(Expr *expr)
{
	while (IsA(expr, RelabelType))
		expr = ((RelabelType *) expr)->arg;
	return bloom_key_class(bloom_key_type(exprType((Node *) expr), -1).type);
}

static bool
can_travel(const JoinKeyClause *key)
{
	Oid class = bloom_operator_class(key->opno, key->collation);

	return class != BLOOM_KEY_NONE && class_of(key->expr[OUTER_SIDE]) == class &&
		   class_of(key->expr[INNER_SIDE]) == class;
}

/* Takes the keys that are columns of one foreign table, the one with most values first. */
static void
choose_remote_keys(Candidate *candidate)
{
	JoinSide probe = candidate->probe;
	List *chosen = NIL;
	int relid = 0;
	int most_values = 0;
	ListCell *cell;

	foreach(cell, candidate->keys)
	{
		JoinKeyClause *key = lfirst(cell);
		int index = foreach_current_index(cell);
		Var *variable = bloom_key_variable(key->expr[probe]);
		int values;

		if (chosen == NIL)
			candidate->survey[probe] =
				bloom_survey(candidate->request->input[probe], key->expr[probe]);
		if (candidate->survey[probe].foreign == NIL || variable == NULL || !can_travel(key) ||
			(chosen != NIL && variable->varno != relid) || list_length(chosen) == BLOOM_MAX_COLUMNS)
			continue;
		relid = variable->varno;
		values = distinct_keys(candidate, list_make1_int(index), probe);
		chosen = values > most_values ? lcons_int(index, chosen) : lappend_int(chosen, index);
		most_values = Max(most_values, values);
	}
	candidate->plan.remote_keys = chosen;
}

static BloomJob
job_at(const BloomForeignPath *scan, double keys, double probing_keys, int trips)
{
	return (BloomJob){keys, scan->rows, scan->row_bytes, bloom_match_share(keys, probing_keys),
					  trips * BLOOM_TEXT_EXPANSION};
}

static double
time_to_fetch(List *scans)
{
	double time = 0;
	ListCell *cell;

	foreach(cell, scans)
	{
		BloomForeignPath *scan = lfirst(cell);
		BloomJob job = job_at(scan, 1, 1, 1);

		time += bloom_time_to_fetch(&job, (BloomRemoteTable){scan->stored_rows});
	}
	return time;
}

/* Whether a remote index exists is known only when the join runs; it can but help. */
static double
time_to_restrict(List *scans, double keys, double probing_keys, bool relayed)
{
	double time = 0;
	ListCell *cell;

	foreach(cell, scans)
	{
		BloomForeignPath *scan = lfirst(cell);
		BloomJob job = job_at(scan, keys, probing_keys, relayed ? 2 : 1);
		BloomRemoteTable table = {scan->stored_rows};
		double best = bloom_time_to_fetch(&job, table);

		if (scan->lists_joinery)
			best = Min(best, bloom_time_with_filter(&job, table));
		if (!relayed)
			best = Min(best, bloom_time_with_list(&job, table, sizeof(Datum)));
		time += best + bloom_time_of_requests(1);
	}
	return time;
}

/* Infinite unless every scan can build a filter. */
static double
time_to_build_filters(const BloomSurvey *survey)
{
	double time = survey->has_local_rows ? INFINITY : 0;
	ListCell *cell;

	foreach(cell, survey->foreign)
	{
		BloomForeignPath *scan = lfirst(cell);
		BloomJob job = job_at(scan, 1, 1, 1);

		time += scan->lists_joinery
					? bloom_time_to_build(&job, (BloomRemoteTable){scan->stored_rows})
					: INFINITY;
	}
	return time;
}

static Cost
cost_of_scans(List *scans)
{
	Cost cost = 0;
	ListCell *cell;

	foreach(cell, scans)
		cost += ((BloomForeignPath *) lfirst(cell))->cost;
	return cost;
}

/*
 * Decides whether the probe side's servers should first filter the build side, and returns the time
 * that the build side then takes. A statement that writes or locks reads each remote table once.
 */
static double
plan_relay(Candidate *candidate)
{
	const JoinRequest *request = candidate->request;
	BloomPlan *plan = &candidate->plan;
	BloomSurvey *build = &candidate->survey[plan->build];
	double plain;
	double relayed;

	*build = bloom_survey(request->input[plan->build],
						  key_expr(candidate, linitial_int(plan->remote_keys), plan->build));
	plain = time_to_fetch(build->foreign);
	if (build->foreign == NIL || join_type_preserves(request->jointype, plan->build) ||
		request->root->rowMarks != NIL || request->root->parse->commandType != CMD_SELECT)
		return plain;

	relayed = time_to_build_filters(&candidate->survey[candidate->probe]) +
			  time_to_restrict(build->foreign, plan->probing_keys, plan->building_keys, true);
	plan->relay = request->forced ? !isinf(relayed) : relayed < plain;
	return plan->relay ? relayed : plain;
}

/*
 * postgres_fdw's default costs count far less for a row sent than it takes, so a saving cannot be
 * taken from them. They are scaled instead, by the share of the true time that remains.
 */
static void
plan_remote(Candidate *candidate)
{
	BloomPlan *plan = &candidate->plan;
	List *probe_scans = candidate->survey[candidate->probe].foreign;
	double keys;
	double time;
	double share;

	plan->building_keys = distinct_keys(candidate, plan->remote_keys, plan->build);
	plan->probing_keys = distinct_keys(candidate, plan->remote_keys, candidate->probe);

	time = plan_relay(candidate);
	keys = plan->building_keys;
	if (plan->relay)
	{
		candidate->build_share = bloom_match_share(plan->probing_keys, plan->building_keys);
		keys = Max(keys * candidate->build_share, 1);
	}

	/* After a relay all of the keys have partners, not half of them. */
	time +=
		time_to_restrict(probe_scans, keys, plan->probing_keys / (plan->relay ? 2.0 : 1.0), false);
	share =
		time / (time_to_fetch(probe_scans) + time_to_fetch(candidate->survey[plan->build].foreign));

	plan->remote = share < MAX_REMOTE_TIME_SHARE || plan->forced;
	if (!plan->remote)
	{
		plan->relay = false;
		candidate->build_share = 1;
		return;
	}
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
		candidate->input_cost[side] -= cost_of_scans(candidate->survey[side].foreign) * (1 - share);
}

static char *
statement_to_list_joinery(Oid server_id)
{
	ForeignServer *server = GetForeignServer(server_id);
	const char *listed = bloom_listed_extensions(server_id);

	return psprintf(
		"ALTER SERVER %s OPTIONS (%s extensions %s);", quote_identifier(server->servername),
		listed ? "SET" : "ADD",
		quote_literal_cstr(listed && listed[0] ? psprintf("%s, joinery", listed) : "joinery"));
}

static void
advise_on_servers(const Candidate *candidate)
{
	ListCell *cell;

	foreach(cell, candidate->survey[candidate->probe].foreign)
	{
		BloomForeignPath *scan = lfirst(cell);

		if (!scan->lists_joinery)
			join_decline(
				candidate->request,
				"a foreign server does not list joinery, so it can be sent keys but no filter",
				statement_to_list_joinery(scan->server));
	}
}

/*
 * The most of the probe rows that can have a partner. The join's own estimate will not do: it is
 * far too low for a foreign key of several columns, where every row has one.
 */
static double
passing_share(const Candidate *candidate)
{
	List *all_keys = NIL;

	for (int i = 0; i < list_length(candidate->keys); i++)
		all_keys = lappend_int(all_keys, i);
	return Min((double) distinct_keys(candidate, all_keys, candidate->plan.build) /
				   Max(distinct_keys(candidate, all_keys, candidate->probe), 1),
			   1);
}

static double
matching_pairs(const Candidate *candidate)
{
	const JoinRequest *request = candidate->request;
	List *conditions = NIL;
	ListCell *cell;

	if (request->jointype == JOIN_INNER &&
		list_length(candidate->keys) == list_length(request->conditions))
		return request->joinrel->rows;
	foreach(cell, candidate->keys)
		conditions = lappend(conditions, ((JoinKeyClause *) lfirst(cell))->rinfo);
	return join_matching_pairs(request, conditions);
}

static void
add_join_costs(const Candidate *candidate, JoinOffer *offer)
{
	const Path *build = offer->input[candidate->plan.build];
	const Path *probe = offer->input[candidate->probe];
	double build_rows = build->rows * candidate->build_share;
	double build_bytes = build_rows * (packed_row_bytes(build) + sizeof(BloomEntry));
	double survivors = probe->rows * candidate->probe_share;
	double hashing = join_keys_are_exact(candidate->keys, JOIN_KEYS_GROUPED)
						 ? 0
						 : HASH_KEY_NS * list_length(candidate->keys);
	Cost avoided = candidate->survey[candidate->probe].passed_cost * (1 - candidate->probe_share);

	offer->startup_cost = candidate->input_cost[candidate->plan.build] +
						  cost_of_packing(build) * candidate->build_share +
						  cost_of_nanoseconds(START_NS + build_rows * (BUILD_ROW_NS + hashing));
	offer->total_cost = offer->startup_cost +
						Max(candidate->input_cost[candidate->probe] - avoided, 0) +
						cost_of_nanoseconds((candidate->plan.remote ? survivors : probe->rows) *
												(TEST_ROW_NS + hashing) +
											survivors * (LOOK_UP_NS + hashing));

	if (build_bytes * 1.5 > (double) get_hash_memory_limit())
	{
		/* Then no pair comes before both inputs are read. */
		offer->total_cost +=
			2 * cost_of_temp_bytes(build_bytes + survivors * packed_row_bytes(probe)) +
			cost_of_nanoseconds((build_rows + survivors) * SPILL_ROW_NS);
		offer->startup_cost = offer->total_cost;
	}
	else if (candidate->plan.remote || candidate->plan.build == OUTER_SIDE)
		offer->startup_cost = offer->total_cost;
	else
		offer->startup_cost = Min(offer->startup_cost + probe->startup_cost, offer->total_cost);
}

/* A quick test, for it is made of every pairing in every query. */
static bool
may_filter_locally(const JoinRequest *request, JoinSide probe)
{
	double probe_rows = request->rel[probe]->rows;

	return probe_rows >= MIN_LOCAL_PROBE_ROWS &&
		   (request->jointype != JOIN_INNER ||
			request->joinrel->rows <= probe_rows * MAX_LOCAL_PASSING_SHARE);
}

static void
consider_building_from(const JoinRequest *request, List *keys, JoinSide build)
{
	Candidate candidate = {.request = request,
						   .keys = keys,
						   .probe = OTHER_SIDE(build),
						   .plan = {.build = build, .forced = request->forced},
						   .input_cost = {request->input[OUTER_SIDE]->total_cost,
										  request->input[INNER_SIDE]->total_cost},
						   .build_share = 1};
	JoinOffer offer = {.input = {request->input[OUTER_SIDE], request->input[INNER_SIDE]},
					   .keys = keys,
					   .key_use = JOIN_KEYS_GROUPED};
	bool must_filter_locally;

	choose_remote_keys(&candidate);
	if (candidate.plan.remote_keys != NIL)
		plan_remote(&candidate);
	if (request->advising && candidate.plan.remote_keys != NIL)
		advise_on_servers(&candidate);

	must_filter_locally = !candidate.plan.remote && !request->forced;
	if (must_filter_locally && !may_filter_locally(request, candidate.probe))
	{
		join_decline(request, "too few rows are expected to lack a partner", NULL);
		return;
	}
	if (must_filter_locally &&
		!join_could_win(request, candidate.input_cost[build],
						candidate.input_cost[OUTER_SIDE] + candidate.input_cost[INNER_SIDE] -
							candidate.survey[candidate.probe].passed_cost,
						NIL))
		return;

	candidate.probe_share = passing_share(&candidate);
	if (must_filter_locally && candidate.probe_share > MAX_LOCAL_PASSING_SHARE)
	{
		join_decline(request, "too few rows are expected to lack a partner", NULL);
		return;
	}

	offer.pairs = matching_pairs(&candidate);
	if (request->jointype == JOIN_SEMI || request->jointype == JOIN_ANTI)
		offer.pairs = Min(offer.pairs, request->rel[OUTER_SIDE]->rows);
	if (request->partial)
		offer.pairs /= parallel_share(request->input[OUTER_SIDE]->parallel_workers);
	offer.private_data = plan_to_list(&candidate.plan);
	add_join_costs(&candidate, &offer);
	join_offer(request, &offer);
}

/*
 * The rows of a preserved side may not be dropped, so the filter is built from that side. The
 * mirror images of inner and left joins are offered to us as pairings of their own.
 */
static void
consider_bloom_join(const JoinRequest *request)
{
	JoinType jointype = request->jointype;
	List *keys;

	if (jointype == JOIN_RIGHT)
		return;
	if (jointype == JOIN_FULL)
	{
		join_decline(request, "a full join keeps the rows of both inputs", NULL);
		return;
	}
	if ((keys = join_usable_keys(request, JOIN_KEYS_GROUPED)) == NIL)
	{
		join_decline(request, "there is no equality that can be hashed", NULL);
		return;
	}

	if (jointype == JOIN_INNER || jointype == JOIN_SEMI)
		consider_building_from(request, keys, INNER_SIDE);
	if (jointype != JOIN_INNER && !request->partial)
		consider_building_from(request, keys, OUTER_SIDE);
}

static void
define_settings(void)
{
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
	[BLOOM_PARTITIONS] = {"Partitions", COUNTER_MAX},
	[BLOOM_PEAK_MEMORY] = {"Peak Memory", COUNTER_PEAK_BYTES},
	{NULL}};

const JoinMethod bloom_join_method = {.name = "Bloom Join",
									  .setting = "joinery.enable_bloom_join",
									  .init = define_settings,
									  .consider = consider_bloom_join,
									  .state_size = sizeof(BloomJoin),
									  .begin = bloom_begin,
									  .next = bloom_next,
									  .rescan = bloom_rescan,
									  .end = bloom_end,
									  .counters = counters,
									  .explain = bloom_explain};

/*
 * plan_remote.c
 *	  Which keys travel to other servers, by which scheme, and what that saves.
 */
#include "postgres.h"

#include <limits.h>
#include <math.h>

#include "foreign/foreign.h"
#include "miscadmin.h"
#include "nodes/nodeFuncs.h"
#include "utils/builtins.h"
#include "utils/selfuncs.h"

#include "join_nodes/bloom/candidate.h"
#include "join_nodes/bloom/model.h"
#include "join_nodes/bloom/remote/servers.h"
#include "join_nodes/bloom/remote/stock_way.h"
#include "join_nodes/planner/reach.h"
#include "join_nodes/planner/step_costs.h"

/* Restricting remote scans must promise to save at least a tenth of their time. */
#define MAX_REMOTE_TIME_SHARE 0.9

static Oid
type_of(Expr *expr)
{
	return expr_base_type(without_relabeling(expr));
}

static bool
can_travel(const JoinKeyClause *key)
{
	Oid class = bloom_operator_class(key->opno, key->collation);

	return class != BLOOM_KEY_NONE && bloom_key_class(type_of(key->expr[OUTER_SIDE])) == class &&
		   bloom_key_class(type_of(key->expr[INNER_SIDE])) == class;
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
			candidate->survey[probe] = bloom_survey(
				candidate->request->root, candidate->request->input[probe], key->expr[probe]);
		if (candidate->survey[probe].foreign == NIL || variable == NULL || !can_travel(key) ||
			(chosen != NIL && variable->varno != relid) || list_length(chosen) == BLOOM_MAX_COLUMNS)
			continue;
		relid = variable->varno;
		values = bloom_distinct_keys(candidate, &index, 1, probe);
		chosen = values > most_values ? lcons_int(index, chosen) : lappend_int(chosen, index);
		most_values = Max(most_values, values);
	}
	for (int i = 0; i < list_length(chosen); i++)
		candidate->plan.remote_keys[candidate->plan.remote_key_count++] = list_nth_int(chosen, i);
}

static BloomJob
job_at(const BloomForeignPath *scan, double keys, double probing_keys, int trips)
{
	return (BloomJob){keys, scan->rows, scan->row_bytes, bloom_match_share(keys, probing_keys),
					  trips * BLOOM_TEXT_EXPANSION};
}

static BloomRemoteTable
table_at(const BloomForeignPath *scan)
{
	return (BloomRemoteTable){scan->stored_rows, scan->fetch_size};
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

		time += bloom_time_to_fetch(&job, table_at(scan));
	}
	return time;
}

/* Can the keys be listed, as far as their declared types tell? */
static bool
keys_can_be_listed(const Candidate *candidate)
{
	const int *keys = candidate->plan.remote_keys;

	for (int i = 0; i < candidate->plan.remote_key_count; i++)
		if (bloom_listed_type(type_of(key_expr(candidate, keys[i], OUTER_SIDE))) !=
			bloom_listed_type(type_of(key_expr(candidate, keys[i], INNER_SIDE))))
			return false;
	return true;
}

/*
 * Only a relay restricts the build side. Unless stock counts on a remote index, whether there is
 * one is known only when the join runs; it can but help.
 */
static double
time_to_restrict(const Candidate *candidate, JoinSide side, double keys, double probing_keys)
{
	bool relayed = side == candidate->plan.build;
	bool can_list = !relayed && keys_can_be_listed(candidate);
	double time = 0;
	ListCell *cell;

	foreach(cell, candidate->survey[side].foreign)
	{
		BloomForeignPath *scan = lfirst(cell);
		double key_share = relayed ? 1 : scan->key_share;
		BloomJob job = job_at(scan, keys, probing_keys, relayed ? 2 : 1);
		BloomRemoteTable table = table_at(scan);
		double best;

		job.keys *= key_share;
		table.lookups_per_key = candidate->plan.looked_up ? 1 : 0;
		best = bloom_time_to_fetch(&job, table);
		if (scan->lists_joinery)
			best = Min(best, bloom_time_with_filter(&job, table));
		if (can_list && !scan->excluded)
			best = Min(best, bloom_time_with_list(&job, table, sizeof(Datum)));

		/* A shard that gets no key is skipped. */
		time += best * (1 - pow(1 - key_share, Max(keys, 1)));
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

		time += scan->lists_joinery ? bloom_time_to_build(&job, table_at(scan)) : INFINITY;
	}
	return time;
}

static void
count_saving(Candidate *candidate, List *scans, double time_share)
{
	ListCell *cell;

	foreach(cell, scans)
	{
		BloomForeignPath *scan = lfirst(cell);
		Cost true_cost = Max(cost_of_nanoseconds(time_to_fetch(list_make1(scan))), scan->cost);

		candidate->hidden_cost += scan->weight * (true_cost - scan->cost);
		candidate->saved_cost += scan->weight * true_cost * (1 - time_share);
	}
}

/* Stock's rows come a whole fetch at a time. Ours come once the keys have been sent. */
static bool
starts_sooner(const Candidate *candidate, double restricted_time)
{
	const BloomPlan *plan = &candidate->plan;
	List *scans = candidate->survey[candidate->probe].foreign;
	const BloomForeignPath *first = linitial(scans);
	double wanted = join_wanted_share(candidate->request);
	double fetch = first->fetch_size / Max(first->rows, 1) / list_length(scans);

	return !plan->relay && bloom_time_to_send_keys(plan->building_keys, first->lists_joinery) +
								   restricted_time * Min(wanted * BLOOM_FETCH_MARGIN, 1) <
							   time_to_fetch(scans) * Min(Max(wanted, fetch), 1);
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

	*build = bloom_survey(request->root, request->input[plan->build],
						  key_expr(candidate, plan->remote_keys[0], plan->build));
	plain = time_to_fetch(build->foreign);
	if (build->foreign == NIL || join_type_preserves(request->jointype, plan->build) ||
		request->root->rowMarks != NIL || request->root->parse->commandType != CMD_SELECT ||
		plan->looked_up)
		return plain;

	relayed = time_to_build_filters(&candidate->survey[candidate->probe]) +
			  time_to_restrict(candidate, plan->build, plan->probing_keys, plan->building_keys);
	plan->relay = request->forced ? !isinf(relayed) : relayed < plain;
	return plan->relay ? relayed : plain;
}

/* The server guesses 200 values for a column without statistics. That is too few for a join key. */
static int
probing_keys(const Candidate *candidate)
{
	const BloomPlan *plan = &candidate->plan;
	VariableStatData column;
	bool is_guess;
	double rows = 0;
	ListCell *cell;

	examine_variable(candidate->request->root,
					 (Node *) key_expr(candidate, plan->remote_keys[0], candidate->probe), 0,
					 &column);
	is_guess = !HeapTupleIsValid(column.statsTuple);
	ReleaseVariableStats(column);
	if (!is_guess)
		return bloom_distinct_keys(candidate, plan->remote_keys, plan->remote_key_count,
								   candidate->probe);
	foreach(cell, candidate->survey[candidate->probe].foreign)
		rows += ((BloomForeignPath *) lfirst(cell))->rows;
	return (int) Min(Max(rows, 1), INT_MAX);
}

/* Sets the plan's flags. Returns the time that we must beat, beside that of fetching everything. */
static double
foresee_stock(Candidate *candidate)
{
	const JoinRequest *request = candidate->request;
	BloomPlan *plan = &candidate->plan;
	const Path *build = request->input[plan->build];
	double lookups = bloom_stock_lookups(request, candidate->probe, plan->building_keys);
	bool same_lookups =
		keys_can_be_listed(candidate) && plan->remote_key_count == list_length(request->conditions);
	bool has_parameters = false;
	bool is_guessed = false;
	ListCell *cell;

	foreach(cell, candidate->survey[candidate->probe].foreign)
	{
		const BloomForeignPath *scan = lfirst(cell);

		same_lookups &= !scan->excluded;
		has_parameters |= scan->has_parameters;
		is_guessed |= scan->is_guessed;
		plan->fenced |= scan->is_fragile;
	}
	plan->cut_short = join_is_cut_short(request);
	if (plan->cut_short)
		plan->wanted_rows =
			(int) Min(ceil(join_wanted_share(request) * request->joinrel->rows), INT_MAX);
	if (lookups > 0 && !same_lookups)
		return bloom_time_of_requests(lookups);
	if (lookups > 0)
		plan->looked_up = true;
	else if (bloom_join_may_repeat(request->root))
	{
		plan->repeated = true;
		if (!has_parameters && bloom_stock_keeps_hashed(request, candidate->keys, candidate->probe))
			return 0;
	}

	/* A guess at the foreign table's size is no reason to spill. */
	if (is_guessed && build->rows * 2 * packed_row_bytes(build) > (double) get_hash_memory_limit())
		return 0;
	return INFINITY;
}

static void
choose_scheme(Candidate *candidate)
{
	BloomPlan *plan = &candidate->plan;
	List *probe_scans = candidate->survey[candidate->probe].foreign;
	double time_to_beat;
	double keys;
	double time;
	double probe_time;
	double share;
	ListCell *cell;

	plan->building_keys =
		bloom_distinct_keys(candidate, plan->remote_keys, plan->remote_key_count, plan->build);
	plan->probing_keys = probing_keys(candidate);
	time_to_beat = foresee_stock(candidate);

	time = plan_relay(candidate);
	keys = plan->building_keys;
	if (plan->relay)
	{
		candidate->build_share = bloom_match_share(plan->probing_keys, plan->building_keys);
		keys = Max(keys * candidate->build_share, 1);
		foreach(cell, candidate->survey[plan->build].foreign)
			plan->fenced |= ((BloomForeignPath *) lfirst(cell))->is_fragile;
	}

	/* After a relay all of the keys have partners, not half of them. */
	probe_time = time_to_restrict(candidate, candidate->probe, keys,
								  plan->probing_keys / (plan->relay ? 2.0 : 1.0));
	time += probe_time;
	share =
		time / (time_to_fetch(probe_scans) + time_to_fetch(candidate->survey[plan->build].foreign));

	plan->remote = (share < MAX_REMOTE_TIME_SHARE && probe_time < time_to_beat) || plan->forced;
	if (!plan->remote)
	{
		plan->relay = false;
		candidate->build_share = 1;
		return;
	}
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
		count_saving(candidate, candidate->survey[side].foreign, share);
	candidate->starts_sooner = starts_sooner(candidate, time);
}

static void
advise_on_servers(const Candidate *candidate)
{
	ListCell *cell;

	foreach(cell, candidate->survey[candidate->probe].foreign)
	{
		BloomForeignPath *scan = lfirst(cell);

		if (scan->excluded)
			join_decline(candidate->request,
						 "a foreign server is named in joinery.bloom_excluded_servers", NULL);
		else if (!scan->lists_joinery)
			join_decline(
				candidate->request,
				"a foreign server does not list joinery, so it can be sent keys but no filter",
				bloom_statement_to_list_joinery(scan->server));
	}
}

void
bloom_plan_remote(Candidate *candidate)
{
	choose_remote_keys(candidate);
	if (candidate->plan.remote_key_count == 0)
		return;
	choose_scheme(candidate);
	if (candidate->request->advising)
		advise_on_servers(candidate);
}

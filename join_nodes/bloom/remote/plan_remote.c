/*
 * plan_remote.c
 *	  Which keys travel to other servers, by which scheme, and what that saves.
 */
#include "postgres.h"

#include <float.h>
#include <math.h>

#include "foreign/foreign.h"
#include "nodes/nodeFuncs.h"
#include "utils/builtins.h"

#include "join_nodes/bloom/candidate.h"
#include "join_nodes/bloom/remote/link.h"
#include "join_nodes/planner/step_costs.h"

/* Restricting remote scans must promise to save at least a tenth of their time. */
#define MAX_REMOTE_TIME_SHARE 0.9

static Oid
class_of(Expr *expr)
{
	return bloom_key_class(expr_base_type(without_relabeling(expr)));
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

/* Rows come a whole fetch at a time, and one of survivors takes more of the table. */
static bool
starts_sooner(const Candidate *candidate, double restricted_time)
{
	List *scans = candidate->survey[candidate->probe].foreign;
	const BloomForeignPath *first = linitial(scans);
	double matching =
		bloom_match_share(candidate->plan.building_keys, candidate->plan.probing_keys);
	double wanted = join_wanted_share(candidate->request);
	double fetch = first->fetch_size / Max(first->rows, 1) / list_length(scans);
	double plain_share = Min(Max(wanted, fetch), 1);
	double restricted_share = Min(Max(wanted, fetch / Max(matching, DBL_EPSILON)), 1);

	return !candidate->plan.relay &&
		   restricted_time * restricted_share + bloom_time_of_requests(1 - restricted_share) <
			   time_to_fetch(scans) * plain_share;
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
						  key_expr(candidate, plan->remote_keys[0], plan->build));
	plain = time_to_fetch(build->foreign);
	if (build->foreign == NIL || join_type_preserves(request->jointype, plan->build) ||
		request->root->rowMarks != NIL || request->root->parse->commandType != CMD_SELECT)
		return plain;

	relayed = time_to_build_filters(&candidate->survey[candidate->probe]) +
			  time_to_restrict(build->foreign, plan->probing_keys, plan->building_keys, true);
	plan->relay = request->forced ? !isinf(relayed) : relayed < plain;
	return plan->relay ? relayed : plain;
}

static void
choose_scheme(Candidate *candidate)
{
	BloomPlan *plan = &candidate->plan;
	List *probe_scans = candidate->survey[candidate->probe].foreign;
	double keys;
	double time;
	double share;

	plan->building_keys =
		bloom_distinct_keys(candidate, plan->remote_keys, plan->remote_key_count, plan->build);
	plan->probing_keys =
		bloom_distinct_keys(candidate, plan->remote_keys, plan->remote_key_count, candidate->probe);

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
		count_saving(candidate, candidate->survey[side].foreign, share);
	candidate->starts_sooner = starts_sooner(candidate, time);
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

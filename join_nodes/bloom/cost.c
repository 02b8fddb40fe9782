/*
 * cost.c
 *	  The cost of a Bloom Join.
 */
#include "postgres.h"

#include <limits.h>

#include "miscadmin.h"
#include "utils/selfuncs.h"

#include "join_nodes/bloom/candidate.h"
#include "join_nodes/planner/step_costs.h"

/* Nanoseconds. */
#define START_NS 20000.0
#define BUILD_ROW_NS 15.0
#define TEST_ROW_NS 4.0
#define LOOK_UP_NS 8.0

/* The filter and the unused ends of blocks, beside the rows and their buckets. */
#define MEMORY_OVERHEAD 1.25

int
bloom_distinct_keys(const Candidate *candidate, const int *keys, int key_count, JoinSide side)
{
	List *exprs = NIL;
	double count;

	for (int i = 0; i < key_count; i++)
		exprs = lappend(exprs, key_expr(candidate, keys != NULL ? keys[i] : i, side));
	count = estimate_num_groups(candidate->request->root, exprs,
								candidate->request->rel[side]->rows, NULL, NULL);
	return (int) Min(count, INT_MAX);
}

/*
 * The most of the probe rows that can have a partner. The join's own estimate will not do: it is
 * far too low for a foreign key of several columns, where every row has one.
 */
double
bloom_matching_share(const Candidate *candidate)
{
	int count = list_length(candidate->keys);

	return Min((double) bloom_distinct_keys(candidate, NULL, count, candidate->plan.build) /
				   Max(bloom_distinct_keys(candidate, NULL, count, candidate->probe), 1),
			   1);
}

void
cost_bloom_join(const Candidate *candidate, JoinOffer *offer)
{
	const BloomPlan *plan = &candidate->plan;
	const Path *build = offer->input[plan->build];
	const Path *probe = offer->input[candidate->probe];
	double build_rows = build->rows * candidate->build_share;
	double build_bytes =
		build_rows * (packed_row_bytes(build) + sizeof(uint64) + HASH_SLOT_BYTES_PER_ROW);
	double resident = Min((double) get_hash_memory_limit() / MEMORY_OVERHEAD / build_bytes, 1);
	double survivors = probe->rows * candidate->probe_share;
	double hashing = join_keys_are_exact(candidate->keys, JOIN_KEYS_GROUPED)
						 ? 0
						 : HASH_KEY_NS * list_length(candidate->keys);
	Cost avoided = candidate->survey[candidate->probe].passed_cost * (1 - candidate->probe_share);

	/* Half of the memory keeps rows that are joined at once, unless the table is shared. */
	double spilled = resident == 1 ? 0 : plan->shares_table ? 1 : 1 - resident / 2;
	Cost build_spill = cost_of_spilling(build_rows * spilled, packed_row_bytes(build));

	offer->startup_cost = build->total_cost + cost_of_packing(build) * candidate->build_share +
						  cost_of_nanoseconds(START_NS + build_rows * (BUILD_ROW_NS + hashing)) +
						  build_spill;
	offer->total_cost =
		offer->startup_cost + Max(probe->total_cost - avoided, 0) +
		cost_of_nanoseconds((plan->remote ? survivors : probe->rows) * (TEST_ROW_NS + hashing) +
							survivors * LOOK_UP_NS) +
		cost_of_spilling(survivors * spilled, packed_row_bytes(probe));

	if (spilled == 1 || (plan->remote && !candidate->starts_sooner) ||
		(plan->build == OUTER_SIDE && candidate->request->jointype != JOIN_INNER))
		offer->startup_cost = offer->total_cost;
	else
		offer->startup_cost = Min(offer->startup_cost + probe->startup_cost, offer->total_cost);
}

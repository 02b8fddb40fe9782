/*
 * cost.c
 *	  The cost of a Set Overlap Join.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "optimizer/cost.h"

#include "join_nodes/planner/step_costs.h"
#include "join_nodes/set_overlap/cost.h"
#include "join_nodes/lookup/sets/inverted_block.h"

/* Measured times, in nanoseconds. */
#define SETUP_NS 15000.0
#define ROW_NS 30.0
#define KEY_SEARCH_STEP_NS 8.0
#define SORT_STEP_NS 4.0
#define CACHE_MISS_NS 20.0 /* for each element, in a directory larger than CACHE_BYTES */
#define INVERT_ELEMENT_NS 4.0
#define TALLY_ROW_NS 3.0
#define STRIPE_NS 4.0
#define STRIPE_BITMAP_NS 0.5
#define CACHE_BYTES (2.0 * 1024 * 1024)

/* What a block holds for each row, apart from the row itself. */
#define BLOCK_ROW_BYTES (sizeof(BlockRow) + 3 * sizeof(uint32))

/* A set that fills a block alone is cut into slices; a hundred are taken to be the most. */
#define MIN_BLOCK_ROWS 0.01

typedef struct FormCosts
{
	double lookup_ns;
	double entry_bytes; /* with the entry's share of the slots */
} FormCosts;

static const FormCosts form_costs[] = {
	[ELEMENT_INT32] = {.lookup_ns = 3, .entry_bytes = 22},
	[ELEMENT_INT64] = {.lookup_ns = 4, .entry_bytes = 30},
	[ELEMENT_BYTES] = {.lookup_ns = HASH_KEY_NS, .entry_bytes = 34},
	[ELEMENT_OTHER] = {.lookup_ns = 40, .entry_bytes = 46}};

/* Working out one element of a value that is no array. */
static const double source_ns[] = {
	[SOURCE_JSONB_KEYS] = 8, [SOURCE_JSONB_VALUES] = 80, [SOURCE_TRIGRAMS] = 100};

/* How many inner rows make a block? The more there are, the more of their elements repeat. */
static double
rows_in_block(const Path *inner, const SetStatistics *stats, double entry_bytes, double memory)
{
	/* The inner input's width includes the set, which the block does not keep. */
	double kept = Max(packed_row_bytes(inner) - stats->width, 2 * sizeof(JoinRow));
	double row_bytes = BLOCK_ROW_BYTES + kept + stats->size * sizeof(EntryId);
	double if_all_new = memory / (row_bytes + stats->size * entry_bytes);
	double if_all_seen =
		(memory - stats->domain * entry_bytes) / (row_bytes + stats->size * sizeof(uint32));

	return Min(Max(if_all_new, if_all_seen), inner->rows);
}

static void
add_expression_costs(const JoinRequest *request, JoinOffer *offer)
{
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
	{
		QualCost cost;

		cost_qual_eval(&cost, offer->exprs[side], request->root);
		offer->total_cost += cost.per_tuple * offer->input[side]->rows;
	}
}

void
cost_set_join(const JoinRequest *request, SetJoin *join)
{
	JoinOffer *offer = &join->offer;
	const Path *outer = offer->input[OUTER_SIDE];
	const Path *inner = offer->input[INNER_SIDE];
	const SetStatistics *outer_set = statistics_of(join, OUTER_SIDE);
	const SetStatistics *inner_set = statistics_of(join, INNER_SIDE);
	FormCosts form = form_costs[element_form(join->condition.operand[OUTER_SIDE].equality,
											 join->clause.collation)];

	double inner_rows = Max(inner->rows, 1);
	double block_rows = Max(rows_in_block(inner, inner_set, form.entry_bytes,
										  (double) set_condition_memory(&join->condition)),
							MIN_BLOCK_ROWS);
	double blocks = ceil(inner_rows / block_rows);
	double directory_bytes =
		Min(inner_set->domain, block_rows * inner_set->size) * form.entry_bytes;
	double lookup_ns = form.lookup_ns + (directory_bytes > CACHE_BYTES ? CACHE_MISS_NS : 0);
	double steps = log2(block_rows + 1);
	double outer_bytes = outer->rows * packed_row_bytes(outer);
	bool keyed = offer->keys != NIL;

	double outer_ns = lookup_ns + source_ns[join->condition.operand[OUTER_SIDE].source];
	double inner_ns = lookup_ns + source_ns[join->condition.operand[INNER_SIDE].source];
	double build_ns = inner_rows * (ROW_NS + inner_set->size * (inner_ns + INVERT_ELEMENT_NS) +
									(keyed ? steps * SORT_STEP_NS : 0));
	double probe_ns =
		ROW_NS + outer_set->size * outer_ns + (keyed ? steps * KEY_SEARCH_STEP_NS : 0);

	/* Among the rows of its key, a probe tallies or sweeps, whichever is quicker. */
	double candidates =
		inner_rows * join_equal_pairs(request, offer->keys) / join_matching_pairs(request, NIL);
	double pairs = Max(candidates * join->estimate.selectivity, 0);
	double count_ns =
		candidates * Min(join->estimate.overlap * TALLY_ROW_NS,
						 (STRIPE_NS + outer_set->size * STRIPE_BITMAP_NS) / STRIPE_ROWS);

	double run_ns = outer->rows * (blocks * probe_ns + count_ns * request->tried_share);

	offer->pairs = outer->rows * pairs * request->tried_share;
	offer->startup_cost =
		outer->startup_cost + inner->startup_cost + cost_of_nanoseconds(SETUP_NS) +
		(inner->total_cost - inner->startup_cost + cost_of_nanoseconds(build_ns)) / blocks;
	offer->total_cost =
		outer->total_cost + inner->total_cost + cost_of_nanoseconds(SETUP_NS + build_ns + run_ns);
	if (blocks > 1)
		offer->total_cost +=
			cost_of_temp_write(outer_bytes) + (blocks - 1) * cost_of_temp_read(outer_bytes);
	add_expression_costs(request, offer);
}

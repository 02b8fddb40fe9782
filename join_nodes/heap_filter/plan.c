/*
 * plan.c
 *	  Offers Heap-Filter Merge Join where a hash join would write its outer input to disk.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "optimizer/cost.h"
#include "utils/guc.h"

#include "join_nodes/heap_filter/cost.h"
#include "join_nodes/heap_filter/state.h"
#include "join_nodes/planner/corrections.h"

/* A hash table with its buckets takes less than so many times its tuples. */
#define MAX_TABLE_OVERHEAD 3

/*
 * A hash join's files are only estimated, so this share of temp_file_limit counts as reaching it.
 */
#define NEAR_THE_LIMIT 0.9

/* A quick test, which errs towards yes. */
static bool
may_spill(const JoinRequest *request)
{
	return MAX_TABLE_OVERHEAD * hashed_tuple_bytes(request->input[INNER_SIDE]) >
		   (double) get_hash_memory_limit();
}

/* A loop, or a merge of two ordered inputs, writes nothing. */
static bool
stock_best_spills(const JoinRequest *request)
{
	List *paths = request->joinrel->pathlist;
	const MergePath *merge = paths != NIL ? linitial(paths) : NULL;

	if (merge == NULL || IsA(merge, NestPath))
		return false;
	return !IsA(merge, MergePath) || merge->outersortkeys != NIL || merge->innersortkeys != NIL;
}

static void
offer_choice(const JoinRequest *request, const KeyChoice *choice, HashJoinEstimate hash_join)
{
	JoinOffer offer = {
		.input = {request->input[OUTER_SIDE], request->input[INNER_SIDE]},
		.keys = choice->keys,
		.key_use = choice->use,
		.may_peek = true,
	};
	double disk_bytes = cost_heap_filter_join(request, choice, &offer);
	double limit = temp_file_limit * 1024.0;

	offer.saves_temp_files = disk_bytes < hash_join.spill_bytes && stock_best_spills(request);

	if (!request->forced && loses_to_ordered_merge(request, &offer))
	{
		join_decline(request, "a merge join can read the outer input in order", NULL);
		return;
	}

	/* Is the hash join likely to exceed temp_file_limit, and this node much less so? */
	if (temp_file_limit >= 0 && hash_join.spill_bytes > limit * NEAR_THE_LIMIT &&
		disk_bytes < Max(limit, hash_join.spill_bytes / 2))
		undercut_failing_plan(&offer, hash_join.cost);
	if (!join_could_win(request, offer.startup_cost, offer.total_cost, NIL))
		return;

	offer.pairs = join_pairs_tried(request, join_equal_pairs(request, choice->keys));
	join_offer(request, &offer);
}

static KeyChoice
choose_keys(const JoinRequest *request, JoinKeyUse use)
{
	KeyChoice choice = {.keys = join_usable_keys(request, use), .use = use};

	if (choice.keys == NIL)
		return choice;
	choice.exact = join_keys_are_exact(choice.keys, use);
	if (use == JOIN_KEYS_ORDERED)
		for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
			choice.correlation[side] = key_correlation(request, choice.keys, side);
	return choice;
}

static void
consider(const JoinRequest *request)
{
	HashJoinEstimate hash_join;
	KeyChoice ordered;
	KeyChoice hashed;

	if (request->keys == NIL)
	{
		join_decline(request, "the join has no equality condition", NULL);
		return;
	}
	if (!request->forced &&
		hashed_tuple_bytes(request->input[OUTER_SIDE]) < (double) get_hash_memory_limit())
	{
		join_decline(request, "the outer input fits in memory", NULL);
		return;
	}
	if (!request->forced && !may_spill(request))
		hash_join = (HashJoinEstimate){0};
	else
		hash_join = estimate_hash_join(request);
	if (!request->forced && hash_join.spill_bytes == 0)
	{
		join_decline(request, "a hash join would not write to disk", NULL);
		return;
	}

	/*
	 * Any order that keeps equal keys together will do.  That of a hash needs no comparator,
	 * but the keys' own can make use of an input that is sorted already.
	 */
	ordered = choose_keys(request, JOIN_KEYS_ORDERED);
	hashed = choose_keys(request, JOIN_KEYS_GROUPED);
	if (ordered.keys != NIL &&
		(ordered.exact || list_length(ordered.keys) > list_length(hashed.keys) ||
		 ordered.correlation[OUTER_SIDE] > SORTED_CORRELATION))
		offer_choice(request, &ordered, hash_join);
	if (hashed.keys != NIL && (!ordered.exact || list_length(hashed.keys) > 1))
		offer_choice(request, &hashed, hash_join);
}

const JoinMethod heap_filter_join_method = {
	.name = "Heap-Filter Merge Join",
	.enabled = &enable_heap_filter_join,
	.stock_enabled = &enable_mergejoin,
	.consider = consider,
	.state_size = sizeof(HeapFilterState),
	.begin = heap_filter_begin,
	.next = heap_filter_next,
	.rescan = heap_filter_rescan,
	.end = heap_filter_end,
	.counters = heap_filter_counters,
	.explain = heap_filter_explain,
};

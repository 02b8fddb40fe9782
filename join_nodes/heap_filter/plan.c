/*
 * plan.c
 *	  Offers Heap-Filter Merge Join where a hash join would write its outer input to disk.
 */
#include "postgres.h"

#include <math.h>

#include "catalog/pg_statistic.h"
#include "miscadmin.h"
#include "optimizer/cost.h"
#include "optimizer/paths.h"
#include "utils/guc.h"
#include "utils/lsyscache.h"
#include "utils/selfuncs.h"

#include "join_nodes/planner/step_costs.h"
#include "join_nodes/heap_filter/state.h"
#include "join_nodes/planner/corrections.h"

/* Measured with bench/sweeps/heap-filter.sql. */
#define HEAP_NS_PER_ROW 25.0
#define HEAP_NS_PER_BYTE 0.05
#define REREAD_NS_PER_BYTE 0.11
#define REREAD_NS_PER_CALL 1500.0
#define HASH_NS 15.0
#define COMPARE_NS 15.0
#define OPAQUE_COMPARE_NS 60.0

/* An input whose correlation is above this is taken to be nearly sorted. */
#define SORTED_CORRELATION 0.99

/* A hash join's files are only estimated, so this share of temp_file_limit counts as reaching it.
 */
#define NEAR_THE_LIMIT 0.9

/* One way to run the join. */
typedef struct Candidate
{
	List *keys;
	JoinKeyUse use;
	bool exact;
	double correlation[2]; /* of each side's codes with the order in which its rows arrive */
} Candidate;

/* What a hash join of the same inputs would cost at least, and write in each process. */
typedef struct HashJoinEstimate
{
	Cost cost;
	double spill_bytes;
} HashJoinEstimate;

typedef struct SortEstimate
{
	Cost cost;
	double size; /* of the blocks */
	double disk_bytes;
	double reads_per_block;
} SortEstimate;

static double
tuple_bytes(const Path *path)
{
	return path->rows * (double) (MAXALIGN(path->pathtarget->width) + SizeofMinimalTupleHeader + 4);
}

/* A quick test: a hash table with its buckets takes less than three times its tuples. */
static bool
may_spill(const JoinRequest *request)
{
	return 3 * tuple_bytes(request->input[INNER_SIDE]) > (double) get_hash_memory_limit();
}

static HashJoinEstimate
estimate_hash_join(const JoinRequest *request)
{
	Path *outer = request->input[OUTER_SIDE];
	Path *inner = request->input[INNER_SIDE];
	List *partial_inners = request->rel[INNER_SIDE]->partial_pathlist;
	bool shared = request->partial && enable_parallel_hash && partial_inners != NIL;
	JoinCostWorkspace workspace;

	if (shared)
		inner = linitial(partial_inners);

	/* Only the number of clauses counts. */
	initial_cost_hashjoin(request->root, &workspace, request->jointype, request->keys, outer, inner,
						  request->extra, shared);
	return (HashJoinEstimate){
		.cost = workspace.total_cost,
		.spill_bytes = (tuple_bytes(outer) + tuple_bytes(inner)) * (1 - 1.0 / workspace.numbatches),
	};
}

/* Fetches one kind of statistic about one side of a key; the caller frees the slot. */
static bool
key_statistic(const JoinRequest *request, const JoinKeyClause *key, JoinSide side, int kind,
			  int flags, AttStatsSlot *slot)
{
	VariableStatData column;
	bool found;

	examine_variable(request->root, (Node *) key->expr[side], 0, &column);
	found = HeapTupleIsValid(column.statsTuple) &&
			(column.acl_ok || flags == ATTSTATSSLOT_NUMBERS) &&
			get_attstatsslot(slot, column.statsTuple, kind, InvalidOid, flags);
	ReleaseVariableStats(column);
	if (found && OidIsValid(slot->stacoll) && slot->stacoll != key->collation)
	{
		free_attstatsslot(slot);
		return false;
	}
	return found;
}

/* 1 if a side arrives in the order of the leading key, 0 if at random, -1 if in reverse. */
static double
key_correlation(const JoinRequest *request, List *keys, JoinSide side)
{
	const Path *input = request->input[side];
	double correlation = 0;
	AttStatsSlot slot;

	if (input->pathkeys != NIL)
	{
		List *wanted = join_key_pathkeys(request, list_make1(linitial(keys)), side);

		return wanted != NIL && pathkeys_contained_in(wanted, input->pathkeys) ? 1 : 0;
	}
	if ((input->pathtype == T_SeqScan || input->pathtype == T_BitmapHeapScan) &&
		key_statistic(request, linitial(keys), side, STATISTIC_KIND_CORRELATION,
					  ATTSTATSSLOT_NUMBERS, &slot))
	{
		correlation = slot.numbers[0];
		free_attstatsslot(&slot);
	}
	return correlation;
}

static Oid
key_type(const JoinKeyClause *key, JoinSide side)
{
	Oid left;
	Oid right;

	op_input_types(key->opno, &left, &right);
	return key->outer_is_left == (side == OUTER_SIDE) ? left : right;
}

/* How many different codes the inner rows have, where only the leading key goes into them. */
static double
distinct_codes(const JoinRequest *request, const JoinKeyClause *key, const KeyCodec *codec)
{
	double values = estimate_num_groups(request->root, list_make1(key->expr[INNER_SIDE]),
										request->input[INNER_SIDE]->rows, NULL, NULL);
	AttStatsSlot bounds;
	int codes = 1;

	if (key_kind_is_exact(codec->kind))
		return values;
	if (!key_statistic(request, key, INNER_SIDE, STATISTIC_KIND_HISTOGRAM, ATTSTATSSLOT_VALUES,
					   &bounds))
		return 1;

	/* Strings with a long common prefix show as histogram bounds that share a code. */
	for (int i = 1; i < bounds.nvalues; i++)
		codes += key_encode(codec, bounds.values[i]) != key_encode(codec, bounds.values[i - 1]);
	if (codes < bounds.nvalues)
		values = codes;
	free_attstatsslot(&bounds);
	return values;
}

/* The time to encode one row's keys, and to place it among inner rows of the same code. */
static double
key_nanoseconds(const JoinRequest *request, const Candidate *candidate)
{
	const JoinKeyClause *key = linitial(candidate->keys);
	KeyCodec codec;
	double ties;

	if (candidate->exact)
		return 0;
	if (candidate->use == JOIN_KEYS_GROUPED)
		return HASH_NS * list_length(candidate->keys);

	key_codec_init(&codec, key->opfamily, key_type(key, INNER_SIDE), key_type(key, OUTER_SIDE),
				   key->collation);
	ties = Max(1, request->input[INNER_SIDE]->rows / distinct_codes(request, key, &codec));
	return (1 + log2(ties)) * (codec.kind == KEY_OPAQUE ? OPAQUE_COMPARE_NS : COMPARE_NS);
}

/*
 * The paper's outer / (2 memory).  Reversed input makes runs half as long.  Rows that stray from
 * their place by d of the key range, at random, leave a correlation of about 1 - 2 d^2, and a run
 * then reads only that part of the inner input.
 */
static double
expected_passes(double outer_bytes, double heap_bytes, double correlation)
{
	double runs = outer_bytes / (heap_bytes * (correlation < -0.5 ? 1 : 2));

	if (correlation > SORTED_CORRELATION)
		runs *= 2 * sqrt(1 - Min(correlation, 1));
	return 1 + runs;
}

/* The inner input is read again and again, so it stays in the system's cache if it fits. */
static Cost
cost_of_one_pass(double bytes, const SortEstimate *sort, Size memory)
{
	double cached = Min(bytes, (double) effective_cache_size * BLCKSZ / 2);
	double blocks = bytes / (0.75 * (double) sorted_inner_block_bytes(memory));

	return cost_of_nanoseconds(cached * REREAD_NS_PER_BYTE +
							   blocks * sort->reads_per_block * REREAD_NS_PER_CALL) +
		   cost_of_temp_bytes(bytes - cached);
}

static SortEstimate
estimate_sort(const Path *inner, bool presorted, Size memory)
{
	double row_bytes = packed_row_bytes(inner);
	double runs = floor(inner->rows * (row_bytes + 2 * sizeof(SortItem)) / (0.9 * (double) memory));
	SortEstimate sort = {.size = inner->rows * (row_bytes + INNER_BLOCK_BYTES_PER_ROW),
						 .reads_per_block = 1};
	double copies = sort.size > (double) memory / 2 ? 1 : 0;

	if (!presorted && runs > 0)
	{
		if (inner_writer_should_gather(memory, runs, row_bytes))
		{
			sort.size += inner->rows * SPILL_KEY_BYTES;
			sort.reads_per_block += runs;
		}
		else
			copies += Max(1, ceil(log(runs) / log(run_merger_fan_in(memory / 2, 0))));
	}
	sort.disk_bytes = Min(copies, 2) * sort.size;
	sort.cost = cost_of_packing(inner) + (presorted ? 0 : cost_of_sorting(inner->rows, true)) +
				cost_of_temp_bytes(copies * sort.size);
	return sort;
}

/* Sets the offer's costs, and returns the most bytes that it would have on disk. */
static double
estimate_costs(const JoinRequest *request, const Candidate *candidate, JoinOffer *offer)
{
	const Path *outer = offer->input[OUTER_SIDE];
	const Path *inner = offer->input[INNER_SIDE];
	Size memory = get_hash_memory_limit();
	SortEstimate sort = estimate_sort(inner, candidate->correlation[INNER_SIDE] >= 1, memory);
	double key_ns = key_nanoseconds(request, candidate);
	double outer_bytes = outer->rows * (packed_row_bytes(outer) + (double) queue_entry_size(0));
	double resident = sorted_inner_resident_share(sort.size, memory);
	double heap_bytes = ((double) (memory - sorted_inner_block_bytes(memory)) - resident) * 0.85;
	double passes = expected_passes(outer_bytes * (1 - resident / sort.size), heap_bytes,
									candidate->correlation[OUTER_SIDE]);
	Cost run_cost;

	if (join_type_preserves(request->jointype, INNER_SIDE))
		passes = passes * 1.5 + 1; /* to save the marks, and to find the rows without one */
	run_cost = outer->total_cost - outer->startup_cost +
			   cost_of_nanoseconds(outer->rows * (HEAP_NS_PER_ROW + key_ns) +
								   outer_bytes * HEAP_NS_PER_BYTE) +
			   passes * cost_of_one_pass(sort.size - resident, &sort, memory);

	offer->startup_cost = outer->startup_cost + inner->total_cost + sort.cost +
						  cost_of_nanoseconds(inner->rows * key_ns);
	offer->total_cost = offer->startup_cost + run_cost;

	/* No row comes out before the heap has filled. */
	offer->startup_cost += run_cost * Min(1, heap_bytes / outer_bytes);
	return sort.disk_bytes;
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
offer_candidate(const JoinRequest *request, const Candidate *candidate, HashJoinEstimate hash_join)
{
	JoinOffer offer = {
		.input = {request->input[OUTER_SIDE], request->input[INNER_SIDE]},
		.keys = candidate->keys,
		.key_use = candidate->use,
		.may_peek = true,
	};
	double disk_bytes = estimate_costs(request, candidate, &offer);
	double limit = temp_file_limit * 1024.0;

	offer.saves_temp_files = disk_bytes < hash_join.spill_bytes && stock_best_spills(request);

	/* Is the hash join likely to exceed temp_file_limit, and this node much less so? */
	if (temp_file_limit >= 0 && hash_join.spill_bytes > limit * NEAR_THE_LIMIT &&
		disk_bytes < Max(limit, hash_join.spill_bytes / 2))
		undercut_failing_plan(&offer, hash_join.cost);
	if (!join_could_win(request, offer.startup_cost, offer.total_cost, NIL))
		return;

	offer.pairs = join_equal_pairs(request, candidate->keys) * request->tried_share *
				  offer.input[OUTER_SIDE]->rows / Max(request->rel[OUTER_SIDE]->rows, 1);
	join_offer(request, &offer);
}

static Candidate
make_candidate(const JoinRequest *request, JoinKeyUse use)
{
	Candidate candidate = {.keys = join_usable_keys(request, use), .use = use};

	if (candidate.keys == NIL)
		return candidate;
	candidate.exact = join_keys_are_exact(candidate.keys, use);
	if (use == JOIN_KEYS_ORDERED)
		for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
			candidate.correlation[side] = key_correlation(request, candidate.keys, side);
	return candidate;
}

static void
consider(const JoinRequest *request)
{
	HashJoinEstimate hash_join;
	Candidate ordered;
	Candidate hashed;

	if (request->keys == NIL)
	{
		join_decline(request, "the join has no equality condition", NULL);
		return;
	}
	if (!request->forced &&
		tuple_bytes(request->input[OUTER_SIDE]) < (double) get_hash_memory_limit())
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
	 * Any order that keeps equal keys together will do.  That of a hash code needs no comparator,
	 * but the keys' own can make use of an input that is sorted already.
	 */
	ordered = make_candidate(request, JOIN_KEYS_ORDERED);
	hashed = make_candidate(request, JOIN_KEYS_GROUPED);
	if (ordered.keys != NIL &&
		(ordered.exact || list_length(ordered.keys) > list_length(hashed.keys) ||
		 ordered.correlation[OUTER_SIDE] > SORTED_CORRELATION))
		offer_candidate(request, &ordered, hash_join);
	if (hashed.keys != NIL && (!ordered.exact || list_length(hashed.keys) > 1))
		offer_candidate(request, &hashed, hash_join);
}

const JoinMethod heap_filter_join_method = {
	.name = "Heap-Filter Merge Join",
	.enabled = &enable_heap_filter_join,
	.consider = consider,
	.state_size = sizeof(HeapFilterState),
	.begin = heap_filter_begin,
	.next = heap_filter_next,
	.rescan = heap_filter_rescan,
	.end = heap_filter_end,
	.counters = heap_filter_counters,
	.explain = heap_filter_explain,
};

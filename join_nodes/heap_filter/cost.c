/*
 * cost.c
 *	  The cost of a Heap-Filter Merge Join, and of the hash join that it would replace.
 */
#include "postgres.h"

#include <math.h>

#include "catalog/pg_statistic.h"
#include "miscadmin.h"
#include "optimizer/cost.h"
#include "optimizer/paths.h"
#include "utils/lsyscache.h"
#include "utils/selfuncs.h"

#include "join_nodes/heap_filter/cost.h"
#include "join_nodes/heap_filter/state.h"
#include "join_nodes/planner/step_costs.h"

/* Measured with bench/sweeps/heap-filter.sql. */
#define QUEUE_ROW_NS 25.0
#define QUEUE_BYTE_NS 0.05
#define READ_CALL_NS 1500.0
#define OPAQUE_COMPARE_NS 60.0 /* a comparison that no code has spared, as under a collation */

/* How full the blocks of inner rows get, the sort's memory, and the queue's. */
#define BLOCK_FILL 0.75
#define SORT_FILL 0.9
#define QUEUE_FILL 0.85

/* A pass of a right or full join also saves the marks of the inner rows that matched. */
#define MARKING_PASS 1.5

/* An input whose correlation is below this is taken to be reversed. */
#define REVERSED_CORRELATION (-0.5)

typedef struct SortEstimate
{
	Cost cost;
	double size; /* of the blocks */
	double disk_bytes;
	double reads_per_block;
} SortEstimate;

/* Each has its hash beside it. */
double
hashed_tuple_bytes(const Path *path)
{
	return path->rows *
		   (double) (MAXALIGN(path->pathtarget->width) + SizeofMinimalTupleHeader + sizeof(uint32));
}

HashJoinEstimate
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
		.spill_bytes = (hashed_tuple_bytes(outer) + hashed_tuple_bytes(inner)) *
					   (1 - 1.0 / workspace.numbatches),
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

double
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

/* How many different row keys the inner rows have, where only the leading key goes into them. */
static double
distinct_row_keys(const JoinRequest *request, const JoinKeyClause *key, const KeyCodec *codec)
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

/* The time to encode one row's keys, and to place it among inner rows of the same row key. */
static double
key_nanoseconds(const JoinRequest *request, const KeyChoice *choice)
{
	const JoinKeyClause *key = linitial(choice->keys);
	KeyCodec codec;
	double ties;

	if (choice->exact)
		return 0;
	if (choice->use == JOIN_KEYS_GROUPED)
		return HASH_KEY_NS * list_length(choice->keys);

	key_codec_init(&codec, key->opfamily, key_type(key, INNER_SIDE), key_type(key, OUTER_SIDE),
				   key->collation);
	ties = Max(1, request->input[INNER_SIDE]->rows / distinct_row_keys(request, key, &codec));
	return (1 + log2(ties)) * (codec.kind == KEY_OPAQUE ? OPAQUE_COMPARE_NS : COMPARE_NS);
}

/*
 * The paper's outer / (2 memory).  Reversed input makes runs half as long.  Rows that stray from
 * their place by d of the key range, at random, leave a correlation of about 1 - 2 d^2, and a run
 * then reads only that part of the inner input.
 */
static double
expected_passes(double outer_bytes, double queue_bytes, double correlation)
{
	double runs = outer_bytes / (queue_bytes * (correlation < REVERSED_CORRELATION ? 1 : 2));

	if (correlation > SORTED_CORRELATION)
		runs *= 2 * sqrt(1 - Min(correlation, 1));
	return 1 + runs;
}

static Cost
cost_of_one_pass(double bytes, const SortEstimate *sort, Size memory)
{
	double blocks = bytes / (BLOCK_FILL * (double) sorted_inner_block_bytes(memory));

	return cost_of_temp_read(bytes) +
		   cost_of_nanoseconds(blocks * sort->reads_per_block * READ_CALL_NS);
}

static SortEstimate
estimate_sort(const Path *inner, bool presorted, Size memory)
{
	double row_bytes = packed_row_bytes(inner);
	double runs =
		floor(inner->rows * (row_bytes + 2 * sizeof(SortItem)) / (SORT_FILL * (double) memory));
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
				cost_of_temp_write(copies * sort.size);
	return sort;
}

double
cost_heap_filter_join(const JoinRequest *request, const KeyChoice *choice, JoinOffer *offer)
{
	const Path *outer = offer->input[OUTER_SIDE];
	const Path *inner = offer->input[INNER_SIDE];
	Size memory = get_hash_memory_limit();
	SortEstimate sort = estimate_sort(inner, choice->correlation[INNER_SIDE] >= 1, memory);
	double key_ns = key_nanoseconds(request, choice);
	double outer_bytes = outer->rows * (packed_row_bytes(outer) + (double) queue_entry_size(0));
	double resident = sorted_inner_resident_share(sort.size, memory);
	double queue_bytes =
		((double) (memory - sorted_inner_block_bytes(memory)) - resident) * QUEUE_FILL;
	double passes = expected_passes(outer_bytes * (1 - resident / sort.size), queue_bytes,
									choice->correlation[OUTER_SIDE]);
	Cost run_cost;

	if (join_type_preserves(request->jointype, INNER_SIDE))
		passes = passes * MARKING_PASS + 1; /* the last finds the rows without a mark */
	run_cost =
		outer->total_cost - outer->startup_cost +
		cost_of_nanoseconds(outer->rows * (QUEUE_ROW_NS + key_ns) + outer_bytes * QUEUE_BYTE_NS) +
		passes * cost_of_one_pass(sort.size - resident, &sort, memory);

	offer->startup_cost = outer->startup_cost + inner->total_cost + sort.cost +
						  cost_of_nanoseconds(inner->rows * key_ns);
	offer->total_cost = offer->startup_cost + run_cost;

	/* No row comes out before the heap has filled. */
	offer->startup_cost += run_cost * Min(1, queue_bytes / outer_bytes);
	return sort.disk_bytes;
}

/*
 * exec.c
 *	  Heap-Filter Merge Join: joins a huge outer input without writing it to disk.
 *
 * After Goetz Graefe, "Heap-Filter Merge Join: A New Algorithm for Joining Medium-Size Inputs".
 * The inner input is sorted once.  The outer one passes through a replacement-selection heap, and
 * each run is merged with a pass over the inner input as it leaves the heap.
 *
 * Say that the inner keys are 1 to 9, in segments A = 1..3, B = 4..6 and C = 7..9, that the heap
 * holds four rows, and that the outer keys are 5 1 8 2 7 3 9 4 6.
 *
 *		read		heap: A		B		C			then join
 *		5 1 8 2			  1 2	5		8			A with 1 2			first run
 *		7 3				  3		5		8 7			B with 5
 *		9				  3				8 7 9		C with 8 7 9
 *		4 6				  3		4 6					A with 3			second run
 *								4 6					B with 4 6
 *
 * Key 3 came after A had been joined, so it waited for the second run.  That run does not read C,
 * for which nothing waits.  Rows for a segment that is resident in memory need not wait for a
 * run, and leave as soon as they make a batch.
 *
 * The code calls the paper's heap a queue, since to PostgreSQL a heap is a table.  The phases:
 *
 *	START				looks whether there is an outer row at all
 *	SORT_INNER			reads and sorts the inner input, unless a rescan has kept it
 *	FILL_QUEUE			reads outer rows until a bucket has to leave; the next two lead back here
 *	JOIN_BUCKET			joins that bucket with each block of its segment
 *	UNMATCHED_OUTER		reports the bucket's rows that found no partner, if the join wants them
 *	UNMATCHED_INNER		once the queue has run dry, does the same for the inner input
 */
#include "postgres.h"

#include "miscadmin.h"
#include "utils/memutils.h"

#include "join_nodes/heap_filter/state.h"

enum
{
	RUNS,
	QUEUE_ROWS,
	BUILDS,
	SORTS,
	INNER_BYTES,
	RESIDENT_BYTES,
	BYTES_READ,
	PEAK_MEMORY,
	PEAK_DISK
};

const JoinCounter heap_filter_counters[] = {
	[RUNS] = {"Runs", COUNTER_SUM},
	[QUEUE_ROWS] = {"Queue Rows", COUNTER_HIDDEN},
	[BUILDS] = {"Builds", COUNTER_HIDDEN},
	[SORTS] = {"Sorts", COUNTER_HIDDEN},
	[INNER_BYTES] = {"Inner Size", COUNTER_PEAK_BYTES},
	[RESIDENT_BYTES] = {"Inner Resident", COUNTER_PEAK_BYTES},
	[BYTES_READ] = {"Bytes Read", COUNTER_HIDDEN},
	[PEAK_MEMORY] = {"Peak Memory", COUNTER_PEAK_BYTES},
	[PEAK_DISK] = {"Peak Disk", COUNTER_PEAK_BYTES, .shows_spill = true},
	{NULL},
};

void
heap_filter_begin(JoineryState *join)
{
	HeapFilterState *state = (HeapFilterState *) join;

	/* Its blocks stay small, so that large allocations are freed at once and peaks are true. */
	state->context =
		AllocSetContextCreate(CurrentMemoryContext, "Heap-Filter Merge Join", 2048, 2048, 2048);
}

/* As a hash join does, looks at the outer input first if that may save sorting the inner one. */
static void
start(HeapFilterState *state)
{
	JoineryState *join = &state->join;
	const JoinInput *inner = &join->side[INNER_SIDE];
	MemoryContext caller;

	if (state->inner_is_ready)
	{
		state->phase = PHASE_FILL_QUEUE;
		return;
	}
	if (!inner->preserved && join->side[OUTER_SIDE].plan->startup_cost < inner->plan->total_cost)
	{
		state->outer_row_is_waiting = join_read(join, OUTER_SIDE);
		if (!state->outer_row_is_waiting)
		{
			state->phase = PHASE_END;
			return;
		}
	}

	caller = MemoryContextSwitchTo(state->context);
	inner_sort_init(&state->sort, join, &state->inner, get_hash_memory_limit());
	MemoryContextSwitchTo(caller);
	state->phase = PHASE_SORT_INNER;
}

static void
finish_inner(HeapFilterState *state)
{
	JoineryState *join = &state->join;
	SortedInner *inner = &state->inner;
	MemoryContext caller = MemoryContextSwitchTo(state->context);
	Size held;

	inner_sort_finish(&state->sort);
	state->inner_is_ready = true;
	state->phase = PHASE_FILL_QUEUE;

	sorted_inner_load_resident(inner);
	held = MemoryContextMemAllocated(state->context, true);
	if (join->side[INNER_SIDE].preserved && inner->resident_bytes < inner->size)
		held += (Size) BLCKSZ + 1024; /* for the file of match bits */
	held = Min(held + 2048, inner->memory - inner->memory / 16);
	outer_queue_init(&state->queue, inner->segment_count, inner->memory - held);
	MemoryContextSwitchTo(caller);

	join->counters[BUILDS]++;
	join->counters[SORTS] += state->sort.had_to_sort;
	if (inner->file.is_open)
		join->counters[BYTES_READ] += (int64) inner->resident_bytes;
	join_note_peak(join, INNER_BYTES, (int64) inner->size);
	join_note_peak(join, RESIDENT_BYTES, (int64) inner->resident_bytes);
	join_note_peak(join, PEAK_MEMORY, (int64) state->sort.peak_memory);
	join_note_peak(join, PEAK_DISK, (int64) state->sort.peak_disk);
}

/* Returns true to report a row whose key is NULL. */
static bool
sort_inner(HeapFilterState *state)
{
	JoineryState *join = &state->join;
	uint64 key;

	while (join_read(join, INNER_SIDE))
	{
		if (join_keys_encode(&join->keys, INNER_SIDE, &key))
		{
			MemoryContext caller = MemoryContextSwitchTo(state->context);

			inner_sort_add(&state->sort, key);
			MemoryContextSwitchTo(caller);
		}
		else if (join->side[INNER_SIDE].preserved)
			return true;
	}
	finish_inner(state);
	return false;
}

static void
read_block(HeapFilterState *state, uint64 end)
{
	CHECK_FOR_INTERRUPTS();
	state->block = sorted_inner_read(&state->inner, &state->next_block, end);
	if (state->block == state->inner.buffer)
		state->join.counters[BYTES_READ] += (int64) inner_block_size(state->block);
}

static void
start_bucket(HeapFilterState *state, int segment, bool is_top)
{
	Assert(segment < state->inner.segment_count && state->queue.buckets[segment].newest != NULL);
	state->segment = segment;
	state->segment_is_top = is_top;
	state->next_block = state->inner.starts[segment];
	read_block(state, state->inner.starts[segment + 1]);
	state->cursor = queue_cursor_open(&state->queue.buckets[segment]);
	state->phase = PHASE_JOIN_BUCKET;
	join_note_peak(&state->join, PEAK_MEMORY,
				   (int64) MemoryContextMemAllocated(state->context, true));
}

/* Puts the outer row just read in the queue, and returns its segment. */
static inline int
insert_outer_row(HeapFilterState *state, uint64 key, Size size)
{
	OuterQueue *queue = &state->queue;
	int segment = find_segment(&state->inner, key);

	if (likely(!state->inner.compare_ties || state->inner.fences[segment] != key))
	{
		join_pack(&state->join, OUTER_SIDE,
				  outer_queue_insert(queue, &queue->buckets[segment], key, size));
		return segment;
	}

	/* The comparator takes packed rows. */
	if (size > state->spare_row_capacity)
	{
		if (state->spare_row != NULL)
			pfree(state->spare_row);
		state->spare_row = MemoryContextAllocHuge(state->context, size);
		state->spare_row_capacity = size;
	}
	join_pack(&state->join, OUTER_SIDE, state->spare_row);
	segment = find_segment_by_row(&state->inner, key, state->spare_row);
	memcpy(outer_queue_insert(queue, &queue->buckets[segment], key, size), state->spare_row, size);
	return segment;
}

static inline bool
read_outer_row(HeapFilterState *state)
{
	if (unlikely(state->outer_row_is_waiting))
		state->outer_row_is_waiting = false;
	else if (state->outer_is_exhausted || !join_read(&state->join, OUTER_SIDE))
		state->outer_is_exhausted = true;
	return !state->outer_is_exhausted;
}

/* Reads outer rows until a bucket has to leave.  Returns true to report a row that cannot match. */
static bool
fill_queue(HeapFilterState *state)
{
	JoineryState *join = &state->join;
	const SortedInner *inner = &state->inner;
	OuterQueue *queue = &state->queue;
	bool preserved = join->side[OUTER_SIDE].preserved;

	while (!outer_queue_is_full(queue) && (inner->rows > 0 || preserved) && read_outer_row(state))
	{
		uint64 key;
		Size size;
		int segment;

		if (!join_keys_encode(&join->keys, OUTER_SIDE, &key) || inner->rows == 0 ||
			key < inner->fences[0] || key > inner->last_key)
		{
			if (preserved)
				return true;
			continue;
		}
		size = join_row_size(join, OUTER_SIDE);
		segment = insert_outer_row(state, key, size);
		join->counters[QUEUE_ROWS]++;
		if (inner->resident_bytes > 0 && !queue_bucket_has_room(&queue->buckets[segment], size) &&
			sorted_inner_is_resident(inner, segment))
		{
			start_bucket(state, segment, false);
			return false;
		}
	}

	if (queue->filled_buckets > 0)
	{
		bool starts_run;

		start_bucket(state, outer_queue_top(queue, &starts_run), true);
		join->counters[RUNS] += starts_run;
	}
	else
	{
		state->block = NULL;
		state->next_block = 0;
		state->phase = join->side[INNER_SIDE].preserved ? PHASE_UNMATCHED_INNER : PHASE_END;
	}
	return false;
}

/* Loads the next pair of the current batch, if there is one. */
static pg_attribute_always_inline bool
next_pair(HeapFilterState *state)
{
	JoineryState *join = &state->join;
	QueueEntry *entry = state->entry;

	if (entry == NULL || (join->first_match_only && entry->row.matched) ||
		!is_partner(&state->inner, state->block, ++state->position, entry))
	{
		do
		{
			if (state->next_in_batch == state->batch.count)
			{
				state->entry = NULL;
				return false;
			}
			entry = state->batch.entries[state->next_in_batch];
			state->position = state->batch.positions[state->next_in_batch++];
		} while (join->first_match_only && entry->row.matched);
		state->entry = entry;
		join_load(join, OUTER_SIDE, &entry->row);
	}
	join_load(join, INNER_SIDE, inner_block_row(state->block, state->position));
	return true;
}

static void
finish_bucket(HeapFilterState *state)
{
	outer_queue_remove(&state->queue, state->segment, state->segment_is_top);
	state->phase = PHASE_FILL_QUEUE;
}

/*
 * Finds the bucket's next batch of pairs.  The bucket meets each block of its segment in turn, so
 * a group of equal inner keys is never held whole, nor read twice.
 */
static void
join_bucket(HeapFilterState *state)
{
	JoineryState *join = &state->join;
	SortedInner *inner = &state->inner;
	uint64 end = inner->starts[state->segment + 1];

	CHECK_FOR_INTERRUPTS();
	state->next_in_batch = 0;
	if (probe_block(inner, state->block, &state->cursor, &state->batch))
		return;

	if (join->side[INNER_SIDE].preserved)
	{
		sorted_inner_save_matches(inner, state->block);
		join_note_peak(join, PEAK_DISK, (int64) inner->disk_bytes);
	}
	state->cursor = queue_cursor_open(&state->queue.buckets[state->segment]);
	if (state->next_block < end)
		read_block(state, end);
	else if (join->side[OUTER_SIDE].preserved)
		state->phase = PHASE_UNMATCHED_OUTER;
	else
		finish_bucket(state);
}

static bool
next_unmatched_outer(HeapFilterState *state)
{
	QueueEntry *entry;

	while ((entry = queue_cursor_next(&state->cursor)) != NULL)
		if (!entry->row.matched)
		{
			join_load(&state->join, OUTER_SIDE, &entry->row);
			return true;
		}
	finish_bucket(state);
	return false;
}

/* The last pass of a right or full join. */
static bool
next_unmatched_inner(HeapFilterState *state)
{
	for (;;)
	{
		while (state->block != NULL && state->position < state->block->count)
		{
			JoinRow *row = inner_block_row(state->block, state->position++);

			if (!row->matched)
			{
				join_load(&state->join, INNER_SIDE, row);
				return true;
			}
		}
		if (state->next_block == sorted_inner_end(&state->inner))
			break;
		read_block(state, sorted_inner_end(&state->inner));
		sorted_inner_restore_matches(&state->inner, state->block);
		state->position = 0;
	}
	state->phase = PHASE_END;
	return false;
}

static pg_noinline JoinEvent
advance(HeapFilterState *state)
{
	for (;;)
	{
		switch (state->phase)
		{
			case PHASE_START:
				start(state);
				break;
			case PHASE_SORT_INNER:
				if (sort_inner(state))
					return JOIN_EVENT_INNER_DONE;
				break;
			case PHASE_FILL_QUEUE:
				if (fill_queue(state))
					return JOIN_EVENT_OUTER_DONE;
				break;
			case PHASE_JOIN_BUCKET:
				join_bucket(state);
				if (next_pair(state))
					return JOIN_EVENT_PAIR;
				break;
			case PHASE_UNMATCHED_OUTER:
				if (next_unmatched_outer(state))
					return JOIN_EVENT_OUTER_DONE;
				break;
			case PHASE_UNMATCHED_INNER:
				if (next_unmatched_inner(state))
					return JOIN_EVENT_INNER_DONE;
				break;
			case PHASE_END:
				return JOIN_EVENT_END;
		}
	}
}

JoinEvent
heap_filter_next(JoineryState *join)
{
	HeapFilterState *state = (HeapFilterState *) join;

	return next_pair(state) ? JOIN_EVENT_PAIR : advance(state);
}

void
heap_filter_end(JoineryState *join)
{
	HeapFilterState *state = (HeapFilterState *) join;

	if (state->phase == PHASE_SORT_INNER)
		inner_sort_abandon(&state->sort);
	if (state->phase == PHASE_SORT_INNER || state->inner_is_ready)
		sorted_inner_close(&state->inner);
	MemoryContextReset(state->context);
	state->inner_is_ready = false;
	state->spare_row = NULL;
	state->spare_row_capacity = 0;
	state->phase = PHASE_END;
}

bool
heap_filter_rescan(JoineryState *join, bool inner_unchanged)
{
	HeapFilterState *state = (HeapFilterState *) join;

	/* A right or full join has dropped the inner rows with NULL keys, and marked the others. */
	if (state->inner_is_ready && inner_unchanged && !join->side[INNER_SIDE].preserved)
		outer_queue_reset(&state->queue);
	else
		heap_filter_end(join);

	state->phase = PHASE_START;
	state->outer_row_is_waiting = false;
	state->outer_is_exhausted = false;
	state->entry = NULL;
	state->batch.count = state->next_in_batch = 0;
	return state->inner_is_ready;
}

void
heap_filter_explain(JoineryState *join, const int64 *totals, ExplainState *es)
{
	if (!es->analyze || totals[BUILDS] == 0)
		return;
	ExplainPropertyInteger("Mean Run Length", "rows", totals[QUEUE_ROWS] / Max(totals[RUNS], 1),
						   es);
	ExplainPropertyFloat("Inner Passes", NULL,
						 (double) totals[BYTES_READ] / (double) Max(totals[INNER_BYTES], 1), 1, es);
	ExplainPropertyBool("Inner Presorted", totals[SORTS] == 0, es);
}

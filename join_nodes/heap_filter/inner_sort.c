/*
 * inner_sort.c
 *	  Sorts the inner input into a SortedInner, unless it arrives sorted.
 *
 * Rows are gathered in loads that fill memory.  For as long as they arrive in order, each load goes
 * straight to the output, so a sorted input is written once.  Otherwise each becomes a sorted run,
 * and the runs are merged.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "utils/memutils.h"

#include "support/huge_pages.h"
#include "join_nodes/heap_filter/inner_sort.h"

/* The radix sort needs a second array as long as the first. */
#define BYTES_PER_ITEM (2 * sizeof(SortItem))

/* The buffer of a SpillFile, and odds and ends. */
#define SPILL_BYTES ((Size) BLCKSZ + 2048)

void
inner_sort_init(InnerSort *sort, JoineryState *join, SortedInner *output, Size memory)
{
	*sort = (InnerSort){
		.join = join,
		.output = output,
		.memory = memory - memory / 32 - inner_writer_memory(memory) - SPILL_BYTES,
		.capacity = 64,
		.run_capacity = 8,
	};
	sort->items = palloc(sort->capacity * sizeof(SortItem));
	sort->runs = palloc(sort->run_capacity * sizeof(SpillRun));
	arena_init(&sort->rows, sort->memory);
	spill_init(&sort->spill);
	inner_writer_init(&sort->writer, output, &join->keys,
					  join->first_match_only && !join->has_residual, memory);
}

static void
note_peaks(InnerSort *sort, uint64 other_disk_bytes)
{
	Size memory = MemoryContextMemAllocated(CurrentMemoryContext, true);
	uint64 disk = sort->spill.flushed + sort->output->disk_bytes + other_disk_bytes;

	sort->peak_memory = Max(sort->peak_memory, memory);
	sort->peak_disk = Max(sort->peak_disk, disk);
}

static SortTieBreaker
tie_breaker(const InnerSort *sort)
{
	return sort->output->compare_ties ? join_keys_compare_inner : NULL;
}

static inline bool
precedes(const InnerSort *sort, const SortItem *a, uint64 key, const JoinRow *row)
{
	if (a->key != key || !sort->output->compare_ties)
		return a->key < key;
	return join_keys_compare_inner(a->pointer, row, &sort->join->keys) < 0;
}

/* Sorts the load, and says whether it can follow all that came before it in the output. */
static bool
sort_load(InnerSort *sort)
{
	SortItem *items = sort->items;
	Size in_order = 1;

	for (; in_order < sort->count; in_order++)
	{
		CHECK_FOR_INTERRUPTS();
		if (precedes(sort, &items[in_order], items[in_order - 1].key, items[in_order - 1].pointer))
			break;
	}
	if (in_order < sort->count)
	{
		SortItem *scratch =
			MemoryContextAllocHuge(CurrentMemoryContext, sort->count * sizeof(SortItem));

		advise_huge_pages(scratch, sort->count * sizeof(SortItem));
		radix_sort(items, scratch, sort->count);
		note_peaks(sort, 0);
		pfree(scratch);
		if (tie_breaker(sort) != NULL)
			sort_ties(items, sort->count, tie_breaker(sort), &sort->join->keys);
		sort->had_to_sort = true;
		return false;
	}
	return sort->run_count == 0 &&
		   (sort->count == 0 || inner_writer_may_append(&sort->writer, items->key, items->pointer));
}

static void
add_run(InnerSort *sort, SpillRun run, uint64 rows)
{
	if (sort->run_count == sort->run_capacity)
	{
		sort->run_capacity *= 2;
		sort->runs = repalloc(sort->runs, sort->run_capacity * sizeof(SpillRun));
	}
	sort->runs[sort->run_count++] = run;
	sort->spilled_rows += rows;
	sort->had_to_sort = true;
}

/* The input only began in order: what went to the output has to be merged with the rest. */
static void
turn_output_into_run(InnerSort *sort)
{
	SortedInner *output = sort->output;
	SpillRun run = {.start = spill_position(&sort->spill)};

	if (output->rows == 0)
		return;
	inner_writer_finish(&sort->writer);
	for (uint64 position = 0; position < sorted_inner_end(output);)
	{
		const InnerBlock *block = sorted_inner_read(output, &position, sorted_inner_end(output));

		for (uint32 i = 0; i < block->count; i++)
			spill_append(&sort->spill, inner_block_keys(block)[i], inner_block_row(block, i));
	}
	run.end = spill_position(&sort->spill);
	add_run(sort, run, output->rows);
	note_peaks(sort, 0);
	sorted_inner_close(output);
	inner_writer_init(&sort->writer, output, output->keys, sort->writer.distinct, output->memory);
}

static void
output_items(InnerSort *sort, Size first)
{
	for (Size i = first; i < sort->count; i++)
	{
		CHECK_FOR_INTERRUPTS();
		inner_writer_append(&sort->writer, sort->items[i].key, sort->items[i].pointer);
	}
}

static void
forget_load(InnerSort *sort)
{
	note_peaks(sort, 0);
	sort->count = 0;
	sort->row_bytes = 0;
	arena_reset(&sort->rows);
}

static void
empty_memory(InnerSort *sort)
{
	if (sort_load(sort))
		output_items(sort, 0);
	else
	{
		turn_output_into_run(sort);
		add_run(sort, spill_write_run(&sort->spill, sort->items, sort->count), sort->count);
	}
	forget_load(sort);
}

/* Lengthens the array of items, to no more than memory has room for with rows like these. */
static bool
grow_items(InnerSort *sort)
{
	Size fitting = sort->memory / (sort->row_bytes / sort->count + 1 + BYTES_PER_ITEM);
	Size capacity = Min(2 * sort->capacity, fitting);

	if (capacity <= sort->capacity + sort->capacity / 16)
		return false;
	if (sort->rows.allocated + capacity * BYTES_PER_ITEM > sort->memory)
	{
		/* Earlier loads had wider rows: return their memory, and grow during the next load. */
		empty_memory(sort);
		arena_release(&sort->rows);
		return true;
	}
	sort->items = repalloc_huge(sort->items, capacity * sizeof(SortItem));
	sort->capacity = capacity;
	return true;
}

void
inner_sort_add(InnerSort *sort, uint64 key)
{
	Size size = join_row_size(sort->join, INNER_SIDE);
	JoinRow *row;

	if (unlikely(sort->count == sort->capacity) && !grow_items(sort))
		empty_memory(sort);
	if (unlikely(sort->rows.used + size + sort->capacity * BYTES_PER_ITEM > sort->memory) &&
		sort->count > 0)
		empty_memory(sort);

	row = arena_alloc(&sort->rows, size);
	join_pack(sort->join, INNER_SIDE, row);
	sort->items[sort->count++] = (SortItem){.key = key, .pointer = row};
	sort->row_bytes += size;
	sort->widest_row = Max(sort->widest_row, size);
}

static void
start_merge(InnerSort *sort, RunMerger *merger, int first, int count, Size memory)
{
	run_merger_init(merger, &sort->spill, &sort->runs[first], count, memory, tie_breaker(sort),
					&sort->join->keys);
}

/* Merges the runs, in groups, into fewer and longer ones in a new file. */
static void
merge_one_level(InnerSort *sort, int fan_in, Size memory)
{
	SpillFile merged;
	int merged_count = 0;

	spill_init(&merged);
	for (int first = 0; first < sort->run_count; first += fan_in)
	{
		SpillRun run = {.start = spill_position(&merged)};
		RunMerger merger;

		start_merge(sort, &merger, first, Min(fan_in, sort->run_count - first), memory);
		while (run_merger_next(&merger))
			spill_append(&merged, merger.key, merger.row);
		note_peaks(sort, merged.flushed);
		run_merger_close(&merger);
		run.end = spill_position(&merged);
		sort->runs[merged_count++] = run;
	}
	spill_close(&sort->spill);
	sort->spill = merged;
	sort->run_count = merged_count;
}

/* Merges the runs and the load into the output, which may refer to the runs instead of copying. */
static void
merge_last_level(InnerSort *sort, Size memory)
{
	uint64 run_bytes = spill_position(&sort->spill);
	double row_bytes = (double) run_bytes / (double) sort->spilled_rows - SPILL_KEY_BYTES;
	bool gather = !sort->writer.distinct &&
				  inner_writer_should_gather(sort->output->memory, sort->run_count, row_bytes);
	RunMerger merger;
	Size next = 0;

	spill_flush(&sort->spill);
	if (gather)
		inner_writer_gather_from(&sort->writer, sort->run_count);
	start_merge(sort, &merger, 0, sort->run_count, memory);
	while (run_merger_next(&merger))
	{
		for (; next < sort->count && precedes(sort, &sort->items[next], merger.key, merger.row);
			 next++)
			inner_writer_append(&sort->writer, sort->items[next].key, sort->items[next].pointer);
		if (gather)
			inner_writer_refer(&sort->writer, &merger);
		else
			inner_writer_append(&sort->writer, merger.key, merger.row);
	}
	output_items(sort, next);
	note_peaks(sort, 0);
	run_merger_close(&merger);

	if (gather)
	{
		sort->output->runs = sort->spill.file;
		sort->output->disk_bytes += run_bytes;
		sort->spill.file = (TempFile){0};
		spill_close(&sort->spill);
	}
}

static void
release_load(InnerSort *sort)
{
	forget_load(sort);
	arena_release(&sort->rows);
	sort->capacity = 1;
	pfree(sort->items);
	sort->items = palloc(sizeof(SortItem));
}

static Size
free_memory(const InnerSort *sort)
{
	Size held = sort->rows.allocated + sort->capacity * sizeof(SortItem);

	return sort->memory - Min(held, sort->memory);
}

static void
merge_runs(InnerSort *sort)
{
	Size per_run = sort->widest_row + (Size) 2 * BLCKSZ;

	/* The last load need not be written if the runs can be read beside it. */
	if (sort->run_count * per_run > free_memory(sort))
	{
		Size memory = sort->memory - SPILL_BYTES;
		int fan_in = run_merger_fan_in(memory, sort->widest_row);

		add_run(sort, spill_write_run(&sort->spill, sort->items, sort->count), sort->count);
		release_load(sort);
		while (sort->run_count > fan_in)
			merge_one_level(sort, fan_in, memory);
	}
	merge_last_level(sort, free_memory(sort) / 2);
}

void
inner_sort_finish(InnerSort *sort)
{
	if (!sort_load(sort))
		turn_output_into_run(sort);

	if (sort->run_count > 0)
		merge_runs(sort);
	else
	{
		Size bytes = inner_block_size_for(sort->row_bytes, sort->count);

		bytes += bytes / 128; /* for the blocks' headers */
		if (sort->output->rows == 0 && bytes <= free_memory(sort))
			inner_writer_stay_in_memory(&sort->writer, bytes);
		output_items(sort, 0);
	}
	note_peaks(sort, 0);
	inner_writer_finish(&sort->writer);
	sort->peak_disk = Max(sort->peak_disk, sort->spill.flushed + sort->output->disk_bytes);

	inner_sort_abandon(sort);
}

void
inner_sort_abandon(InnerSort *sort)
{
	spill_close(&sort->spill);
	arena_release(&sort->rows);
	pfree(sort->items);
	pfree(sort->runs);
}

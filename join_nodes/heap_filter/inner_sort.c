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
	};
	sort->items = palloc(sort->capacity * sizeof(SortItem));
	arena_init(&sort->rows, sort->memory);
	inner_writer_init(&sort->writer, output, &join->keys,
					  join->first_match_only && !join->has_residual, memory);
	external_sort_init(&sort->runs, output->compare_ties ? join_keys_compare_inner : NULL,
					   &join->keys);
}

static void
note_peaks(InnerSort *sort)
{
	const ExternalSort *runs = &sort->runs;
	Size memory = Max(MemoryContextMemAllocated(CurrentMemoryContext, true), runs->peak_memory);
	uint64 disk = Max(runs->file.flushed + sort->output->disk_bytes, runs->peak_disk);

	sort->peak_memory = Max(sort->peak_memory, memory);
	sort->peak_disk = Max(sort->peak_disk, disk);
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
		note_peaks(sort);
		pfree(scratch);
		if (sort->output->compare_ties)
			sort_ties(items, sort->count, join_keys_compare_inner, &sort->join->keys);
		sort->had_to_sort = true;
	}
	else if (sort->count > 0 && !inner_writer_may_append(&sort->writer, items->key, items->pointer))
		sort->had_to_sort = true;
	return !sort->had_to_sort;
}

/* The input only began in order: what went to the output has to be merged with the rest. */
static void
turn_output_into_run(InnerSort *sort)
{
	SortedInner *output = sort->output;

	if (output->rows == 0)
		return;
	inner_writer_finish(&sort->writer);
	for (uint64 position = 0; position < sorted_inner_end(output);)
	{
		const InnerBlock *block = sorted_inner_read(output, &position, sorted_inner_end(output));

		for (uint32 i = 0; i < block->count; i++)
		{
			const JoinRow *row = inner_block_row(block, i);

			memcpy(external_sort_reserve(&sort->runs, inner_block_keys(block)[i], row->size), row,
				   row->size);
		}
	}
	external_sort_end_run(&sort->runs);
	note_peaks(sort);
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
	note_peaks(sort);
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
		external_sort_write(&sort->runs, sort->items, sort->count);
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
}

/* Merges the runs and the load into the output, which may refer to the runs instead of copying. */
static void
merge_last_level(InnerSort *sort, Size memory)
{
	ExternalSort *runs = &sort->runs;
	RunMerger *merger = &runs->merger;
	double row_bytes = (double) runs->bytes / (double) runs->rows - SPILL_KEY_BYTES;
	bool gather = !sort->writer.distinct &&
				  inner_writer_should_gather(sort->output->memory, runs->run_count, row_bytes);
	Size next = 0;

	spill_flush(&runs->file);
	if (gather)
		inner_writer_gather_from(&sort->writer, runs->run_count);
	external_sort_merge(runs, memory);
	while (run_merger_next(merger))
	{
		for (; next < sort->count && precedes(sort, &sort->items[next], merger->key, merger->row);
			 next++)
			inner_writer_append(&sort->writer, sort->items[next].key, sort->items[next].pointer);
		if (gather)
			inner_writer_refer(&sort->writer, merger);
		else
			inner_writer_append(&sort->writer, merger->key, merger->row);
	}
	output_items(sort, next);
	note_peaks(sort);
	run_merger_close(merger);

	if (gather)
	{
		sort->output->runs = runs->file.file;
		sort->output->disk_bytes += runs->file.flushed;
		runs->file.file = (TempFile){0};
		external_sort_reset(runs);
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
	Size per_run = sort->runs.widest_row + (Size) 2 * BLCKSZ;

	/* The last load need not be written if the runs can be read beside it. */
	if (sort->runs.run_count * per_run > free_memory(sort))
	{
		Size memory = sort->memory - SPILL_BYTES;

		external_sort_write(&sort->runs, sort->items, sort->count);
		release_load(sort);
		external_sort_reduce(&sort->runs, run_merger_fan_in(memory, sort->runs.widest_row), memory);
	}
	merge_last_level(sort, free_memory(sort) / 2);
}

void
inner_sort_finish(InnerSort *sort)
{
	if (!sort_load(sort))
		turn_output_into_run(sort);

	if (sort->runs.run_count > 0)
		merge_runs(sort);
	else
	{
		Size bytes = inner_block_size_for(sort->row_bytes, sort->count);

		bytes += bytes / 128; /* for the blocks' headers */
		if (sort->output->rows == 0 && bytes <= free_memory(sort))
			inner_writer_stay_in_memory(&sort->writer, bytes);
		output_items(sort, 0);
	}
	note_peaks(sort);
	inner_writer_finish(&sort->writer);
	note_peaks(sort);
	inner_sort_abandon(sort);
}

void
inner_sort_abandon(InnerSort *sort)
{
	external_sort_reset(&sort->runs);
	arena_release(&sort->rows);
	pfree(sort->items);
}

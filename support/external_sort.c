/*
 * external_sort.c
 *	  The part of a sort that lies on disk: sorted runs, their reduction, and their last merge.
 *
 * tuplesort would not do.  It takes index tuples for real B-trees only, compares through function
 * pointers, and cannot merge the same runs a second time after more have been added.
 */
#include "postgres.h"

#include <fcntl.h>

#include "utils/memutils.h"

#include "support/external_sort.h"

/* Sorted rows are scattered in memory, so each is fetched this many rows before it is copied. */
#define PREFETCH_DISTANCE 8

/* A shared file ends with its SortedRuns, and then this. */
typedef struct Trailer
{
	uint64 run_count;
	uint64 rows;
	uint64 bytes;
	uint64 widest_row;
} Trailer;

void
external_sort_init(ExternalSort *sort, SortTieBreaker break_tie, void *tie_arg)
{
	*sort = (ExternalSort){.merger = {.break_tie = break_tie, .tie_arg = tie_arg}};
	spill_init(&sort->file);
}

static void
forget_last_written(ExternalSort *sort)
{
	if (sort->last_written.pointer != NULL)
		pfree(sort->last_written.pointer);
	sort->last_written.pointer = NULL;
}

void
external_sort_reset(ExternalSort *sort)
{
	ListCell *cell;

	run_merger_close(&sort->merger);
	spill_close(&sort->file);
	foreach(cell, sort->adopted_files)
		spill_close(lfirst(cell));
	list_free_deep(sort->adopted_files);
	forget_last_written(sort);
	if (sort->runs != NULL)
		pfree(sort->runs);
	*sort = (ExternalSort){.merger = sort->merger, .file = sort->file};
}

static void
add_run(ExternalSort *sort, SpillFile *file, SpillRun extent)
{
	if (sort->run_count == sort->run_capacity)
	{
		Size bytes = (sort->run_capacity = Max(2 * sort->run_capacity, 8)) * sizeof(SortedRun);

		sort->runs = sort->runs ? repalloc_huge(sort->runs, bytes)
								: MemoryContextAlloc(sort->file.context, bytes);
	}
	sort->runs[sort->run_count++] = (SortedRun){file, extent};
	forget_last_written(sort);
}

static SpillRun
take_new_records(ExternalSort *sort)
{
	SpillRun extent = {sort->run_start, spill_position(&sort->file)};

	sort->run_start = extent.end;
	sort->bytes += extent.end - extent.start;
	return extent;
}

void
external_sort_end_run(ExternalSort *sort)
{
	if (spill_position(&sort->file) > sort->run_start)
		add_run(sort, &sort->file, take_new_records(sort));
}

static bool
continues_last_run(const ExternalSort *sort, SortItem first)
{
	SortItem last = sort->last_written;

	if (last.pointer == NULL)
		return false;
	if (last.key != first.key || sort->merger.break_tie == NULL)
		return last.key <= first.key;
	return sort->merger.break_tie(last.pointer, first.pointer, sort->merger.tie_arg) <= 0;
}

void
external_sort_write(ExternalSort *sort, const SortItem *items, size_t count)
{
	uint32 size = 0;

	if (count == 0)
		return;
	for (size_t i = 0; i < count; i++)
	{
		Assert(i == 0 || items[i - 1].key <= items[i].key);
		if (i + PREFETCH_DISTANCE < count)
			__builtin_prefetch(items[i + PREFETCH_DISTANCE].pointer);
		size = spill_row_size(items[i].pointer);
		memcpy(external_sort_reserve(sort, items[i].key, size), items[i].pointer, size);
	}
	if (continues_last_run(sort, items[0]))
		sort->runs[sort->run_count - 1].extent.end = take_new_records(sort).end;
	else
		external_sort_end_run(sort);

	forget_last_written(sort);
	sort->last_written.key = items[count - 1].key;
	sort->last_written.pointer =
		memcpy(MemoryContextAllocHuge(sort->file.context, size), items[count - 1].pointer, size);
}

static void
open_merger(ExternalSort *sort, int first, int count, Size memory)
{
	MemoryContext caller = MemoryContextSwitchTo(sort->file.context);

	run_merger_open(&sort->merger, sort->runs + first, count, memory);
	MemoryContextSwitchTo(caller);
}

/* Merges some runs into one at the end of a file. */
static SpillRun
merge_into(ExternalSort *sort, SpillFile *file, int first, int count, Size memory)
{
	uint64 start = spill_position(file);

	open_merger(sort, first, count, memory);
	while (run_merger_next(&sort->merger))
		spill_append(file, sort->merger.key, sort->merger.row);
	sort->peak_memory = Max(sort->peak_memory, MemoryContextMemAllocated(file->context, true));
	sort->peak_disk =
		Max(sort->peak_disk, sort->file.flushed + (file != &sort->file ? file->flushed : 0));
	run_merger_close(&sort->merger);
	return (SpillRun){start, spill_position(file)};
}

/* Merges all runs, in groups, into a new file, so that the old one's disk space is given back. */
static void
merge_all(ExternalSort *sort, int fan_in, Size memory)
{
	SpillFile merged = {.context = sort->file.context};
	int count = 0;

	for (int first = 0; first < sort->run_count; first += fan_in)
	{
		SpillRun extent =
			merge_into(sort, &merged, first, Min(fan_in, sort->run_count - first), memory);

		sort->runs[count++] = (SortedRun){&sort->file, extent};
	}
	spill_close(&sort->file);
	sort->file = merged;
	sort->run_count = count;
}

static int
compare_run_lengths(const void *a, const void *b)
{
	SpillRun x = ((const SortedRun *) a)->extent;
	SpillRun y = ((const SortedRun *) b)->extent;

	return (x.end - x.start > y.end - y.start) - (x.end - x.start < y.end - y.start);
}

void
external_sort_reduce(ExternalSort *sort, int wanted, Size memory)
{
	int fan_in = run_merger_fan_in(memory, sort->widest_row);
	int first = 0;

	Assert(wanted > 0 && sort->run_start == spill_position(&sort->file));
	if (sort->run_count <= wanted)
		return;
	while (!sort->file_is_shared && sort->run_count > (int64) wanted * fan_in)
		merge_all(sort, fan_in, memory);

	/*
	 * Now the shortest runs are merged, and no more of them than must be.  A merge of n runs
	 * leaves n - 1 fewer, so a full one removes fan_in - 1.  The first merge removes the remainder
	 * of the excess, between 1 and fan_in - 1, after which all merges are full.
	 */
	qsort(sort->runs, sort->run_count, sizeof(SortedRun), compare_run_lengths);
	while (sort->run_count - first > wanted)
	{
		int excess = sort->run_count - first - wanted;
		int count = (excess - 1) % (fan_in - 1) + 2;

		add_run(sort, &sort->file, merge_into(sort, &sort->file, first, count, memory));
		first += count;
	}
	sort->run_count -= first;
	memmove(sort->runs, sort->runs + first, sort->run_count * sizeof(SortedRun));
	sort->run_start = spill_position(&sort->file);
}

void
external_sort_merge(ExternalSort *sort, Size memory)
{
	open_merger(sort, 0, sort->run_count, memory);
}

static void
open_shared_file(SpillFile *spill, FileSet *files, int writer, bool create)
{
	char name[NAMEDATALEN];

	snprintf(name, sizeof(name), "runs%d", writer);
	spill->file.handle = create ? FileSetCreate(files, name) : FileSetOpen(files, name, O_RDONLY);
	if (spill->file.handle <= 0)
		ereport(ERROR, errcode_for_file_access(),
				errmsg("could not open shared temporary file \"%s\": %m", name));
	spill->file.is_open = true;
}

void
external_sort_share(ExternalSort *sort, FileSet *files, int writer)
{
	Assert(spill_position(&sort->file) == 0);
	open_shared_file(&sort->file, files, writer, true);
	sort->file_is_shared = true;
}

void
external_sort_publish(ExternalSort *sort, int most_runs, Size memory)
{
	SpillFile *spill = &sort->file;
	Size list_bytes;

	Assert(sort->file_is_shared);
	external_sort_reduce(sort, most_runs, memory);
	spill_flush(spill);
	list_bytes = sort->run_count * sizeof(SortedRun);
	temp_file_write(&spill->file, spill->flushed, sort->runs, list_bytes);
	temp_file_write(&spill->file, spill->flushed + list_bytes,
					&(Trailer){sort->run_count, sort->rows, sort->bytes, sort->widest_row},
					sizeof(Trailer));
}

void
external_sort_adopt(ExternalSort *sort, FileSet *files, int writer)
{
	MemoryContext caller = MemoryContextSwitchTo(sort->file.context);
	SpillFile *spill = palloc(sizeof(SpillFile));
	Trailer trailer;
	off_t size;

	spill_init(spill);
	sort->adopted_files = lappend(sort->adopted_files, spill);
	MemoryContextSwitchTo(caller);

	open_shared_file(spill, files, writer, false);
	size = FileSize(spill->file.handle);
	if (size < 0)
		ereport(ERROR, errcode_for_file_access(),
				errmsg("could not determine size of temporary file \"%s\": %m",
					   FilePathName(spill->file.handle)));
	temp_file_read(&spill->file, size - sizeof(Trailer), &trailer, sizeof(Trailer));
	spill->flushed = size - sizeof(Trailer) - trailer.run_count * sizeof(SortedRun);
	for (uint64 i = 0; i < trailer.run_count; i++)
	{
		SortedRun run;

		temp_file_read(&spill->file, spill->flushed + i * sizeof(run), &run, sizeof(run));
		add_run(sort, spill, run.extent);
	}
	sort->rows += trailer.rows;
	sort->bytes += trailer.bytes;
	sort->widest_row = Max(sort->widest_row, trailer.widest_row);
}

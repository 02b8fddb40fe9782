/*
 * external_sort.h
 *	  The part of a sort that lies on disk: sorted runs, their reduction, and their last merge.
 *
 * The caller fills memory with rows in whatever form suits it, sorts them, and writes them as a
 * run.  When the input ends, it reduces the runs to as many as it can read at once, and merges
 * them. Processes can sort together: each writes runs to a shared file, and the readers adopt them
 * all.
 */
#ifndef JOINERY_EXTERNAL_SORT_H
#define JOINERY_EXTERNAL_SORT_H

#include "nodes/pg_list.h"
#include "storage/fileset.h"

#include "support/run_merger.h"

/* It must not move once it is in use.  It allocates in the context in which it was initialised. */
typedef struct ExternalSort
{
	RunMerger merger;
	SortedRun *runs;
	int run_count;
	uint64 rows;
	uint64 bytes; /* of the runs' records */
	Size widest_row;

	/* The most that a reduction has used: of the memory context, and of disk. */
	Size peak_memory;
	uint64 peak_disk;

	SpillFile file; /* of the runs that this process writes */
	bool file_is_shared;
	List *adopted_files;
	int run_capacity;
	uint64 run_start;	   /* of the records that are in no run yet */
	SortItem last_written; /* a copy, if the next items may continue the last run */
} ExternalSort;

/* "break_tie", if not NULL, orders rows of equal key. */
extern void external_sort_init(ExternalSort *sort, SortTieBreaker break_tie, void *tie_arg);

/* Drops the runs and closes the files.  The sort can be used again. */
extern void external_sort_reset(ExternalSort *sort);

/*
 * Writes sorted items that point to rows.  They lengthen the last run if they follow it in order.
 */
extern void external_sort_write(ExternalSort *sort, const SortItem *items, size_t count);

/* Or a run is written row by row: the caller fills each row, and ends the run after the last. */
static inline void *
external_sort_reserve(ExternalSort *sort, uint64 key, Size row_bytes)
{
	sort->rows++;
	sort->widest_row = Max(sort->widest_row, row_bytes);
	return spill_reserve(&sort->file, key, row_bytes);
}

extern void external_sort_end_run(ExternalSort *sort);

/* Merges runs until no more than "wanted" are left. */
extern void external_sort_reduce(ExternalSort *sort, int wanted, Size memory);

/* Opens sort->merger on all runs.  Once it is closed, runs can be added and merged again. */
extern void external_sort_merge(ExternalSort *sort, Size memory);

/*
 * A writer calls the first before it writes, and the second at the end.  After that any process can
 * adopt its runs; the writer itself must reset its sort first.
 */
extern void external_sort_share(ExternalSort *sort, FileSet *files, int writer);
extern void external_sort_publish(ExternalSort *sort, int most_runs, Size memory);
extern void external_sort_adopt(ExternalSort *sort, FileSet *files, int writer);

#endif

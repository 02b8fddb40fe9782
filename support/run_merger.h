/*
 * run_merger.h
 *	  The merge of sorted runs.
 */
#ifndef JOINERY_RUN_MERGER_H
#define JOINERY_RUN_MERGER_H

#include "support/radix_sort.h"
#include "support/spill.h"

typedef struct SortedRun
{
	SpillFile *file;
	SpillRun extent;
} SortedRun;

typedef struct RunMerger
{
	/* The current record, valid until the next call, and the index of its run. */
	uint64 key;
	void *row;
	int run;

	/* Set by the owner.  "break_tie", if not NULL, orders rows of equal key. */
	SortTieBreaker break_tie;
	void *tie_arg;

	int run_count;
	SpillReader *readers; /* NULL unless a merge is open */
	struct MergeEntry *losers;
} RunMerger;

/* The most runs that can be merged at once in so much memory; at least two. */
extern int run_merger_fan_in(Size memory, Size widest_row);

extern void run_merger_open(RunMerger *merger, const SortedRun *runs, int run_count, Size memory);
extern bool run_merger_next(RunMerger *merger);
extern void run_merger_close(RunMerger *merger);

#endif

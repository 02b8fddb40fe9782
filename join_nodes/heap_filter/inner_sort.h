/*
 * inner_sort.h
 *	  Sorts the inner input into a SortedInner, unless it arrives sorted.
 */
#ifndef JOINERY_HEAP_FILTER_INNER_SORT_H
#define JOINERY_HEAP_FILTER_INNER_SORT_H

#include "join_nodes/heap_filter/inner_writer.h"
#include "join_nodes/executor/join_state.h"
#include "support/external_sort.h"

typedef struct InnerSort
{
	JoineryState *join;
	SortedInner *output;
	InnerWriter writer;
	Size memory; /* for the load and for merging */

	/* The load: the rows read since memory was last emptied. */
	Arena rows;
	SortItem *items;
	Size count;
	Size capacity;
	Size row_bytes;

	ExternalSort runs;

	bool had_to_sort;
	Size peak_memory; /* of the current memory context */
	uint64 peak_disk;
} InnerSort;

/* The current memory context must be the same for all calls. */
extern void inner_sort_init(InnerSort *sort, JoineryState *join, SortedInner *output, Size memory);

/* Adds the inner row just read. */
extern void inner_sort_add(InnerSort *sort, uint64 key);

/* Completes the output, and releases the sort's memory and files. */
extern void inner_sort_finish(InnerSort *sort);

/* Deletes the files of a sort that is given up. */
extern void inner_sort_abandon(InnerSort *sort);

#endif

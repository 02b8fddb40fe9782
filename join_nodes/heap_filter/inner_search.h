/*
 * inner_search.h
 *	  Finds the place of outer rows among the sorted inner ones.
 */
#ifndef JOINERY_HEAP_FILTER_INNER_SEARCH_H
#define JOINERY_HEAP_FILTER_INNER_SEARCH_H

#include "join_nodes/heap_filter/outer_queue.h"
#include "join_nodes/heap_filter/sorted_inner.h"

#define PROBE_BATCH_ROWS 64

/* Outer rows that have a partner in a block, each with the index of its first. */
typedef struct ProbeBatch
{
	int count;
	QueueEntry *entries[PROBE_BATCH_ROWS];
	uint32 positions[PROBE_BATCH_ROWS];
} ProbeBatch;

/* Looks up the cursor's next rows; false if there were none left.  The batch may be empty. */
extern bool probe_block(const SortedInner *inner, const InnerBlock *block, QueueCursor *cursor,
						ProbeBatch *batch);

/* The segment of an outer row, where equal row keys leave that to the comparator. */
extern int find_segment_by_row(const SortedInner *inner, uint64 key, const JoinRow *row);

/* The last segment whose fence is not above the key, or else the first. */
static inline int
find_segment(const SortedInner *inner, uint64 key)
{
	const uint64 *fence = inner->fences;

	for (Size count = inner->segment_count; count > 1; count -= count / 2)
		fence = fence[count / 2] <= key ? fence + count / 2 : fence;
	return (int) (fence - inner->fences);
}

/* Is the row at this index, which may be past the end, a partner of the outer row? */
static inline bool
is_partner(const SortedInner *inner, const InnerBlock *block, uint32 index, const QueueEntry *entry)
{
	return index < block->count && inner_block_keys(block)[index] == entry->key &&
		   (!inner->compare_ties ||
			join_keys_compare(inner->keys, OUTER_SIDE, &entry->row, INNER_SIDE,
							  inner_block_row(block, index)) == 0);
}

#endif

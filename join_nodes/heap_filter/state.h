/*
 * state.h
 *	  The executor's half of Heap-Filter Merge Join, for its JoinMethod.
 */
#ifndef JOINERY_HEAP_FILTER_STATE_H
#define JOINERY_HEAP_FILTER_STATE_H

#include "join_nodes/heap_filter/inner_sort.h"
#include "join_nodes/heap_filter/inner_search.h"

typedef enum HeapFilterPhase
{
	PHASE_START,
	PHASE_SORT_INNER,
	PHASE_FILL_QUEUE,
	PHASE_JOIN_BUCKET,
	PHASE_UNMATCHED_OUTER,
	PHASE_UNMATCHED_INNER,
	PHASE_END
} HeapFilterPhase;

typedef struct HeapFilterState
{
	JoineryState join;
	HeapFilterPhase phase;
	MemoryContext context;

	bool inner_is_ready;
	InnerSort sort;
	SortedInner inner;

	OuterQueue queue;
	bool outer_row_is_waiting; /* read, but not yet put in the queue */
	bool outer_is_exhausted;
	JoinRow *spare_row;
	Size spare_row_capacity;

	/* The bucket that is leaving the queue, and the block that it is being joined with. */
	int segment;
	bool segment_is_top;
	InnerBlock *block;
	uint64 next_block;
	QueueCursor cursor;

	/* The outer row of the last pair, unless NULL, and the index of its inner row. */
	ProbeBatch batch;
	int next_in_batch;
	QueueEntry *entry;
	uint32 position;
} HeapFilterState;

extern const JoinCounter heap_filter_counters[];

extern void heap_filter_begin(JoineryState *join);
extern JoinEvent heap_filter_next(JoineryState *join);
extern bool heap_filter_rescan(JoineryState *join, bool inner_unchanged);
extern void heap_filter_end(JoineryState *join);
extern void heap_filter_explain(JoineryState *join, const int64 *totals, ExplainState *es);

#endif

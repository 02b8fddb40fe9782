/*
 * state.h
 *	  The executor's side of BF Merge Join.
 */
#ifndef JOINERY_BF_MERGE_STATE_H
#define JOINERY_BF_MERGE_STATE_H

#include "join_nodes/bf_merge/ranges.h"
#include "join_nodes/bf_merge/merge_walk.h"

typedef enum MergeCounter
{
	LEAVES_READ,
	LEAVES_SKIPPED_BY_BOUNDS,
	LEAVES_SKIPPED_BY_FILTERS,
	FALSE_POSITIVES,
	HEAP_FETCHES,
	OUTER_ROWS_REMOVED,
	INNER_ROWS_REMOVED,
	SPILLS
} MergeCounter;

typedef struct BFMergeJoin
{
	JoineryState join;
	const MergeSchedule *schedule;
	TableRows **tables[2]; /* for each scan of a direct side; NULL if no pass reads it */
	SortedInput *inputs[2];

	/* The pass at hand. */
	const MergePass *pass;
	JoinSide side_of[2]; /* each role */
	bool reports_pairs;
	MemoryContext pass_context;
	MergeSpec spec;
	Merge *merge;
	Batch batch;
	Walk walk;

	bool started;
	bool finished;
	MemoryContext range_context; /* the values of the current range's limits */
	FmgrInfo limit_functions[MERGE_MAX_LIMITS];
	KeyRanges *leaders_ranges; /* until they are in shared memory */
	Size ranges_size;

	/* How far the batch has been output. */
	int next_outer;
	bool outer_is_loaded;
	const Candidate *next_partner;
	const Candidate *partners_end;
	bool streaming;
	bool stream_started;
	CandidateList stream;
} BFMergeJoin;

extern const JoinCounter bf_merge_counters[];

extern void bf_merge_begin(JoineryState *join);
extern JoinEvent bf_merge_next(JoineryState *join);
extern bool bf_merge_rescan(JoineryState *join, bool inner_unchanged);
extern void bf_merge_end(JoineryState *join);
extern void bf_merge_explain(JoineryState *join, const int64 *totals, ExplainState *es);

extern Size bf_merge_shared_size(JoineryState *join, ParallelContext *context);
extern void bf_merge_shared_init(JoineryState *join, ParallelContext *context);
extern void bf_merge_shared_reset(JoineryState *join, ParallelContext *context);

#endif

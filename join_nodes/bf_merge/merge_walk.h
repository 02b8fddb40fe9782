/*
 * merge_walk.h
 *	  The walk over both sides in key order, which fills batches with matches.
 */
#ifndef JOINERY_BF_MERGE_MERGE_WALK_H
#define JOINERY_BF_MERGE_MERGE_WALK_H

#include "join_nodes/bf_merge/batch.h"

/* A segment that spans so many of the other side's is read, so that its keys can lead the way. */
#define SPARSE_MEETINGS 16

typedef struct Walk
{
	Merge *merge;
	Batch *batch;
	MemoryContext scratch;
	bool keeps_unmatched; /* outer rows */
	bool first_match_only;
	bool reads_every_outer_row;
	bool only_existence_matters; /* any visible inner row of the key decides an outer row */

	bool finished;
	bool inner_is_in_place; /* the inner segment is the first that the open outer one may match */
	int slice_rows;			/* outer rows joined at a time; doubles, as a batch's target does */
	Partners partners[MERGE_MAX_ROWS];

	int streamed_row; /* of the open outer segment */
	bool stream_goes_on;
} Walk;

/* For the pass that the batch is set to.  Its memory goes with the current context. */
extern void walk_init(Walk *walk, Merge *merge, Batch *batch);

/* Starts on a range of the outer index. Unless "afresh", the inner side goes on where it is. */
extern void walk_start(Walk *walk, const BBTreeLimit *limits, int nlimits, bool afresh);

/* Adds to the batch until it is full or walk->finished. */
extern void walk_fill(Walk *walk);

/*
 * The partners of a batch's streamed outer rows, which are its last, an inner segment at a time.
 * Starts at the first segment if "from_start". Returns false when there are no more.
 */
extern bool walk_stream(Walk *walk, CandidateList *list, bool from_start);

#endif

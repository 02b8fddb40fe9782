/*
 * sweep.h
 *	  The join of two blocks in memory.
 */
#ifndef JOINERY_EXTENTS_SWEEP_H
#define JOINERY_EXTENTS_SWEEP_H

#include "join_nodes/lookup/extents/sorted_block.h"

#define SWEEP_BATCH 256

typedef struct Pair
{
	JoinRow *probe;
	union
	{
		JoinRow *partner;
		const SortItem *partner_item; /* while the batch is being filled */
	};
} Pair;

typedef struct Sweep
{
	/* Set before sweep_begin().  Both blocks are prepared. */
	RowBlock *probes;
	RowBlock *area;
	bool first_match_only; /* a probe that has matched needs no more partners */
	bool has_tie_bits;

	/* The current group ends at probe_end and area_end.  Its rows before "tail" have expired. */
	size_t probe;
	size_t probe_end;
	size_t tail;
	size_t area_end;

	/* The search for one probe's partners, among the rows from search_start to area_end. */
	bool searching;
	size_t search_start;
	Span limits[MAX_AXES];
	int level;
	int top_level;
	size_t first[MAX_SPAN_LEVELS];
	uint32 hits[MAX_SPAN_LEVELS];
	SpanMatcher match;

	/* In a plane: the groups of spans near the probes before "nearby_end", and their covers. */
	size_t nearby_end;
	int nearby_count; /* -1 if they are too many */
	size_t nearby[2 * SPAN_GROUP];
	Span nearby_covers[MAX_AXES][2 * SPAN_GROUP];
	uint32 nearby_hits; /* those that the current probe has yet to be tested against */

	int pair_count;
	Pair pairs[SWEEP_BATCH + SPAN_GROUP];
} Sweep;

extern void sweep_begin(Sweep *sweep);

/* For a block of one probe, whose group is the area's rows from "start" to "end". */
extern void sweep_begin_search(Sweep *sweep, size_t start, size_t end);

/* Fills pairs[] with the next batch, in the order of the probes; false at the end. */
extern bool sweep_next(Sweep *sweep);

#endif

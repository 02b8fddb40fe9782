/*
 * probe.h
 *	  Finds the rows of a block that match one outer row.
 */
#ifndef JOINERY_SETS_PROBE_H
#define JOINERY_SETS_PROBE_H

#include "join_nodes/lookup/sets/inverted_block.h"

/* What is still unread of an element's list. */
typedef struct RowList
{
	const uint32 *next;
	const uint32 *end;
} RowList;

typedef struct Probe
{
	SetBlock *block;
	bool by_jaccard;	   /* an overlap that meets the demands may still not be enough */
	bool first_match_only; /* the caller is likely to stop early */
	bool any_match_will_do;

	/* The outer row's elements that the block has. */
	uint32 found;
	int missing; /* with duplicates */
	int capacity;
	int nbitmaps;
	int nlists;
	Size listed_rows;
	const uint64 **bitmaps;
	RowList *lists;
	uint32 ntallied; /* rows in block->matches whose tallies are not zero */

	uint32 size;
	SetDemand demand;

	/* Rows from "next" to "sweep_end" are yet to be swept, and from there to "end" tallied. */
	uint32 next;
	uint32 sweep_end;
	uint32 end;
	uint32 step; /* stripes */
	uint32 max_step;
	Counters counters;

	/* The last batch of matches. */
	const uint32 *matches;
	const uint32 *overlaps;
} Probe;

extern void probe_init(Probe *probe, SetBlock *block, Size memory);
extern bool probe_find_key(Probe *probe, uint64 key);
extern void probe_find_elements(Probe *probe, SetReader *reader);
extern void probe_start(Probe *probe, SetDemand demand, uint32 size);
extern uint32 probe_next(Probe *probe);

static inline bool
probe_is_done(const Probe *probe)
{
	return probe->next >= probe->end && probe->ntallied == 0;
}

/* After probe_find_key(). A forbidden row is the last of its key, unless there are no keys. */
static inline bool
probe_meets_forbidden(const Probe *probe)
{
	const SetBlock *block = probe->block;

	return block->has_forbidden &&
		   (!block->options.keyed || block->rows[probe->end - 1].rank == RANK_FORBIDDEN);
}

#endif

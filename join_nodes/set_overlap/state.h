/*
 * state.h
 *	  The executor state of a Set Overlap Join.
 */
#ifndef JOINERY_SET_OVERLAP_STATE_H
#define JOINERY_SET_OVERLAP_STATE_H

#include "join_nodes/set_overlap/lookahead.h"
#include "join_nodes/lookup/sets/probe.h"
#include "support/spill.h"
#include "join_nodes/executor/join_state.h"

typedef enum SetCounter
{
	SET_COUNTER_BLOCKS,
	SET_COUNTER_ELEMENTS,
	SET_COUNTER_BITMAPS,
	SET_COUNTER_LISTS,
	SET_COUNTER_MEMORY,
	SET_COUNTER_SPILLS
} SetCounter;

typedef enum SetPhase
{
	PHASE_START,
	PHASE_LOAD_BLOCK,
	PHASE_NEXT_OUTER,
	PHASE_MATCH,
	PHASE_PAIR_ALL, /* in place of matching, if an array has a forbidden NULL */
	PHASE_FINISH_OUTER,
	PHASE_FINISH_BLOCK
} SetPhase;

/* What a row brings to the join, apart from the elements in its side's reader. */
typedef struct SetRow
{
	RowNotes notes;
	const uint32 *hashes; /* of its elements, if already known */
	SetDemand demand;
	bool forbidden; /* it has a NULL element, and the operator allows none */
} SetRow;

/* The outer input is read once. If there are more blocks, they read it from a file. */
typedef struct OuterPass
{
	bool from_file;
	bool to_file;
	SpillFile files[2];
	int source; /* which file */
	SpillReader reader;
} OuterPass;

typedef struct SetJoinState
{
	JoineryState join;
	SetPhase phase;

	/* The matches of the outer row that are yet to be reported. */
	uint32 next_match;
	uint32 nmatches;

	SetCondition condition;
	SetDemand shared_demand;
	bool needs_sizes;
	SetReader reader[2];
	Lookahead *lookahead[2]; /* once the directory has outgrown the cache */
	MemoryContext context;	 /* all that counts towards work_mem */

	SetBlock block;
	bool last_block;
	bool block_is_reusable;
	uint32 next_unmatched;

	/* The inner row that did not fit in the last block. Its set is still open in the reader. */
	JoinRow *waiting;
	SetRow waiting_row;

	/* If it does not fit in an empty block either, its set is joined in slices. */
	bool slicing;
	uint32 sliced_size;

	OuterPass pass;
	SetRow outer;
	Probe probe;

	/* For counting the outer set's distinct elements. */
	Budget size_budget;
	Directory size_directory;
} SetJoinState;

/* inputs.c */
extern bool set_join_read(SetJoinState *state, JoinSide side, SetRow *row);
extern bool set_join_open_row(SetJoinState *state, JoinSide side, SetRow *row);
extern bool set_join_load_block(SetJoinState *state);
extern void set_join_drop_block(SetJoinState *state, bool restart);
extern void set_join_begin_pass(SetJoinState *state);
extern void set_join_save_outer(SetJoinState *state);
extern bool set_join_end_pass(SetJoinState *state);
extern void set_join_forget_inputs(SetJoinState *state);

/* plan.c */
extern bool describe_set_lookup(const JoinRequest *request, JoinOffer *offer);

/* exec.c */
extern const JoinCounter set_join_counters[];
extern void set_join_prepare(JoineryState *join);
extern void set_join_init_memory(SetJoinState *state, Size memory);
extern SetDemand set_join_shared_demand(SetJoinState *state);
extern SetPhase set_join_start_probe(SetJoinState *state);
extern Size set_join_bytes(const SetJoinState *state);
extern void set_join_begin(JoineryState *join);
extern JoinEvent set_join_next(JoineryState *join);
extern bool set_join_rescan(JoineryState *join, bool inner_unchanged);
extern void set_join_end(JoineryState *join);

static inline bool
set_join_is_contained(const SetJoinState *state, JoinSide side)
{
	return state->condition.test == SET_IS_CONTAINED && state->condition.demanding_side == side;
}

static inline bool
set_join_in_last_slice(const SetJoinState *state)
{
	return state->reader[INNER_SIDE].position == state->reader[INNER_SIDE].count;
}

#endif

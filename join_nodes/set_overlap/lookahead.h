/*
 * lookahead.h
 *	  A short queue of rows, read early so that the cache misses of their elements overlap.
 */
#ifndef JOINERY_SET_OVERLAP_LOOKAHEAD_H
#define JOINERY_SET_OVERLAP_LOOKAHEAD_H

#include "join_nodes/lookup/sets/inverted_block.h"
#include "join_nodes/executor/join_state.h"

#define LOOKAHEAD_ROWS 64
#define LOOKAHEAD_ELEMENTS MAX_PREFETCHED_ELEMENTS
#define LOOKAHEAD_BYTES 8192

/* What is known of a row besides its columns. Outer rows take it from one block to the next. */
typedef struct RowNotes
{
	uint64 key;
	bool has_key;	/* no equality key is NULL */
	int32 size;		/* of the set; -1 until counted */
	uint32 overlap; /* with the earlier slices of an oversize inner set */
} RowNotes;

typedef struct QueuedRow
{
	RowNotes notes;
	Size offset;		  /* in the buffer */
	const uint32 *hashes; /* of its elements, or NULL */
} QueuedRow;

typedef struct Lookahead
{
	RowLayout layout;
	char *buffer;
	Size used;
	Size capacity;
	int count;
	int next;
	int nhashes;
	QueuedRow rows[LOOKAHEAD_ROWS];
	uint32 hashes[LOOKAHEAD_ELEMENTS];
} Lookahead;

extern Lookahead *lookahead_create(const JoineryState *join, JoinSide side);
extern void lookahead_clear(Lookahead *queue);
extern bool lookahead_push(Lookahead *queue, JoineryState *join, JoinSide side, SetReader *reader,
						   const RowNotes *notes);

static inline bool
lookahead_is_empty(const Lookahead *queue)
{
	return queue == NULL || queue->next == queue->count;
}

/* Loads the next row, which stays valid until the queue is cleared. */
static inline const QueuedRow *
lookahead_pop(Lookahead *queue, JoineryState *join, JoinSide side)
{
	const QueuedRow *queued = &queue->rows[queue->next++];
	JoinRow *row = (JoinRow *) (queue->buffer + queued->offset);

	row_unpack(&queue->layout, row, join->values, join->nulls);
	join->side[side].matched = &row->matched;
	return queued;
}

#endif

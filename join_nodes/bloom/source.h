/*
 * source.h
 *	  One side's rows, a batch at a time: first their hashes, and a row's columns on demand.
 *
 * A row with a NULL key is dropped, unless its side is preserved.  It then gets an arbitrary hash,
 * and goes the way of all others until keys are compared.
 */
#ifndef JOINERY_BLOOM_SOURCE_H
#define JOINERY_BLOOM_SOURCE_H

#include "join_nodes/bloom/partitions.h"
#include "join_nodes/executor/join_state.h"

#define SOURCE_BATCH_ROWS MaxHeapTuplesPerPage

typedef enum SourceKind
{
	SOURCE_PAGES, /* a batch is a page of the input's scan */
	SOURCE_ROWS,  /* a batch is one row of the input, which is loaded already */
	SOURCE_AHEAD, /* rows of the input are packed until there is a batch */
	SOURCE_DISK
} SourceKind;

typedef struct RowSource
{
	JoineryState *join;
	JoinSide side;
	JoinInput *input;
	SourceKind kind;

	/* Optional: drops rows that come from the input one by one. */
	bool (*keeps)(JoineryState *join, uint64 hash);

	int count;
	int next; /* the caller's place in the batch */
	uint64 hashes[SOURCE_BATCH_ROWS];
	JoinRow *rows[SOURCE_BATCH_ROWS];

	uint64 null_keys;
	Arena ahead;
	ChainReader reader;
	HashCursor unread;
} RowSource;

extern void source_init(RowSource *source, JoineryState *join, JoinSide side, Size budget);
extern void source_start_input(RowSource *source);
extern void source_start_disk(RowSource *source, List *chains, bool keeps_matches);

/* Rows of the last batch become invalid.  False at the end. */
extern bool source_next_batch(RowSource *source);

/* Shortens the batch to the rows at some ascending positions. */
extern void source_keep(RowSource *source, const uint16 *positions, int count);

/* False if the row turns out to fail a condition of its scan. */
static inline bool
source_load(RowSource *source, int row)
{
	JoineryState *join = source->join;
	JoinInput *input = source->input;

	if (source->kind == SOURCE_PAGES)
	{
		if (!page_scan_accepts(input->reader, row))
			return false;
		page_scan_row(input->reader, row, join->values + input->first_column,
					  join->nulls + input->first_column);
		input->own_matched = false;
	}
	else if (source->kind != SOURCE_ROWS)
		join_load(join, source->side, source->rows[row]);
	return true;
}

static inline bool
source_is_packed(const RowSource *source)
{
	return source->kind >= SOURCE_AHEAD;
}

/* Prepares a row for source_pack(), and returns its size; 0 if it fails a condition of its scan. */
static inline Size
source_measure(RowSource *source, int row)
{
	if (source_is_packed(source))
		return source->rows[row]->size;
	return source_load(source, row) ? join_row_size(source->join, source->side) : 0;
}

static inline void
source_pack(const RowSource *source, int row, JoinRow *to)
{
	if (source_is_packed(source))
		memcpy(to, source->rows[row], source->rows[row]->size);
	else
		join_pack(source->join, source->side, to);
}

#endif

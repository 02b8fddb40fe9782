/*
 * sorted_block.h
 *	  Rows of one side in memory, and the form in which they are swept.
 */
#ifndef JOINERY_EXTENTS_SORTED_BLOCK_H
#define JOINERY_EXTENTS_SORTED_BLOCK_H

#include "join_nodes/rows/arena.h"
#include "join_nodes/lookup/extents/row_format.h"
#include "join_nodes/lookup/extents/spans.h"

#define MAX_SPAN_LEVELS (64 / SPAN_GROUP_BITS)

/* An ORDER_COMPARED axis is never part of a plane. */
#define CODE_SPANS 1

typedef struct RowBlock
{
	const RowFormat *format;
	Arena arena;
	SortItem *items;
	size_t count;
	size_t capacity;
	Size limit;		 /* bytes at which the block is full */
	Size span_bytes; /* for each row, with its share of the levels */
	size_t prepared; /* the count when row_block_prepare() last ran */

	/*
	 * For each axis, a span for each item, and above them levels in which a span covers SPAN_GROUP
	 * of the level below.  On an ORDER_COMPARED axis the halves point to the two StoredBounds,
	 * and spans[CODE_SPANS] holds those bounds' codes, which decide most tests.
	 */
	Span *spans[MAX_AXES];
	size_t span_capacity;
	size_t level_start[MAX_SPAN_LEVELS];
	bool has_levels;
} RowBlock;

extern void row_block_init(RowBlock *block, const RowFormat *format, Size budget);
extern void row_block_grow(RowBlock *block);

/* Makes room for so many items in all, if they fit: growing by steps splits huge pages. */
extern void row_block_expect(RowBlock *block, double rows, Size row_bytes);

/* Both empty the block; the first keeps its memory. */
extern void row_block_reset(RowBlock *block);
extern void row_block_release(RowBlock *block);

/* Sorts as compare_rows() does.  Both return how many rows were not in order already. */
extern size_t row_block_sort(RowBlock *block);

/* Sorts for a sweep with "partner", which is not empty, and makes the spans. */
extern size_t row_block_prepare(RowBlock *block, const RowBlock *partner);
extern void row_block_build_levels(RowBlock *block);

static inline Size
row_block_bytes(const RowBlock *block)
{
	return block->arena.used + block->capacity * sizeof(SortItem) +
		   block->count * block->span_bytes;
}

static inline bool
row_block_is_full(const RowBlock *block)
{
	return row_block_bytes(block) >= block->limit && block->count > 0;
}

/* The row lies in the block's arena. */
static inline void
row_block_append(RowBlock *block, uint64 key, JoinRow *row)
{
	if (unlikely(block->count == block->capacity))
		row_block_grow(block);
	block->items[block->count++] = (SortItem){.key = key, .pointer = row};
}

static inline void
row_block_append_copy(RowBlock *block, uint64 key, const JoinRow *row)
{
	row_block_append(block, key, memcpy(arena_alloc(&block->arena, row->size), row, row->size));
}

static inline const StoredBound *
span_bound(uint64 half)
{
	return (const StoredBound *) (uintptr_t) half;
}

#endif

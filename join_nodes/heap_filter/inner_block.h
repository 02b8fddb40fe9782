/*
 * inner_block.h
 *	  A block of sorted inner rows: the unit in which they are written, read and searched.
 *
 *		header | extents | rows | keys | offsets | gathered rows
 *
 * A block is searched just as it was read, so a pass over the inner input does no work for each
 * inner row.  Rows that already lie in a few sorted runs are not written a second time.  The stored
 * block then ends before them, and has an extent for each run, from which reading gathers them.
 */
#ifndef JOINERY_HEAP_FILTER_INNER_BLOCK_H
#define JOINERY_HEAP_FILTER_INNER_BLOCK_H

#include "join_nodes/rows/row.h"
#include "support/spill.h"

/* Only a block of one row is larger.  Offsets count in MAXIMUM_ALIGNOF, and must fit 16 bits. */
#define INNER_BLOCK_MAX_BYTES ((Size) 128 * 1024)

typedef struct InnerBlock
{
	uint32 stored_bytes;
	uint32 gathered_bytes;
	uint32 count;
	uint32 extent_count;
	uint64 rows_before; /* in the whole input */
	SpillRun extents[FLEXIBLE_ARRAY_MEMBER];
} InnerBlock;

#define INNER_BLOCK_BYTES_PER_ROW (sizeof(uint64) + sizeof(uint16))
#define INNER_BLOCK_MAX_ROWS (INNER_BLOCK_MAX_BYTES / (sizeof(JoinRow) + INNER_BLOCK_BYTES_PER_ROW))

/* The size of a block whose rows and extents take so many bytes. */
static inline Size
inner_block_size_for(Size bytes, Size count)
{
	return MAXALIGN(sizeof(InnerBlock) + bytes + count * INNER_BLOCK_BYTES_PER_ROW);
}

static inline Size
inner_block_size(const InnerBlock *block)
{
	return (Size) block->stored_bytes + block->gathered_bytes;
}

static inline uint16 *
inner_block_offsets(const InnerBlock *block)
{
	return (uint16 *) ((char *) block + block->stored_bytes -
					   MAXALIGN(block->count * sizeof(uint16)));
}

static inline uint64 *
inner_block_keys(const InnerBlock *block)
{
	return (uint64 *) inner_block_offsets(block) - block->count;
}

static inline JoinRow *
inner_block_row(const InnerBlock *block, uint32 index)
{
	return (JoinRow *) ((char *) block +
						(Size) inner_block_offsets(block)[index] * MAXIMUM_ALIGNOF);
}

#endif

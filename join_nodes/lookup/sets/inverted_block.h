/*
 * inverted_block.h
 *	  Some inner rows, and for each of their elements the rows that hold it.
 */
#ifndef JOINERY_SETS_INVERTED_BLOCK_H
#define JOINERY_SETS_INVERTED_BLOCK_H

#include "join_nodes/rows/row.h"
#include "join_nodes/lookup/sets/condition.h"
#include "join_nodes/lookup/sets/bit_counters.h"
#include "join_nodes/lookup/sets/directory.h"

/*
 * In a finished block, DirectoryEntry.rows is a row's number if only that row holds the element,
 * and otherwise one of these tags and a position.
 */
#define ROWS_IN_LIST 0x40000000	  /* in lists[]: a count, and then the rows in order */
#define ROWS_IN_BITMAP 0x80000000 /* the number of a bitmap */
#define ROWS_POSITION 0x3FFFFFFF

/* The rank of a row whose NULL element is an error as soon as the row meets another. */
#define RANK_FORBIDDEN PG_UINT32_MAX

/* The most that set_block_prefetch() takes. */
#define MAX_PREFETCHED_ELEMENTS 256

typedef struct BlockRow
{
	uint64 key;			  /* the row key of the equalities */
	uint32 rank;		  /* the overlap that the row demands if inner rows do; else its size */
	uint32 size;		  /* distinct elements */
	uint32 packed;		  /* where the JoinRow is */
	uint32 first_element; /* in SetBlock.elements */
} BlockRow;

typedef struct BlockOptions
{
	Size memory;
	bool keyed;
	bool sorted;	   /* by key and rank */
	bool rows_demand;  /* rank is a demand */
	bool contained;	   /* a row demands all of its elements */
	bool keeps_counts; /* the overlap of each match is wanted */
	bool few_elements; /* one side is a scalar, so that there is nothing to add up */
} BlockOptions;

typedef struct SetBlock
{
	BlockOptions options;
	MemoryContext context;
	Budget budget;
	Directory directory;

	uint32 nrows;
	BlockRow *rows;
	GrowingArray row_array;
	GrowingArray packed_rows;
	Size row_stride; /* if the packed rows are of one size and in order, else 0 */
	bool has_forbidden;

	/* While rows are added, DirectoryEntry.rows counts the rows. */
	GrowingArray elements; /* the EntryIds of each row in turn */
	GrowingArray repeated; /* the EntryIds that are in several rows */
	Size list_words;	   /* what those would take as lists; the budget is charged in advance */

	uint32 nstripes;
	Size bitmap_words;
	uint32 nbitmaps;
	uint32 nlists;
	uint64 *bitmaps; /* an empty one follows the last */
	uint32 *lists;
	Planes demands; /* the ranks, if options.rows_demand */

	/* Space for a probe, which leaves the tallies at zero. */
	uint32 *tallies;
	uint32 *matches;
	uint32 *overlaps; /* if options.keeps_counts */
} SetBlock;

extern void set_block_init(SetBlock *block, const BlockOptions *options);
extern void set_block_reset(SetBlock *block);
extern bool set_block_reserve(SetBlock *block, const SetReader *reader, Size row_bytes);
extern JoinRow *set_block_add(SetBlock *block, SetReader *reader, uint64 key, SetDemand demand,
							  Size row_bytes);
extern JoinRow *set_block_add_forbidden(SetBlock *block, uint64 key, Size row_bytes);
extern void set_block_finish(SetBlock *block);
extern void set_block_prefetch(const SetBlock *block, const EntryId *ids, int count);

static inline JoinRow *
block_packed_row(const SetBlock *block, uint32 row)
{
	Size offset = block->row_stride > 0 ? row * block->row_stride : block->rows[row].packed;

	return (JoinRow *) (block->packed_rows.data + offset);
}

static inline uint64 *
block_bitmap(const SetBlock *block, uint32 number)
{
	return block->bitmaps + number * block->bitmap_words;
}

#endif

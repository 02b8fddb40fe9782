/*
 * sorted_inner.h
 *	  The inner input once it is sorted: a sequence of blocks, divided into segments by key.
 *
 * A segment holds all rows of a range of keys.  It is one block, unless a group of equal keys
 * overflows that, or the input is so large that memory cannot hold a fence key for each block.
 * The first segments may be resident in memory; the others are read from temporary files.
 */
#ifndef JOINERY_HEAP_FILTER_SORTED_INNER_H
#define JOINERY_HEAP_FILTER_SORTED_INNER_H

#include "storage/buffile.h"

#include "join_nodes/heap_filter/inner_block.h"
#include "join_nodes/executor/join_keys.h"

typedef struct SortedInner
{
	JoinKeys *keys;
	bool compare_ties; /* rows of equal row key are ordered by join_keys_compare() */
	Size memory;	   /* of the whole join */

	uint64 rows;
	uint64 size; /* of all blocks, as they are in memory */
	uint64 last_key;

	/* Segment i has the positions from starts[i] to starts[i + 1], and keys from fences[i] on. */
	int segment_count;
	uint64 *starts;
	uint64 *fences;
	JoinRow **fence_rows; /* with compare_ties, for all segments but the first */

	/* Positions below resident_bytes are in "resident", the others in "file" less file_shift. */
	char *resident;
	Size resident_bytes;
	TempFile file;
	uint64 file_shift;
	TempFile runs;
	uint64 disk_bytes;

	BufFile *match_bits; /* one for each row; NULL until some are saved */

	/* The block being filled; later, the last one read. */
	InnerBlock *buffer;
	Size buffer_capacity;
	Size block_bytes;
	Size read_bytes; /* enough for any stored block but one of a single wide row */
} SortedInner;

extern Size sorted_inner_block_bytes(Size memory);

/* How many of so many bytes of blocks are best kept in memory. */
extern double sorted_inner_resident_share(double size, Size memory);

/* Makes room in the buffer for a block of this size, and keeps its first block_bytes. */
extern void sorted_inner_fit_buffer(SortedInner *inner, Size bytes);

/* Reads as many of the first segments as pays into the current memory context. */
extern void sorted_inner_load_resident(SortedInner *inner);

/* Returns the block at *position, valid until the next call, and moves past it; "end" bounds it. */
extern InnerBlock *sorted_inner_read(SortedInner *inner, uint64 *position, uint64 end);

/* A block that is not resident loses its rows' "matched" flags unless they are saved. */
extern void sorted_inner_save_matches(SortedInner *inner, const InnerBlock *block);
extern void sorted_inner_restore_matches(SortedInner *inner, InnerBlock *block);

/* Deletes the files and frees the memory. */
extern void sorted_inner_close(SortedInner *inner);

static inline uint64
sorted_inner_end(const SortedInner *inner)
{
	return inner->starts[inner->segment_count];
}

static inline bool
sorted_inner_is_resident(const SortedInner *inner, int segment)
{
	return inner->starts[segment] < inner->resident_bytes;
}

#endif

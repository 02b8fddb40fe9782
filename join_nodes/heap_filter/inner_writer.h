/*
 * inner_writer.h
 *	  Makes a SortedInner of rows that come in order.
 */
#ifndef JOINERY_HEAP_FILTER_INNER_WRITER_H
#define JOINERY_HEAP_FILTER_INNER_WRITER_H

#include "join_nodes/heap_filter/sorted_inner.h"
#include "support/run_merger.h"

/* Where a row of the unfinished block lies: in the block itself, or in an extent. */
typedef struct PendingRow
{
	uint64 key;
	int32 extent; /* or -1 */
	uint32 offset;
} PendingRow;

typedef struct InnerWriter
{
	SortedInner *inner;
	bool distinct; /* only the first row of each key is kept */
	uint64 position;
	Size resident_capacity;

	int segment_capacity;
	Size fence_row_bytes;
	uint64 blocks_per_segment;
	uint64 blocks_in_last_segment;

	PendingRow *pending;
	Size pending_bytes; /* of the extents and rows in the block itself */
	JoinRow *last_row;
	bool began_within_group;
} InnerWriter;

/* The share of a join's memory that a writer and its SortedInner take. */
extern Size inner_writer_memory(Size memory);

/* Is it better to leave rows of this mean size in so many runs than to write them again? */
extern bool inner_writer_should_gather(Size memory, double run_count, double row_bytes);

/* Everything is allocated in the current memory context, which must be the same for all calls. */
extern void inner_writer_init(InnerWriter *writer, SortedInner *inner, JoinKeys *keys,
							  bool distinct, Size memory);

/* Says, before the first row, that all rows fit in memory and that no file is wanted. */
extern void inner_writer_stay_in_memory(InnerWriter *writer, Size expected_bytes);

/* Says, before the first row, that rows may be left in so many runs.  Not for distinct rows. */
extern void inner_writer_gather_from(InnerWriter *writer, int run_count);

/* Would this row keep the order? */
extern bool inner_writer_may_append(const InnerWriter *writer, uint64 key, const JoinRow *row);
extern void inner_writer_append(InnerWriter *writer, uint64 key, const JoinRow *row);

/* Appends the merger's current row by its place.  The caller gives the SortedInner the file. */
extern void inner_writer_refer(InnerWriter *writer, const RunMerger *merger);

extern void inner_writer_finish(InnerWriter *writer);

#endif

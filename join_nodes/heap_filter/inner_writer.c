/*
 * inner_writer.c
 *	  Cuts sorted inner rows into blocks, and the blocks into segments.
 */
#include "postgres.h"

#include "utils/memutils.h"

#include "support/huge_pages.h"
#include "join_nodes/heap_filter/inner_writer.h"

/* Each segment has a bucket in the queue, whose last chunk is partly empty. */
#define MEMORY_PER_SEGMENT 4096
#define MAX_SEGMENTS (1 << 20)

/* Rows left in runs lie beside a second copy of their keys, which each pass reads as well. */
#define MIN_GATHERED_ROW_BYTES (3 * SPILL_KEY_BYTES)

static Size
fence_row_budget(Size memory)
{
	return memory / 32;
}

Size
inner_writer_memory(Size memory)
{
	return 2 * sorted_inner_block_bytes(memory) + 2 * fence_row_budget(memory);
}

/* Gathering takes a system call for each run, which is too dear for less than a page. */
bool
inner_writer_should_gather(Size memory, double run_count, double row_bytes)
{
	return run_count * BLCKSZ <= (double) sorted_inner_block_bytes(memory) &&
		   row_bytes >= MIN_GATHERED_ROW_BYTES;
}

static void
start_block(InnerWriter *writer, uint32 extent_count)
{
	InnerBlock *block = writer->inner->buffer;

	*block = (InnerBlock){.extent_count = extent_count, .rows_before = writer->inner->rows};
	writer->pending_bytes = extent_count * sizeof(SpillRun);
	memset(block->extents, 0, writer->pending_bytes);
}

void
inner_writer_init(InnerWriter *writer, SortedInner *inner, JoinKeys *keys, bool distinct,
				  Size memory)
{
	Size block_bytes = sorted_inner_block_bytes(memory);
	Size most_rows = block_bytes / (sizeof(JoinRow) + INNER_BLOCK_BYTES_PER_ROW);
	int capacity = 16;

	*inner = (SortedInner){
		.keys = keys,
		.compare_ties = keys->ordered && !keys->exact,
		.memory = memory,
		.starts = palloc((capacity + 1) * sizeof(uint64)),
		.fences = palloc(capacity * sizeof(uint64)),
		.fence_rows = palloc(capacity * sizeof(JoinRow *)),
		.buffer = palloc(block_bytes),
		.buffer_capacity = block_bytes,
		.block_bytes = block_bytes,
	};
	*writer = (InnerWriter){
		.inner = inner,
		.distinct = distinct,
		.segment_capacity = capacity,
		.blocks_per_segment = 1,
		.pending = palloc(most_rows * sizeof(PendingRow)),
	};
	start_block(writer, 0);
}

void
inner_writer_stay_in_memory(InnerWriter *writer, Size expected_bytes)
{
	writer->resident_capacity = expected_bytes;
	writer->inner->resident = MemoryContextAllocHuge(CurrentMemoryContext, expected_bytes);
	advise_huge_pages(writer->inner->resident, expected_bytes);
}

void
inner_writer_gather_from(InnerWriter *writer, int run_count)
{
	Assert(writer->inner->rows == 0 && !writer->distinct);
	start_block(writer, run_count);
}

static void
index_block(const InnerWriter *writer, InnerBlock *block)
{
	Size bases[1 + INNER_BLOCK_MAX_BYTES / BLCKSZ] = {0};
	Size base = block->stored_bytes = inner_block_size_for(writer->pending_bytes, block->count);
	uint64 *keys = inner_block_keys(block);
	uint16 *offsets = inner_block_offsets(block);

	for (uint32 i = 0; i < block->extent_count; i++)
	{
		bases[1 + i] = base;
		base += block->extents[i].end - block->extents[i].start;
	}
	memset((char *) block + block->stored_bytes - MAXIMUM_ALIGNOF, 0, MAXIMUM_ALIGNOF);
	for (uint32 i = 0; i < block->count; i++)
	{
		const PendingRow *row = &writer->pending[i];

		keys[i] = row->key;
		offsets[i] = (bases[1 + row->extent] + row->offset) / MAXIMUM_ALIGNOF;
	}
}

static void
write_block(InnerWriter *writer)
{
	SortedInner *inner = writer->inner;
	InnerBlock *block = inner->buffer;
	Size bytes;

	index_block(writer, block);
	bytes = block->stored_bytes;
	if (inner->resident != NULL)
	{
		if (writer->position + bytes > writer->resident_capacity)
		{
			writer->resident_capacity = writer->position + bytes + writer->position / 64;
			inner->resident = repalloc_huge(inner->resident, writer->resident_capacity);
		}
		memcpy(inner->resident + writer->position, block, bytes);
		inner->resident_bytes += bytes;
	}
	else
	{
		temp_file_write(&inner->file, writer->position, block, bytes);
		inner->disk_bytes += bytes;
	}
	inner->size += inner_block_size(block);
	inner->read_bytes = Max(inner->read_bytes, Min(bytes, inner->block_bytes));
	writer->position += bytes;
	writer->blocks_in_last_segment++;
	start_block(writer, block->extent_count);
}

static void
merge_segments_in_pairs(InnerWriter *writer)
{
	SortedInner *inner = writer->inner;

	for (int i = 0; i < inner->segment_count; i++)
	{
		JoinRow *row = inner->fence_rows[i];

		if (i % 2 == 0)
		{
			inner->starts[i / 2] = inner->starts[i];
			inner->fences[i / 2] = inner->fences[i];
			inner->fence_rows[i / 2] = row;
		}
		else if (row != NULL)
		{
			writer->fence_row_bytes -= GetMemoryChunkSpace(row);
			pfree(row);
		}
	}
	inner->segment_count = (inner->segment_count + 1) / 2;
	writer->blocks_per_segment *= 2;
}

/* Starts a segment at this row, the first of its key and of its block, if memory allows. */
static void
consider_fence(InnerWriter *writer, uint64 key, const JoinRow *row)
{
	SortedInner *inner = writer->inner;
	bool needs_row = inner->compare_ties && inner->segment_count > 0;
	Size budget = fence_row_budget(inner->memory);
	int segment;

	if (inner->segment_count > 0 && writer->blocks_in_last_segment < writer->blocks_per_segment)
		return;
	if (needs_row && row->size > budget / 4)
		return;
	if (inner->segment_count >= (int) Min(inner->memory / MEMORY_PER_SEGMENT, MAX_SEGMENTS) ||
		writer->fence_row_bytes > budget)
		merge_segments_in_pairs(writer);

	if (inner->segment_count == writer->segment_capacity)
	{
		Size capacity = writer->segment_capacity *= 2;

		inner->starts = repalloc(inner->starts, (capacity + 1) * sizeof(uint64));
		inner->fences = repalloc(inner->fences, capacity * sizeof(uint64));
		inner->fence_rows = repalloc(inner->fence_rows, capacity * sizeof(JoinRow *));
	}
	segment = inner->segment_count++;
	inner->starts[segment] = writer->position;
	inner->fences[segment] = key;
	inner->fence_rows[segment] = NULL;
	if (needs_row)
	{
		inner->fence_rows[segment] = memcpy(palloc(row->size), row, row->size);
		writer->fence_row_bytes += GetMemoryChunkSpace(inner->fence_rows[segment]);
	}
	writer->blocks_in_last_segment = 0;
}

static inline int
compare_with_last(const InnerWriter *writer, uint64 key, const JoinRow *row)
{
	const SortedInner *inner = writer->inner;

	if (inner->rows == 0)
		return 1;
	if (key != inner->last_key)
		return key > inner->last_key ? 1 : -1;
	return inner->compare_ties ? join_keys_compare_inner(row, writer->last_row, inner->keys) : 0;
}

bool
inner_writer_may_append(const InnerWriter *writer, uint64 key, const JoinRow *row)
{
	return compare_with_last(writer, key, row) >= 0;
}

/*
 * Adds a row that will take so many bytes to a block, where the caller has yet to place it.
 *
 * A segment can start only where the key changes.  So a block ends at the first such place once it
 * is nearly full, or if it began within a group, and elsewhere only when it has to.
 */
static inline PendingRow *
add_row(InnerWriter *writer, uint64 key, const JoinRow *row, Size bytes)
{
	SortedInner *inner = writer->inner;
	Size size = inner_block_size_for(writer->pending_bytes + inner->buffer->gathered_bytes + bytes,
									 inner->buffer->count + 1);
	PendingRow *pending;

	Assert(inner->rows == 0 || key >= inner->last_key);
	if (size > inner->block_bytes / 4 * 3 || writer->began_within_group || inner->rows == 0)
	{
		bool new_key = compare_with_last(writer, key, row) != 0;

		if (new_key || size > inner->block_bytes)
		{
			if (inner->rows > 0)
				write_block(writer);
			if (new_key)
				consider_fence(writer, key, row);
			writer->began_within_group = !new_key;
			sorted_inner_fit_buffer(inner, inner_block_size_for(writer->pending_bytes + bytes, 1));
		}
	}

	writer->last_row = (JoinRow *) ((char *) inner->buffer->extents + writer->pending_bytes);
	pending = &writer->pending[inner->buffer->count++];
	pending->key = inner->last_key = key;
	inner->rows++;
	return pending;
}

void
inner_writer_append(InnerWriter *writer, uint64 key, const JoinRow *row)
{
	PendingRow *pending;

	if (writer->distinct && compare_with_last(writer, key, row) == 0)
		return;
	pending = add_row(writer, key, row, row->size);
	pending->extent = -1;
	pending->offset = sizeof(InnerBlock) + writer->pending_bytes;
	memcpy(writer->last_row, row, row->size);
	writer->pending_bytes += row->size;
}

void
inner_writer_refer(InnerWriter *writer, const RunMerger *merger)
{
	Size bytes = SPILL_KEY_BYTES + spill_row_size(merger->row);
	PendingRow *pending = add_row(writer, merger->key, merger->row, bytes);
	InnerBlock *block = writer->inner->buffer;
	SpillRun *extent = &block->extents[merger->run];

	if (extent->start == extent->end)
		extent->start = extent->end = spill_reader_position(&merger->readers[merger->run]);
	pending->extent = merger->run;
	pending->offset = extent->end - extent->start + SPILL_KEY_BYTES;
	extent->end += bytes;
	block->gathered_bytes += bytes;

	/* Into the block's free space, only to be compared with the next row. */
	if (writer->inner->compare_ties)
		memcpy(writer->last_row, merger->row, spill_row_size(merger->row));
}

void
inner_writer_finish(InnerWriter *writer)
{
	SortedInner *inner = writer->inner;

	if (inner->rows > 0)
		write_block(writer);
	inner->starts[inner->segment_count] = writer->position;
	sorted_inner_fit_buffer(inner, 0);
	pfree(writer->pending);
}

/*
 * sorted_inner.c
 *	  Reads the blocks of the sorted inner input, and remembers which of its rows have matched.
 */
#include "postgres.h"

#include "utils/memutils.h"

#include "support/huge_pages.h"
#include "join_nodes/heap_filter/sorted_inner.h"

Size
sorted_inner_block_bytes(Size memory)
{
	return Max(BLCKSZ, Min(MAXALIGN_DOWN(memory / 64), INNER_BLOCK_MAX_BYTES));
}

/*
 * With x bytes on disk, each run reads x, and the number of runs is in inverse proportion to the
 * queue's size, memory - (size - x).  The product is least at x = 2 (size - memory).
 */
double
sorted_inner_resident_share(double size, Size memory)
{
	double usable = (double) (memory - sorted_inner_block_bytes(memory)) * 0.85;

	return size <= usable ? size : Max(0, 2 * usable - size);
}

/* A row wider than a block stretches the buffer, but only for as long as it is there. */
void
sorted_inner_fit_buffer(SortedInner *inner, Size bytes)
{
	bytes = Max(bytes, inner->block_bytes);
	if (bytes != inner->buffer_capacity)
	{
		inner->buffer = repalloc_huge(inner->buffer, bytes);
		inner->buffer_capacity = bytes;
	}
}

InnerBlock *
sorted_inner_read(SortedInner *inner, uint64 *position, uint64 end)
{
	uint64 offset = *position - inner->file_shift;
	Size bytes = Min(end - *position, inner->read_bytes);
	InnerBlock *block;

	if (*position < inner->resident_bytes)
	{
		block = (InnerBlock *) (inner->resident + *position);
		*position += inner_block_size(block);
		return block;
	}

	temp_file_read(&inner->file, offset, inner->buffer, bytes);
	sorted_inner_fit_buffer(inner, inner_block_size(inner->buffer));
	block = inner->buffer;
	if (block->stored_bytes > bytes)
		temp_file_read(&inner->file, offset + bytes, (char *) block + bytes,
					   block->stored_bytes - bytes);

	bytes = block->stored_bytes;
	for (SpillRun *extent = block->extents; extent < block->extents + block->extent_count; extent++)
	{
		temp_file_read(&inner->runs, extent->start, (char *) block + bytes,
					   extent->end - extent->start);
		bytes += extent->end - extent->start;
	}
	*position += block->stored_bytes;
	return block;
}

/* Copies a segment to resident + *used, unless it would pass "limit". */
static bool
load_segment(SortedInner *inner, int segment, Size *used, Size limit)
{
	uint64 end = inner->starts[segment + 1];
	Size bytes = *used;

	for (uint64 position = inner->starts[segment]; position < end;)
	{
		const InnerBlock *block = sorted_inner_read(inner, &position, end);

		if (bytes + inner_block_size(block) > limit)
			return false;
		memcpy(inner->resident + bytes, block, inner_block_size(block));
		bytes += inner_block_size(block);
	}
	inner->starts[segment] = *used;
	*used = bytes;
	return true;
}

void
sorted_inner_load_resident(SortedInner *inner)
{
	Size limit = (Size) sorted_inner_resident_share((double) inner->size, inner->memory);
	Size used = 0;
	int segment = 0;

	if (!inner->file.is_open || limit == 0)
		return;

	inner->resident = MemoryContextAllocHuge(CurrentMemoryContext, limit);
	advise_huge_pages(inner->resident, limit);
	while (segment < inner->segment_count && load_segment(inner, segment, &used, limit))
		segment++;
	if (used < limit - limit / 16)
		inner->resident = repalloc_huge(inner->resident, used);

	inner->resident_bytes = used;
	inner->file_shift = used - inner->starts[segment];
	for (; segment <= inner->segment_count; segment++)
		inner->starts[segment] += inner->file_shift;
}

static void
seek_match_bits(SortedInner *inner, const InnerBlock *block)
{
	if (BufFileSeek(inner->match_bits, 0, (off_t) (block->rows_before / 8), SEEK_SET) != 0)
		ereport(ERROR, errcode_for_file_access(), errmsg("could not seek in temporary file"));
}

/* Reads the bytes that hold a block's bits, and returns their number. */
static Size
read_match_bits(SortedInner *inner, const InnerBlock *block, uint8 *bits)
{
	Size bytes = (block->rows_before % 8 + block->count + 7) / 8;

	seek_match_bits(inner, block);
	if (BufFileRead(inner->match_bits, bits, bytes) != bytes)
		ereport(ERROR, errcode(ERRCODE_DATA_CORRUPTED), errmsg("unexpected end of temporary file"));
	return bytes;
}

static void
create_match_bits(SortedInner *inner)
{
	MemoryContext caller = MemoryContextSwitchTo(GetMemoryChunkContext(inner->buffer));
	uint8 zeros[256] = {0};

	inner->match_bits = BufFileCreateTemp(false);
	MemoryContextSwitchTo(caller);
	inner->disk_bytes += inner->rows / 8;
	for (uint64 row = 0; row < inner->rows; row += 8 * sizeof(zeros))
		BufFileWrite(inner->match_bits, zeros, sizeof(zeros));
}

void
sorted_inner_save_matches(SortedInner *inner, const InnerBlock *block)
{
	uint8 bits[INNER_BLOCK_MAX_ROWS / 8 + 2];
	uint8 changed = 0;
	Size bytes;

	if (block != inner->buffer)
		return;
	if (inner->match_bits == NULL)
		create_match_bits(inner);

	bytes = read_match_bits(inner, block, bits);
	for (uint32 i = 0, bit = block->rows_before % 8; i < block->count; i++, bit++)
	{
		uint8 flag = inner_block_row(block, i)->matched << (bit % 8);

		changed |= flag & ~bits[bit / 8];
		bits[bit / 8] |= flag;
	}
	if (changed)
	{
		seek_match_bits(inner, block);
		BufFileWrite(inner->match_bits, bits, bytes);
	}
}

void
sorted_inner_restore_matches(SortedInner *inner, InnerBlock *block)
{
	uint8 bits[INNER_BLOCK_MAX_ROWS / 8 + 2];

	if (block != inner->buffer || inner->match_bits == NULL)
		return;
	read_match_bits(inner, block, bits);
	for (uint32 i = 0, bit = block->rows_before % 8; i < block->count; i++, bit++)
		inner_block_row(block, i)->matched = (bits[bit / 8] >> (bit % 8)) & 1;
}

void
sorted_inner_close(SortedInner *inner)
{
	temp_file_close(&inner->file);
	temp_file_close(&inner->runs);
	if (inner->match_bits != NULL)
		BufFileClose(inner->match_bits);
	if (inner->resident != NULL)
		pfree(inner->resident);
	for (int i = 0; i < inner->segment_count; i++)
		if (inner->fence_rows[i] != NULL)
			pfree(inner->fence_rows[i]);
	pfree(inner->fence_rows);
	pfree(inner->fences);
	pfree(inner->starts);
	pfree(inner->buffer);
}

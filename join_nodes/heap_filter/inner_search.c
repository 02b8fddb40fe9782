/*
 * inner_search.c
 *	  Finds the place of outer rows among the sorted inner ones.
 */
#include "postgres.h"

#include "join_nodes/heap_filter/inner_search.h"

/*
 * For each wanted key, the index of the first key that is not less; the last key must be such a
 * one.  The searches advance in step and without branches, so that their loads overlap.
 */
static void
lower_bounds(const uint64 *keys, uint32 key_count, const uint64 *wanted, int count,
			 uint32 *positions)
{
	memset(positions, 0, count * sizeof(uint32));
	for (; key_count > 1; key_count -= key_count / 2)
	{
		uint32 half = key_count / 2;
		const uint64 *middles = keys + half - 1;

		for (int i = 0; i < count; i++)
			positions[i] += half & -(uint32) (middles[positions[i]] < wanted[i]);
	}
}

static inline int
compare_rows(const SortedInner *inner, const JoinRow *outer_row, const JoinRow *inner_row)
{
	return join_keys_compare(inner->keys, OUTER_SIDE, outer_row, INNER_SIDE, inner_row);
}

/* Moves from the first row of the entry's row key to the first that is not below it. */
static uint32
skip_lesser_ties(const SortedInner *inner, const InnerBlock *block, uint32 low,
				 const QueueEntry *entry)
{
	const uint64 *keys = inner_block_keys(block);
	uint32 high = block->count;

	if (low + 1 == high || keys[low + 1] != entry->key)
		return low;

	/* In a segment of many blocks, most rows belong to another. */
	if (inner->size > inner->segment_count * inner->block_bytes && keys[high - 1] == entry->key)
	{
		if (compare_rows(inner, &entry->row, inner_block_row(block, low)) <= 0)
			return low;
		if (compare_rows(inner, &entry->row, inner_block_row(block, high - 1)) > 0)
			return high;
	}
	while (low < high)
	{
		uint32 middle = (low + high) / 2;

		if (keys[middle] == entry->key &&
			compare_rows(inner, &entry->row, inner_block_row(block, middle)) > 0)
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

bool
probe_block(const SortedInner *inner, const InnerBlock *block, QueueCursor *cursor,
			ProbeBatch *batch)
{
	const uint64 *keys = inner_block_keys(block);
	uint64 lowest = keys[0];
	uint64 span = keys[block->count - 1] - lowest;
	uint64 wanted[PROBE_BATCH_ROWS];
	QueueCursor at = *cursor;
	QueueEntry *entry;
	int count = 0;
	int found = 0;

	while (count < PROBE_BATCH_ROWS && (entry = queue_cursor_next(&at)) != NULL)
	{
		batch->entries[count] = entry;
		wanted[count] = entry->key;
		count += entry->key - lowest <= span;
	}
	*cursor = at;
	lower_bounds(keys, block->count, wanted, count, batch->positions);

	for (int i = 0; i < count; i++)
	{
		uint32 position = batch->positions[i];
		bool hit = keys[position] == wanted[i];

		entry = batch->entries[i];
		__builtin_prefetch(inner_block_row(block, position));
		if (inner->compare_ties && hit)
		{
			position = skip_lesser_ties(inner, block, position, entry);
			hit = is_partner(inner, block, position, entry);
		}
		batch->entries[found] = entry;
		batch->positions[found] = position;
		found += hit;
	}
	batch->count = found;
	return count > 0;
}

int
find_segment_by_row(const SortedInner *inner, uint64 key, const JoinRow *row)
{
	int low = 0;
	int high = find_segment(inner, key);

	if (inner->fences[high] != key)
		return high;
	while (low < high)
	{
		int middle = (low + high + 1) / 2;

		if (inner->fences[middle] < key || compare_rows(inner, row, inner->fence_rows[middle]) >= 0)
			low = middle;
		else
			high = middle - 1;
	}
	return low;
}

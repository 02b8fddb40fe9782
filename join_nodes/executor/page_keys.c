/*
 * page_keys.c
 *	  The keys of a page, a column at a time.
 */
#include "postgres.h"

#include "join_nodes/executor/page_keys.h"

void
hash_page_keys(JoinKeys *keys, JoinSide side, const int *positions, PageScan *reader,
			   uint64 *hashes, uint64 *null_keys)
{
	Datum values[MaxHeapTuplesPerPage];
	bool nulls[MaxHeapTuplesPerPage];
	bool keyless[MaxHeapTuplesPerPage];
	bool has_keyless = false;
	int count = reader->count;
	int kept = 0;

	for (int key = 0; key < keys->count; key++)
	{
		if (page_scan_column(reader, positions[key], values, nulls))
		{
			for (int row = 0; row < count; row++)
				keyless[row] = nulls[row] | (has_keyless && keyless[row]);
			has_keyless = true;
		}
		join_keys_hash_column(keys, key, side, values, nulls, count, hashes);
	}
	if (!has_keyless)
		return;

	for (int row = 0; row < count; row++)
	{
		hashes[kept] =
			null_keys != NULL && keyless[row] ? hash_for_null_key(null_keys) : hashes[row];
		reader->tuples[kept] = reader->tuples[row];
		kept += null_keys != NULL || !keyless[row];
	}
	reader->count = kept;
}

void
filter_page_keys(JoinKeys *keys, JoinSide side, const int *positions, PageScan *reader,
				 const BloomFilter *filter)
{
	uint64 hashes[MaxHeapTuplesPerPage];
	uint16 kept[MaxHeapTuplesPerPage];

	hash_page_keys(keys, side, positions, reader, hashes, NULL);
	reader->count = bloom_filter_select(filter, hashes, reader->count, kept);
	for (int i = 0; i < reader->count; i++)
		reader->tuples[i] = reader->tuples[kept[i]];
}

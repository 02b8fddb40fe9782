/*
 * page_keys.h
 *	  Hashes and filters the keys of all rows of a page.
 *
 * The keys must hash safely, and are at "positions" in the scan's output.
 */
#ifndef JOINERY_EXECUTOR_PAGE_KEYS_H
#define JOINERY_EXECUTOR_PAGE_KEYS_H

#include "join_nodes/executor/join_state.h"
#include "join_nodes/lookup/bloom_filter.h"

/* Rows that have a NULL key match nothing, so any hash will do that spreads them out. */
static inline uint64
hash_for_null_key(uint64 *null_keys)
{
	return key_hash_integer((int64)++ * null_keys);
}

/* The positions for a join's own input, none of whose keys is computed. */
static inline void
find_key_positions(const JoineryState *join, JoinSide side, int positions[JOIN_KEYS_MAX_SAFE])
{
	for (int key = 0; key < join->keys.count; key++)
		positions[key] = join->keys.key[key].column[side] - join->side[side].first_column;
}

/* With "null_keys", counts the rows that have a NULL key there; without, drops them. */
extern void hash_page_keys(JoinKeys *keys, JoinSide side, const int *positions, PageScan *reader,
						   uint64 *hashes, uint64 *null_keys);

/* Drops the rows whose key is NULL or not in the filter. */
extern void filter_page_keys(JoinKeys *keys, JoinSide side, const int *positions, PageScan *reader,
							 const BloomFilter *filter);

#endif

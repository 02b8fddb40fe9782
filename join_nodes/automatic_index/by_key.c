/*
 * by_key.c
 *	  The lookup by equalities alone, in a hash table.
 */
#include "postgres.h"

#include "join_nodes/automatic_index/site.h"
#include "join_nodes/lookup/hash_table.h"
#include "join_nodes/planner/conditions/equalities.h"
#include "join_nodes/executor/page_keys.h"

#define WANTED_KEY_HASHES 8

typedef struct KeyLookup
{
	JoineryState join;
	HashTable table;
	uint64 hash;
	HashCursor cursor;
	BloomAdder wanted; /* with a filter, the table has just the rows whose keys pass it */
} KeyLookup;

static bool
describe(const JoinRequest *request, JoinOffer *offer)
{
	offer->keys = keys_with_matching_nulls(request);
	return offer->keys != NIL;
}

static void
begin(JoineryState *join)
{
}

bool
key_lookup_can_narrow(const JoineryState *join)
{
	for (int i = 0; i < join->keys.count; i++)
		if (join->keys.key[i].nulls_match)
			return false;
	return join->side[INNER_SIDE].reader != NULL && join->side[INNER_SIDE].computed_count == 0 &&
		   join_keys_hash_safely(&join->keys);
}

static void
keep_wanted_rows(JoineryState *join, PageScan *reader)
{
	int positions[JOIN_KEYS_MAX_SAFE] = {0};

	find_key_positions(join, INNER_SIDE, positions);
	filter_page_keys(&join->keys, INNER_SIDE, positions, reader,
					 ((KeyLookup *) join)->wanted.filter);
}

void
key_lookup_narrow(JoineryState *join, int64 calls)
{
	BloomAdder *wanted = &((KeyLookup *) join)->wanted;
	int64 blocks = Min(calls * WANTED_KEY_BITS / BLOOM_BLOCK_BITS + 1, BLOOM_MAX_BLOCKS);

	Assert(wanted->filter == NULL && wanted->count == 0);
	wanted->filter = bloom_filter_create((BloomShape){(uint32) blocks, WANTED_KEY_HASHES});
	join->side[INNER_SIDE].page_filter = keep_wanted_rows;
}

void
key_lookup_announce_call(JoineryState *join)
{
	uint64 hash;

	if (join_keys_hash(&join->keys, OUTER_SIDE, &hash))
		bloom_adder_add(&((KeyLookup *) join)->wanted, hash);
}

static LoadResult
load(JoineryState *join, Size memory, Size *used, int64 *rows)
{
	HashTable *table = &((KeyLookup *) join)->table;
	BloomAdder *wanted = &((KeyLookup *) join)->wanted;
	Size filter_bytes = wanted->filter != NULL ? bloom_shape_bytes(wanted->filter->shape) : 0;
	uint64 hash;

	if (table->context == NULL)
		hash_table_init(table, memory, 0);
	if (wanted->filter != NULL)
		bloom_adder_flush(wanted);
	for (*rows = 0; join_read(join, INNER_SIDE); ++*rows)
	{
		if (!join_keys_hash(&join->keys, INNER_SIDE, &hash))
			continue;

		Size bytes = join_row_size(join, INNER_SIDE);

		if (filter_bytes + hash_table_bytes(table) + bytes > memory - memory / 16)
			return LOAD_TOO_LARGE;
		join_pack(join, INNER_SIDE, hash_table_add(table, hash, bytes));
	}
	hash_table_seal(table);
	*used = filter_bytes + hash_table_bytes(table);
	return LOAD_DONE;
}

static bool
unload(JoineryState *join, bool inner_unchanged)
{
	KeyLookup *lookup = (KeyLookup *) join;

	if (lookup->table.context != NULL)
		hash_table_reset(&lookup->table, 0);
	if (lookup->wanted.filter != NULL)
		pfree(lookup->wanted.filter);
	lookup->wanted.filter = NULL;
	join->side[INNER_SIDE].page_filter = NULL;
	return false;
}

static bool
start(JoineryState *join)
{
	KeyLookup *lookup = (KeyLookup *) join;

	lookup->cursor = (HashCursor){0};
	if (!join_keys_hash(&join->keys, OUTER_SIDE, &lookup->hash))
		return true;
	if (lookup->wanted.filter != NULL && !bloom_filter_test(lookup->wanted.filter, lookup->hash))
		return false;
	lookup->cursor = hash_table_find(&lookup->table, lookup->hash);
	return true;
}

static JoinRow *
next_row(JoineryState *join)
{
	KeyLookup *lookup = (KeyLookup *) join;

	return hash_cursor_next(&lookup->cursor, lookup->hash);
}

const LookupMethod key_lookup_method = {.join = {.name = "hash table",
												 .state_size = sizeof(KeyLookup),
												 .begin = begin,
												 .rescan = unload},
										.describe = describe,
										.row_ns = 35,
										.row_bytes = sizeof(uint64) + HASH_SLOT_BYTES_PER_ROW,
										.has_fixed_rows = true,
										.load = load,
										.start = start,
										.next_row = next_row};

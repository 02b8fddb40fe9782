/*
 * by_key.c
 *	  The lookup by equalities alone, in a hash table.
 */
#include "postgres.h"

#include "join_nodes/automatic_index/site.h"
#include "join_nodes/lookup/hash_table.h"
#include "join_nodes/planner/conditions/equalities.h"

typedef struct KeyLookup
{
	JoineryState join;
	HashTable table;
	uint64 hash;
	HashCursor cursor;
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

static LoadResult
load(JoineryState *join, Size memory, Size *used, int64 *rows)
{
	HashTable *table = &((KeyLookup *) join)->table;
	uint64 hash;

	if (table->context == NULL)
		hash_table_init(table, memory, 0);
	for (*rows = 0; join_read(join, INNER_SIDE); ++*rows)
	{
		if (!join_keys_hash(&join->keys, INNER_SIDE, &hash))
			continue;

		Size bytes = join_row_size(join, INNER_SIDE);

		if (hash_table_bytes(table) + bytes > memory - memory / 16)
			return LOAD_TOO_LARGE;
		join_pack(join, INNER_SIDE, hash_table_add(table, hash, bytes));
	}
	hash_table_seal(table);
	*used = hash_table_bytes(table);
	return LOAD_DONE;
}

static bool
unload(JoineryState *join, bool inner_unchanged)
{
	HashTable *table = &((KeyLookup *) join)->table;

	if (table->context != NULL)
		hash_table_reset(table, 0);
	return false;
}

static bool
start(JoineryState *join)
{
	KeyLookup *lookup = (KeyLookup *) join;

	lookup->cursor = join_keys_hash(&join->keys, OUTER_SIDE, &lookup->hash)
						 ? hash_table_find(&lookup->table, lookup->hash)
						 : (HashCursor){0};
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

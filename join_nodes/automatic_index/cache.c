/*
 * cache.c
 *	  Keeps the rows that calls gave, by the values of their parameters.
 *
 * Values count as the same only if their bytes are, since a subquery can tell 1.0 from 1.00.  When
 * memory is full the cache takes no more, and keeps what it has.
 */
#include "postgres.h"

#include "common/hashfn.h"
#include "executor/executor.h"
#include "utils/memutils.h"

#include "join_nodes/automatic_index/state.h"

/* Hashing larger values would cost more than cost.c allows for. */
#define MAX_KEY_BYTES 512

typedef struct CachedRow
{
	struct CachedRow *next;
	JoinRow row;
} CachedRow;

typedef struct CachedCall
{
	JoinRow *key;
	CachedRow *rows;
	uint32 hash;
	char status;
} CachedCall;

#define SH_PREFIX calls
#define SH_ELEMENT_TYPE CachedCall
#define SH_KEY_TYPE JoinRow *
#define SH_KEY key
#define SH_HASH_KEY(table, key) hash_bytes((const unsigned char *) (key), (int) (key)->size)
#define SH_EQUAL(table, a, b) ((a)->size == (b)->size && memcmp(a, b, (a)->size) == 0)
#define SH_STORE_HASH
#define SH_GET_HASH(table, entry) ((entry)->hash)
#define SH_SCOPE static inline
#define SH_DECLARE
#define SH_DEFINE
#include "lib/simplehash.h"

typedef struct ResultCache
{
	MemoryContext context;
	Bitmapset *other_params; /* on which the results depend too */
	RowLayout key_layout;
	RowLayout row_layout;
	Datum *key_values;
	bool *key_nulls;
	calls_hash *calls;
	Arena arena;
	bool is_full;

	/* The current call. */
	JoinRow *key;
	uint32 hash;
	CachedRow *rows; /* those recorded, or those yet to be fetched */
	CachedRow **end_of_rows;
} ResultCache;

static void
layout_all_columns(RowLayout *layout, TupleDesc columns)
{
	bool *wanted = memset(palloc(columns->natts + 1), true, columns->natts);

	row_layout_init(layout, columns, wanted, 0);
}

static ResultCache *
create_cache(AutomaticIndex *index)
{
	PlanState *node = &index->base.ss.ps;
	MemoryContext caller = MemoryContextSwitchTo(node->state->es_query_cxt);
	ResultCache *cache = palloc0(sizeof(ResultCache));
	TupleDesc keys = CreateTemplateTupleDesc(list_length(index->cache_keys));
	ListCell *cell;

	cache->other_params = bms_copy(node->plan->extParam);
	foreach(cell, index->cache_keys)
	{
		TupleDescInitEntry(
			keys, (AttrNumber) (foreach_current_index(cell) + 1), NULL,
			list_nth_oid(node->state->es_plannedstmt->paramExecTypes, lfirst_int(cell)), -1, 0);
		cache->other_params = bms_del_member(cache->other_params, lfirst_int(cell));
	}
	layout_all_columns(&cache->key_layout, keys);
	layout_all_columns(&cache->row_layout, index->base.ss.ss_ScanTupleSlot->tts_tupleDescriptor);
	cache->key_values = palloc(keys->natts * sizeof(Datum));
	cache->key_nulls = palloc(keys->natts * sizeof(bool));
	cache->key = palloc(MAX_KEY_BYTES);
	cache->context = AllocSetContextCreate(CurrentMemoryContext, "Automatic Index results",
										   ALLOCSET_SMALL_SIZES);
	MemoryContextSwitchTo(cache->context);
	cache->calls = calls_create(cache->context, 16, NULL);
	arena_init(&cache->arena, index_memory_limit(index, true));
	MemoryContextSwitchTo(caller);
	return cache;
}

void
note_changes_for_cache(AutomaticIndex *index, const Bitmapset *changed)
{
	ResultCache *cache = index->cache;

	if (!bms_overlap(changed, cache->other_params))
		return;
	calls_destroy(cache->calls);
	cache->calls = calls_create(cache->context, 16, NULL);
	arena_reset(&cache->arena);
	cache->is_full = false;
}

static bool
pack_key(AutomaticIndex *index)
{
	ResultCache *cache = index->cache;
	const ParamExecData *params = index->base.ss.ps.state->es_param_exec_vals;
	ListCell *cell;

	foreach(cell, index->cache_keys)
	{
		cache->key_values[foreach_current_index(cell)] = params[lfirst_int(cell)].value;
		cache->key_nulls[foreach_current_index(cell)] = params[lfirst_int(cell)].isnull;
	}

	Size bytes = row_size(&cache->key_layout, cache->key_values, cache->key_nulls);

	if (bytes > MAX_KEY_BYTES)
		return false;
	row_pack(&cache->key_layout, cache->key_values, cache->key_nulls, memset(cache->key, 0, bytes));
	return true;
}

/* If the call is not there, its rows are recorded while there is room. */
bool
find_in_cache(AutomaticIndex *index)
{
	if (!caching_pays(index))
		return false;
	if (index->cache == NULL)
		index->cache = create_cache(index);
	index->cache_attempts++;
	if (!pack_key(index))
		return false;

	ResultCache *cache = index->cache;

	cache->hash = hash_bytes((const unsigned char *) cache->key, (int) cache->key->size);

	const CachedCall *call = calls_lookup_hash(cache->calls, cache->key, cache->hash);

	cache->rows = call != NULL ? call->rows : NULL;
	cache->end_of_rows = &cache->rows;
	index->is_recording = call == NULL && !cache->is_full;
	return call != NULL;
}

TupleTableSlot *
fetch_from_cache(AutomaticIndex *index)
{
	ResultCache *cache = index->cache;
	TupleTableSlot *slot = index->base.ss.ss_ScanTupleSlot;

	if (cache->rows == NULL)
		return NULL;
	ExecClearTuple(slot);
	row_unpack(&cache->row_layout, &cache->rows->row, slot->tts_values, slot->tts_isnull);
	cache->rows = cache->rows->next;
	return ExecStoreVirtualTuple(slot);
}

/* While the table doubles, the old one and the new one both exist. */
static void *
allocate(AutomaticIndex *index, Size bytes)
{
	ResultCache *cache = index->cache;
	Size table_bytes = cache->calls->size * sizeof(CachedCall);
	bool must_grow = cache->calls->members >= cache->calls->grow_threshold;

	if (cache->arena.used + cache->arena.max_block_size + bytes +
			table_bytes * (must_grow ? 3 : 1) >
		index_memory_limit(index, true))
	{
		cache->is_full = true;
		index->is_recording = false;
		return NULL;
	}

	void *memory = arena_alloc(&cache->arena, bytes);

	index->cache_bytes = cache->arena.used + table_bytes;
	index->figures.peak_bytes =
		Max(index->figures.peak_bytes, (int64) (index->cache_bytes + index->lookup.bytes));
	return memory;
}

static bool
record_row(AutomaticIndex *index, TupleTableSlot *slot)
{
	ResultCache *cache = index->cache;

	slot_getallattrs(slot);

	CachedRow *row =
		allocate(index, offsetof(CachedRow, row) +
							row_size(&cache->row_layout, slot->tts_values, slot->tts_isnull));

	if (row == NULL)
		return false;
	row_pack(&cache->row_layout, slot->tts_values, slot->tts_isnull, &row->row);
	row->next = NULL;
	*cache->end_of_rows = row;
	cache->end_of_rows = &row->next;
	index->cache_attempts++;
	return true;
}

/* A call is entered once its last row is known, so one that the caller breaks off never is. */
void
record_in_cache(AutomaticIndex *index, TupleTableSlot *row)
{
	ResultCache *cache = index->cache;
	bool found;

	if (!TupIsNull(row) && !(record_row(index, row) && index->site.wants_one_row))
		return;

	JoinRow *key = allocate(index, cache->key->size);

	if (key != NULL)
		calls_insert_hash(cache->calls, memcpy(key, cache->key, cache->key->size), cache->hash,
						  &found)
			->rows = cache->rows;
	index->is_recording = false;
}

/*
 * store.c
 *	  Rows set aside as plain bytes, in memory and then in a temporary file.
 *
 * A tuplestore of the rows themselves would lose their ctid, by which an UPDATE finds them.
 */
#include "postgres.h"

#include "catalog/pg_type.h"
#include "executor/tuptable.h"
#include "lib/stringinfo.h"
#include "utils/memutils.h"
#include "utils/tuplestore.h"

#include "support/compat.h"
#include "join_nodes/bloom/remote/store.h"

/* A tuplestore's headers and pointer for a row. Its allocator may also double the size. */
#define ROW_OVERHEAD 64

struct BloomStore
{
	MemoryContext context;
	Tuplestorestate *rows; /* of one bytea each */
	TupleTableSlot *slot;
	StringInfoData buffer;
	int64 room;
};

BloomStore *
bloom_store_create(MemoryContext context, int memory_kb)
{
	MemoryContext caller = MemoryContextSwitchTo(
		AllocSetContextCreate(context, "Bloom Join stored rows", ALLOCSET_DEFAULT_SIZES));
	BloomStore *store = palloc(sizeof(BloomStore));
	TupleDesc row = CreateTemplateTupleDesc(1);

	TupleDescInitEntry(row, 1, NULL, BYTEAOID, -1, 0);
	store->context = CurrentMemoryContext;
	store->rows = tuplestore_begin_heap(false, false, Max(memory_kb, 64));
	store->slot = MakeSingleTupleTableSlot(row, &TTSOpsMinimalTuple);
	store->room = (int64) Max(memory_kb, 64) * 1024 * 3 / 4;
	initStringInfo(&store->buffer);
	MemoryContextSwitchTo(caller);
	return store;
}

static int64
memory_for(Size bytes)
{
	return 2 * (int64) (bytes + ROW_OVERHEAD);
}

void
bloom_store_put(BloomStore *store, const void *row, Size bytes)
{
	StringInfo buffer = &store->buffer;
	Datum value;
	bool isnull = false;

	resetStringInfo(buffer);
	appendStringInfoSpaces(buffer, VARHDRSZ);
	appendBinaryStringInfo(buffer, row, (int) bytes);
	SET_VARSIZE(buffer->data, buffer->len);
	value = PointerGetDatum(buffer->data);
	tuplestore_putvalues(store->rows, store->slot->tts_tupleDescriptor, &value, &isnull);
	store->room -= memory_for(bytes);
}

bool
bloom_store_is_full(const BloomStore *store, Size bytes)
{
	return store->room < memory_for(bytes);
}

void *
bloom_store_next(BloomStore *store, Size *bytes)
{
	MemoryContext caller = MemoryContextSwitchTo(store->context);
	bool found = tuplestore_gettupleslot(store->rows, true, false, store->slot);
	const bytea *row;
	bool isnull;

	MemoryContextSwitchTo(caller);
	if (!found)
		return NULL;
	row = (const bytea *) DatumGetPointer(slot_getattr(store->slot, 1, &isnull));
	*bytes = VARSIZE_ANY_EXHDR(row);
	resetStringInfo(&store->buffer);
	appendBinaryStringInfo(&store->buffer, VARDATA_ANY(row), (int) *bytes);
	return store->buffer.data;
}

void
bloom_store_rewind(BloomStore *store)
{
	tuplestore_rescan(store->rows);
}

void
bloom_store_close(BloomStore **store)
{
	if (*store == NULL)
		return;
	tuplestore_end((*store)->rows);
	MemoryContextDelete((*store)->context);
	*store = NULL;
}

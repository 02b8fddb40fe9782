/*
 * key_list.c
 *	  The build side's keys as "= ANY ($1)", for few keys, or for servers without joinery.
 *
 * The keys are sorted, made distinct and cut into batches. A scan that needs several is run once
 * for each. The remote server may call more strings equal than we do, and return a row for two
 * batches; so a row counts only in the batch whose range holds its key.
 */
#include "postgres.h"

#include "catalog/pg_collation.h"
#include "catalog/pg_type.h"
#include "common/string.h"
#include "executor/executor.h"
#include "miscadmin.h"
#include "nodes/makefuncs.h"
#include "utils/array.h"
#include "utils/builtins.h"
#include "utils/datum.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"
#include "utils/tuplesort.h"
#include "utils/tuplestore.h"
#include "utils/typcache.h"

#include "join_nodes/bloom/remote/key_list.h"
#include "join_nodes/bloom/tap.h"

/* Arrays of int2, int4 and int8; any other class has one type. */
#define MAX_SENT_TYPES 3

struct BloomKeyList
{
	Oid key_type;
	TypeCacheEntry *type; /* of the sorted keys */
	SortSupportData order;
	Tuplesortstate *sort;
	bool all_ascii;

	Tuplestorestate *batches; /* an array in each row */
	TupleTableSlot *slot;
	int batch_count;
	Const *only_batch[MAX_SENT_TYPES]; /* shared by all shards */
	BloomTraffic *traffic;
};

/* A scan that is run once for each batch. */
typedef struct BloomBatches
{
	BloomKeyList *list;
	BloomLink *link;
	BloomTap *tap;
	bool fetched;
	Tuplestorestate *rows; /* NULL before the first row is asked for, and after the last */
	TupleTableSlot *stored;
	TupleTableSlot *output; /* the slot that the scan's readers expect */
} BloomBatches;

/* Integers are sorted as int8, and varchar as text. */
static Oid
common_type(Oid type)
{
	return type == INT2OID || type == INT4OID ? INT8OID : type == VARCHAROID ? TEXTOID : type;
}

static Datum
as_common_type(Oid type, Datum value)
{
	if (type == INT4OID)
		return Int64GetDatum(DatumGetInt32(value));
	return type == INT2OID ? Int64GetDatum(DatumGetInt16(value)) : value;
}

bool
bloom_list_suits(const BloomLink *link, Oid type)
{
	BloomKeyType declared = link->format.columns[0];

	return common_type(link->first_key.type) == common_type(type) &&
		   common_type(declared.type) == common_type(type) &&
		   bloom_key_arrives_unchanged(link->first_key, declared);
}

BloomKeyList *
bloom_list_create(Oid type, BloomTraffic *traffic)
{
	BloomKeyList *list = palloc0(sizeof(BloomKeyList));
	Oid collation = type_is_collatable(type) ? C_COLLATION_OID : InvalidOid;
	TupleDesc row = CreateTemplateTupleDesc(1);

	list->key_type = type;
	list->type = lookup_type_cache(common_type(type), TYPECACHE_LT_OPR);
	list->order.ssup_cxt = CurrentMemoryContext;
	list->order.ssup_collation = collation;
	PrepareSortSupportFromOrderingOp(list->type->lt_opr, &list->order);
	list->sort = tuplesort_begin_datum(list->type->type_id, list->type->lt_opr, collation, false,
									   Max(work_mem / 2, 64), NULL, TUPLESORT_NONE);
	list->all_ascii = true;

	TupleDescInitEntry(row, 1, NULL, get_array_type(list->type->type_id), -1, 0);
	list->batches = tuplestore_begin_heap(false, false, Max(work_mem / 4, 64));
	list->slot = MakeSingleTupleTableSlot(row, &TTSOpsMinimalTuple);
	list->traffic = traffic;
	return list;
}

void
bloom_list_add(BloomKeyList *list, Datum key)
{
	tuplesort_putdatum(list->sort, as_common_type(list->key_type, key), false);
}

static void
store_batch(BloomKeyList *list, ArrayBuildState *keys)
{
	Datum array = makeArrayResult(keys, CurrentMemoryContext);
	bool isnull = false;

	tuplestore_putvalues(list->batches, list->slot->tts_tupleDescriptor, &array, &isnull);
	pfree(DatumGetPointer(array));
	list->batch_count++;
}

static bool
is_ascii_key(const BloomKeyList *list, Datum key)
{
	Oid type = list->type->type_id;

	if (type == NAMEOID)
		return pg_is_ascii(NameStr(*DatumGetName(key)));
	if (type == TEXTOID || type == BPCHAROID)
	{
		const text *string = (const text *) DatumGetPointer(key);

		for (size_t i = 0; i < VARSIZE_ANY_EXHDR(string); i++)
			if (IS_HIGHBIT_SET(VARDATA_ANY(string)[i]))
				return false;
	}
	return true;
}

void
bloom_list_finish(BloomKeyList *list)
{
	TypeCacheEntry *type = list->type;
	size_t limit = bloom_max_list_bytes();
	ArrayBuildState *keys = NULL;
	size_t bytes = 0;
	Datum key;
	bool isnull;

	tuplesort_performsort(list->sort);
	while (compat_tuplesort_copy_datum(list->sort, &key, &isnull))
	{
		CHECK_FOR_INTERRUPTS();
		if (keys == NULL ||
			list->order.comparator(keys->dvalues[keys->nelems - 1], key, &list->order) != 0)
		{
			Datum added;

			if (bytes >= limit)
			{
				store_batch(list, keys);
				keys = NULL;
				bytes = 0;
			}

			/* This copies and decompresses the key. */
			keys = accumArrayResult(keys, key, false, type->type_id, CurrentMemoryContext);
			added = keys->dvalues[keys->nelems - 1];
			bytes += Max(datumGetSize(added, type->typbyval, type->typlen), sizeof(Datum));
			list->all_ascii = list->all_ascii && is_ascii_key(list, added);
		}
		if (!type->typbyval)
			pfree(DatumGetPointer(key));
	}
	if (keys != NULL)
		store_batch(list, keys);
	tuplesort_end(list->sort);
	list->sort = NULL;
}

void
bloom_list_close(BloomKeyList *list)
{
	ExecDropSingleTupleTableSlot(list->slot);
	tuplestore_end(list->batches);
}

static Datum *
read_batch(BloomKeyList *list, int *count)
{
	TypeCacheEntry *type = list->type;
	Datum *keys;
	bool isnull;

	if (!tuplestore_gettupleslot(list->batches, true, false, list->slot))
		elog(ERROR, "batch of keys is missing");
	deconstruct_array(DatumGetArrayTypePCopy(slot_getattr(list->slot, 1, &isnull)), type->type_id,
					  type->typlen, type->typbyval, type->typalign, &keys, NULL, count);
	ExecClearTuple(list->slot);
	return keys;
}

/* Only an array of the column's own type is searched by hashing. Drops what is out of its range. */
static int
narrow_integers(Datum *keys, int count, Oid type)
{
	int64 max = type == INT2OID ? PG_INT16_MAX : PG_INT32_MAX;
	int kept = 0;

	for (int i = 0; i < count; i++)
	{
		int64 key = DatumGetInt64(keys[i]);

		if (key >= -max - 1 && key <= max)
			keys[kept++] =
				type == INT2OID ? Int16GetDatum((int16) key) : Int32GetDatum((int32) key);
	}
	return kept;
}

static Oid
sent_type(const BloomLink *link)
{
	return link->first_key.type == VARCHAROID ? TEXTOID : link->first_key.type;
}

static Const *
array_parameter(Datum *keys, int count, Oid type)
{
	TypeCacheEntry *entry = lookup_type_cache(type, 0);
	ArrayType *array;

	if (type == INT2OID || type == INT4OID)
		count = narrow_integers(keys, count, type);
	array = construct_array(keys, count, type, entry->typlen, entry->typbyval, entry->typalign);
	return makeConst(get_array_type(type), -1, entry->typcollation, -1, PointerGetDatum(array),
					 false, false);
}

/* Costs as much as sending it, so it is for EXPLAIN ANALYZE only. */
static int64
text_bytes(const Const *array)
{
	char *text = OidOutputFunctionCall(F_ARRAY_OUT, array->constvalue);
	int64 bytes = (int64) strlen(text);

	pfree(text);
	return bytes;
}

static void
set_condition(BloomKeyList *list, BloomLink *link, Const *array)
{
	link->condition.before = psprintf("c%d = ANY (", link->columns[0]);
	link->condition.parameter = array;

	/* With a modifier of -1 given, char[] is not written as what SQL takes for char(1)[]. */
	link->condition.after = psprintf("::%s)", format_type_with_typemod(array->consttype, -1));

	list->traffic->lists_sent++;
	if (link->site->scan->ss.ps.instrument)
	{
		int64 bytes = text_bytes(array);

		list->traffic->bytes_sent += bytes;
		list->traffic->predicted_bytes += (double) bytes;
	}
}

static bool
is_between(BloomBatches *batches, TupleTableSlot *slot, Datum first, Datum last)
{
	const BloomLink *link = batches->link;
	SortSupport order = &batches->list->order;
	bool isnull;
	Datum key = slot_getattr(slot, link->target->key.position[0] + 1, &isnull);

	if (isnull)
		return false;
	key = as_common_type(link->format.columns[0].type, key);
	return order->comparator(first, key, order) <= 0 && order->comparator(key, last, order) <= 0;
}

static void
fetch_batch(BloomBatches *batches, MemoryContext batch_context)
{
	BloomLink *link = batches->link;
	MemoryContext caller = MemoryContextSwitchTo(batch_context);
	int count;
	Datum *keys = read_batch(batches->list, &count);
	Datum first = keys[0];
	Datum last = keys[count - 1];

	set_condition(batches->list, link, array_parameter(keys, count, sent_type(link)));
	MemoryContextSwitchTo(caller);
	bloom_site_restart(link->site);
	for (;;)
	{
		TupleTableSlot *slot = batches->tap->next_row(batches->tap->node);

		if (TupIsNull(slot))
			break;
		batches->output = slot;
		if (is_between(batches, slot, first, last))
			tuplestore_puttupleslot(batches->rows, slot);
	}
	link->condition.parameter = NULL;
	MemoryContextReset(batch_context);
}

/*
 * All batches are fetched before a row is returned. A later one would see what the transaction has
 * written meanwhile, and its cursor could vanish with a savepoint.
 */
static void
fetch_batches(BloomBatches *batches)
{
	MemoryContext caller = MemoryContextSwitchTo(GetMemoryChunkContext(batches));
	MemoryContext batch_context =
		AllocSetContextCreate(CurrentMemoryContext, "key batch", ALLOCSET_DEFAULT_SIZES);

	batches->rows = tuplestore_begin_heap(false, false, Max(work_mem / 4, 64));
	batches->stored =
		MakeSingleTupleTableSlot(ExecGetResultType(batches->tap->node), &TTSOpsMinimalTuple);
	MemoryContextSwitchTo(caller);

	tuplestore_rescan(batches->list->batches);
	for (int i = 0; i < batches->list->batch_count; i++)
		fetch_batch(batches, batch_context);
	MemoryContextDelete(batch_context);
	batches->fetched = true;
}

static void
discard_rows(BloomBatches *batches)
{
	if (batches->rows == NULL)
		return;
	ExecDropSingleTupleTableSlot(batches->stored);
	tuplestore_end(batches->rows);
	batches->rows = NULL;
}

static TupleTableSlot *
next_batched_row(void *reader)
{
	BloomBatches *batches = reader;

	if (!batches->fetched)
		fetch_batches(batches);
	if (batches->rows && tuplestore_gettupleslot(batches->rows, true, false, batches->stored))
		return ExecCopySlot(batches->output, batches->stored);
	discard_rows(batches);
	return NULL;
}

/*
 * Batches come one after another, which upsets an order; an asynchronous scan must not wait; and a
 * stored row has no system columns, by which a statement that writes would find it.
 */
static bool
can_take_batches(const BloomLink *link, const BloomTap *tap)
{
	const PlannedStmt *statement = tap->node->state->es_plannedstmt;

	return !link->target->ordered && !tap->node->async_capable && tap->read == NULL &&
		   statement->commandType == CMD_SELECT && !statement->hasModifyingCTE;
}

static void
start_batches(BloomKeyList *list, BloomLink *link, BloomTap *tap)
{
	link->batches = palloc(sizeof(BloomBatches));
	*link->batches = (BloomBatches){.list = list, .link = link, .tap = tap};
	tap->read = next_batched_row;
	tap->reader = link->batches;
	bloom_tap_open(tap);
}

static Const *
only_batch(BloomKeyList *list, Oid type)
{
	Const **shared = &list->only_batch[type == INT2OID ? 1 : type == INT4OID ? 2 : 0];

	if (*shared == NULL)
	{
		int count;
		Datum *keys;

		tuplestore_rescan(list->batches);
		keys = read_batch(list, &count);
		*shared = array_parameter(keys, count, type);
	}
	return *shared;
}

bool
bloom_list_address(BloomKeyList *list, BloomLink *link)
{
	BloomTap *tap = bloom_tap(link->target->node);

	/* The remote encoding may lack a character, which would be an error. */
	if (!list->all_ascii && !link->same_encoding)
		return false;
	if (list->batch_count == 1)
		set_condition(list, link, only_batch(list, sent_type(link)));
	else if (can_take_batches(link, tap))
		start_batches(list, link, tap);
	else
		return false;
	return true;
}

void
bloom_list_withdraw(BloomLink *link)
{
	if (link->batches == NULL)
		return;
	discard_rows(link->batches);
	link->batches->tap->read = NULL;
	link->batches = NULL;
}

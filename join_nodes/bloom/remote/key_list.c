/*
 * key_list.c
 *	  The build side's keys themselves, for few keys, or for servers without joinery.
 *
 * The keys are sorted, made distinct and cut into batches. A scan that needs several is run once
 * for each. The remote server may call more strings equal than we do, and return a row for two
 * batches; so a row counts only in the batch whose range holds its key.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "catalog/pg_collation.h"
#include "catalog/pg_type.h"
#include "executor/executor.h"
#include "mb/pg_wchar.h"
#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/guc.h"
#include "utils/lsyscache.h"
#include "utils/tuplesort.h"
#include "utils/typcache.h"

#include "join_nodes/bloom/remote/remote_cursor.h"
#include "join_nodes/bloom/remote/key_list.h"
#include "join_nodes/bloom/remote/list_form.h"

/* Many build rows may share few keys. So many short keys are remembered, and not sorted again. */
#define RECENT_KEYS 1024
#define MAX_RECENT_BYTES 128

/* The most that a sort takes for a key, beside twice its size. */
#define SORT_BYTES_PER_KEY 96

/* Some keys as an array literal for each column. */
typedef struct Batch
{
	Oid types[BLOOM_MAX_COLUMNS];
	StringInfoData arrays[BLOOM_MAX_COLUMNS];
	int keys;
	double remote_bytes;
} Batch;

struct BloomKeyList
{
	MemoryContext context;
	int count;
	Oid given_types[BLOOM_MAX_COLUMNS];
	TupleDesc columns; /* of the sorted keys */
	SortSupportData order[BLOOM_MAX_COLUMNS];
	FmgrInfo outputs[BLOOM_MAX_COLUMNS];
	Tuplesortstate *sort;
	MinimalTuple recent[RECENT_KEYS];
	BloomKeyTraits traits;
	int64 room; /* in the sort's memory; see bloom_list_add() */

	TupleTableSlot *next;  /* the next key that is in no batch yet; empty at the end */
	TupleTableSlot *first; /* of the batch written last */
	TupleTableSlot *last;
	Batch *only_batch; /* shared by the scans that it suits */
	BloomTraffic *traffic;
};

typedef struct ListBatches
{
	BloomBatches base;
	BloomKeyList *list;
	BloomLink *link;
	Batch *batch;
} ListBatches;

bool
bloom_list_suits(const BloomLink *link, const Oid *types)
{
	for (int i = 0; i < link->condition.count; i++)
		if (bloom_listed_type(link->format.columns[i].type) != bloom_listed_type(types[i]))
			return false;
	return link->as_lookups || bloom_columns_take_keys(link);
}

BloomKeyList *
bloom_list_create(int count, const Oid *types, int memory_kb, BloomTraffic *traffic)
{
	BloomKeyList *list = palloc0(sizeof(BloomKeyList));
	AttrNumber numbers[BLOOM_MAX_COLUMNS];
	Oid operators[BLOOM_MAX_COLUMNS];
	Oid collations[BLOOM_MAX_COLUMNS];
	bool nulls_first[BLOOM_MAX_COLUMNS] = {0};

	list->context = CurrentMemoryContext;
	list->count = count;
	list->columns = CreateTemplateTupleDesc(count);
	for (int i = 0; i < count; i++)
	{
		Oid type = bloom_listed_type(types[i]);
		Oid output;
		bool is_varlena;

		list->given_types[i] = types[i];
		numbers[i] = (AttrNumber) (i + 1);
		operators[i] = lookup_type_cache(type, TYPECACHE_LT_OPR)->lt_opr;
		collations[i] = type_is_collatable(type) ? C_COLLATION_OID : InvalidOid;
		TupleDescInitEntry(list->columns, numbers[i], NULL, type, -1, 0);
		list->order[i].ssup_cxt = CurrentMemoryContext;
		list->order[i].ssup_collation = collations[i];
		PrepareSortSupportFromOrderingOp(operators[i], &list->order[i]);
		getTypeOutputInfo(type, &output, &is_varlena);
		fmgr_info(output, &list->outputs[i]);
	}
	list->sort =
		tuplesort_begin_heap(list->columns, count, numbers, operators, collations, nulls_first,
							 Max(memory_kb, 64), NULL, TUPLESORT_RANDOMACCESS);
	list->next = MakeSingleTupleTableSlot(list->columns, &TTSOpsMinimalTuple);
	list->first = MakeSingleTupleTableSlot(list->columns, &TTSOpsMinimalTuple);
	list->last = MakeSingleTupleTableSlot(list->columns, &TTSOpsMinimalTuple);
	list->room = (int64) Max(memory_kb, 64) * 1024;
	list->traffic = traffic;
	return list;
}

static void
note_string(BloomKeyTraits *traits, int column, const char *string, int bytes)
{
	bool ascii = true;

	for (int i = 0; i < bytes && ascii; i++)
		ascii = !IS_HIGHBIT_SET(string[i]);
	traits->beyond_ascii |= !ascii;
	if (bytes > traits->longest[column])
		traits->longest[column] =
			Max(traits->longest[column], ascii ? bytes : pg_mbstrlen_with_len(string, bytes));
}

static Datum
listed_value(BloomKeyList *list, int column, Datum value)
{
	Form_pg_attribute attribute = TupleDescAttr(list->columns, column);

	if (attribute->attlen == -1)
		value = PointerGetDatum(PG_DETOAST_DATUM_PACKED(value));
	if (attribute->atttypid == TEXTOID || attribute->atttypid == BPCHAROID)
		note_string(&list->traits, column, VARDATA_ANY(DatumGetPointer(value)),
					(int) VARSIZE_ANY_EXHDR(DatumGetPointer(value)));
	else if (attribute->atttypid == NAMEOID)
		note_string(&list->traits, column, DatumGetCString(value),
					(int) strlen(DatumGetCString(value)));
	return bloom_widen_key(list->given_types[column], value);
}

void
bloom_list_add(BloomKeyList *list, const Datum *key, uint64 hash)
{
	MinimalTuple *recent = &list->recent[hash % RECENT_KEYS];
	Datum values[BLOOM_MAX_COLUMNS];
	bool nulls[BLOOM_MAX_COLUMNS] = {0};
	MinimalTuple tuple;

	for (int i = 0; i < list->count; i++)
		values[i] = listed_value(list, i, key[i]);
	tuple = compat_form_minimal_tuple(list->columns, values, nulls);
	if (*recent != NULL && (*recent)->t_len == tuple->t_len &&
		memcmp(*recent, tuple, tuple->t_len) == 0)
		return;

	/* Where a file could fail the query, the list is given up before the sort would need one. */
	if (temp_file_limit >= 0 && (list->room -= 2 * tuple->t_len + SORT_BYTES_PER_KEY) < 0)
		return;
	tuplesort_puttupleslot(list->sort, ExecStoreMinimalTuple(tuple, list->next, false));
	ExecClearTuple(list->next);
	if (tuple->t_len > MAX_RECENT_BYTES)
		return;
	if (*recent != NULL)
		pfree(*recent);
	*recent = memcpy(MemoryContextAlloc(list->context, tuple->t_len), tuple, tuple->t_len);
}

void
bloom_list_finish(BloomKeyList *list)
{
	tuplesort_performsort(list->sort);
}

void
bloom_list_close(BloomKeyList *list)
{
	ExecClearTuple(list->next);
	tuplesort_end(list->sort);
}

static int
compare_with(BloomKeyList *list, const Datum *key, TupleTableSlot *slot)
{
	int order = 0;

	slot_getallattrs(slot);
	for (int i = 0; i < list->count && order == 0; i++)
		order = ApplySortComparator(key[i], false, slot->tts_values[i], false, &list->order[i]);
	return order;
}

static bool
read_key(BloomKeyList *list)
{
	CHECK_FOR_INTERRUPTS();
	if (!tuplesort_gettupleslot(list->sort, true, false, list->next, NULL))
		return false;
	slot_getallattrs(list->next);
	return true;
}

static void
rewind_keys(BloomKeyList *list)
{
	tuplesort_rescan(list->sort);
	(void) read_key(list);
}

/* Returns about the bytes that the value takes on the remote server. */
static size_t
append_element(StringInfo array, BloomKeyList *list, int column, Datum value)
{
	Form_pg_attribute attribute = TupleDescAttr(list->columns, column);
	int start = array->len;
	char *text;

	if (attribute->atttypid == INT8OID)
	{
		enlargeStringInfo(array, MAXINT8LEN + 1);
		array->len += pg_lltoa(DatumGetInt64(value), array->data + array->len);
		return sizeof(int64);
	}
	text = OutputFunctionCall(&list->outputs[column], value);
	appendStringInfoCharMacro(array, '"');
	for (const char *at = text; *at != '\0'; at++)
	{
		if (*at == '"' || *at == '\\')
			appendStringInfoCharMacro(array, '\\');
		appendStringInfoCharMacro(array, *at);
	}
	appendStringInfoCharMacro(array, '"');
	pfree(text);
	return attribute->attlen > 0 ? attribute->attlen : array->len - start;
}

/* Only an array of the column's own type is hashed. What that cannot hold is left out. */
static void
append_key(Batch *batch, BloomKeyList *list, const Datum *key)
{
	size_t bytes = 0;

	for (int i = 0; i < list->count; i++)
	{
		Datum value = key[i];

		if (!bloom_narrow_key(batch->types[i], &value))
			return;
	}
	for (int i = 0; i < list->count; i++)
	{
		if (batch->keys > 0)
			appendStringInfoCharMacro(&batch->arrays[i], ',');
		bytes += append_element(&batch->arrays[i], list, i, key[i]);
	}
	batch->keys++;
	batch->remote_bytes += bloom_listed_key_bytes((double) bytes);
}

/* Takes the next keys, of which there is at least one. */
static void
write_batch(Batch *batch, BloomKeyList *list, double max_bytes)
{
	int level = bloom_print_portably();

	batch->keys = 0;
	batch->remote_bytes = 0;
	for (int i = 0; i < list->count; i++)
	{
		resetStringInfo(&batch->arrays[i]);
		appendStringInfoChar(&batch->arrays[i], '{');
	}
	ExecCopySlot(list->first, list->next);
	while (!TupIsNull(list->next) && batch->remote_bytes < max_bytes)
	{
		append_key(batch, list, list->next->tts_values);
		ExecCopySlot(list->last, list->next);
		while (read_key(list) && compare_with(list, list->next->tts_values, list->last) == 0)
			;
	}
	for (int i = 0; i < list->count; i++)
		appendStringInfoChar(&batch->arrays[i], '}');
	AtEOXact_GUC(true, level);
}

static void
put_in_condition(const Batch *batch, BloomKeyList *list, BloomCondition *condition)
{
	list->traffic->lists_sent++;
	for (int i = 0; i < list->count; i++)
	{
		condition->values[i] = batch->arrays[i].data;
		list->traffic->bytes_sent += batch->arrays[i].len;
		list->traffic->predicted_bytes += batch->arrays[i].len;
	}
}

static bool
load_batch(BloomBatches *base, int number)
{
	ListBatches *batches = (ListBatches *) base;
	BloomKeyList *list = batches->list;

	if (number == 0)
		rewind_keys(list);
	if (TupIsNull(list->next))
		return false;
	write_batch(batches->batch, list, bloom_max_list_bytes(batches->link->table));
	put_in_condition(batches->batch, list, &batches->link->condition);
	return true;
}

static bool
batch_holds(BloomBatches *base, TupleTableSlot *row)
{
	BloomKeyList *list = ((ListBatches *) base)->list;
	const BloomLink *link = ((ListBatches *) base)->link;
	Datum key[BLOOM_MAX_COLUMNS];

	for (int i = 0; i < list->count; i++)
	{
		int column = list_nth_int(link->site->fetched, link->condition.columns[i] - 1);
		bool isnull;
		Datum value = slot_getattr(row, column, &isnull);

		if (isnull)
			return false;
		key[i] = bloom_widen_key(link->format.columns[i].type, value);
	}
	return compare_with(list, key, list->first) >= 0 && compare_with(list, key, list->last) <= 0;
}

/*
 * Batches upset an order, read a view more than once, and may need a file where stock would not.
 * Stock's own lookups read a view once for each key.
 */
static bool
can_take_batches(const BloomLink *link)
{
	ListCell *cell;

	foreach(cell, link->site->conditions)
	{
		const BloomCondition *other = lfirst(cell);

		if (bloom_condition_is_sent(other) && other->batches != NULL)
			return false;
	}
	return !link->target->ordered && (link->rereadable || link->as_lookups) && temp_file_limit < 0;
}

/* Sets *is_whole if the batch has all of the keys. */
static Batch *
first_batch(BloomKeyList *list, const BloomLink *link, bool *is_whole)
{
	double max_bytes = bloom_max_list_bytes(link->table);
	size_t type_bytes = list->count * sizeof(Oid);
	Batch *batch = list->only_batch;

	*is_whole = true;
	if (batch != NULL && batch->remote_bytes <= max_bytes &&
		memcmp(batch->types, link->condition.types, type_bytes) == 0)
		return batch;

	batch = palloc(sizeof(Batch));
	memcpy(batch->types, link->condition.types, type_bytes);
	for (int i = 0; i < list->count; i++)
		initStringInfo(&batch->arrays[i]);
	rewind_keys(list);
	write_batch(batch, list, max_bytes);
	*is_whole = TupIsNull(list->next);
	if (*is_whole)
		list->only_batch = batch;
	return batch;
}

bool
bloom_list_address(BloomKeyList *list, BloomLink *link)
{
	BloomCondition *condition = &link->condition;
	bool is_whole;
	Batch *batch;

	if (list->room < 0)
		return false;

	/* The way to another encoding and back need not lead to the same string. */
	if (list->traits.beyond_ascii && !link->same_encoding && !link->as_lookups)
		return false;
	bloom_choose_operands(link, &list->traits);
	batch = first_batch(list, link, &is_whole);
	condition->batches = NULL;
	if (is_whole)
		put_in_condition(batch, list, condition);
	else if (can_take_batches(link))
	{
		ListBatches *batches = palloc(sizeof(ListBatches));

		*batches = (ListBatches){{load_batch, batch_holds}, list, link, batch};
		condition->batches = &batches->base;
	}
	else
		return false;
	bloom_choose_list_form(link, batch->keys);
	return true;
}

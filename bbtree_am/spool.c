/*
 * spool.c
 *	  Sorting the items of a build within a memory limit.
 *
 * tuplesort takes index tuples for real B-trees only.  This radix-sorts batches by a 64-bit code of
 * the first column, spills them as runs if they do not all fit, and merges the runs.
 */
#include "postgres.h"

#include "commands/tablespace.h"
#include "lib/binaryheap.h"
#include "miscadmin.h"
#include "port/pg_bswap.h"
#include "utils/memutils.h"

#include "bbtree_am/build.h"
#include "support/huge_pages.h"
#include "support/normalized_keys.h"
#include "support/radix_sort.h"

#define RUN_MEMORY (BLCKSZ + sizeof(Run))
#define FIRST_CAPACITY ((Size) 64 * 1024)
#define GROWTH 8
#define PREFETCH_DISTANCE 16

typedef struct Run
{
	BufFile *file;
	int generation; /* the merges that it has been through */
	SortItem head;
	BBRecordSpace space;
} Run;

/* Stands before each record in a run; size 0 ends the run. */
typedef struct RunHeader
{
	uint32 code[2];
	uint32 size;
} RunHeader;

struct BBSpool
{
	BBTree *tree;
	MemoryContext context;
	KeyCodec codec;
	bool codes_are_guesses; /* a string's first bytes, which a collation may order otherwise */

	/* The batch.  Items grow up from the start of its memory, records down from the end. */
	SortItem *items;
	char *records;
	Size capacity;
	Size max_capacity;
	Size count;
	Size next;

	List *runs;
	int fan_in;
	binaryheap *merge;
	Run *taken; /* the run whose head was returned last */
};

static int
compare_records(const void *a, const void *b, void *arg)
{
	const BBTree *tree = ((const BBSpool *) arg)->tree;

	CHECK_FOR_INTERRUPTS();
	if (bb_is_packed(tree))
		return bb_compare_packed_records(tree, a, b);
	return bb_compare_tuples(tree, (IndexTuple) a, (IndexTuple) b);
}

BBSpool *
bb_spool_begin(BBTree *tree, Size memory)
{
	MemoryContext context =
		AllocSetContextCreate(CurrentMemoryContext, "bbtree sort", ALLOCSET_DEFAULT_SIZES);
	BBSpool *spool = MemoryContextAllocZero(context, sizeof(BBSpool));
	Relation index = tree->rel;
	Oid family = bb_btree_family(index, 0);

	PrepareTempTablespaces();
	spool->tree = tree;
	spool->context = context;
	spool->codec.kind = KEY_OPAQUE;
	if (!bb_is_packed(tree) && OidIsValid(family))
		key_codec_init(&spool->codec, family, index->rd_opcintype[0], index->rd_opcintype[0],
					   index->rd_indcollation[0]);
	spool->codes_are_guesses = spool->codec.kind == KEY_OPAQUE && tree->columns[0].length == -1 &&
							   OidIsValid(index->rd_indcollation[0]);

	/* An eighth is for open runs, or before there are any, for the batch's last, smaller memory. */
	spool->fan_in = (int) Min(Max(memory / 16 / RUN_MEMORY, 4), 128);
	spool->max_capacity = TYPEALIGN_DOWN(8, memory - memory / 8);
	spool->capacity = spool->max_capacity;
	while (spool->capacity > FIRST_CAPACITY * GROWTH)
		spool->capacity = TYPEALIGN(8, (spool->capacity + GROWTH - 1) / GROWTH);
	spool->items = MemoryContextAllocHuge(context, spool->capacity);
	spool->records = (char *) spool->items + spool->capacity;
	return spool;
}

static uint64
first_bytes(Datum value)
{
	struct varlena *string = pg_detoast_datum_packed((struct varlena *) DatumGetPointer(value));
	uint64 bytes = 0;

	memcpy(&bytes, VARDATA_ANY(string), Min(VARSIZE_ANY_EXHDR(string), sizeof(bytes)));
	if ((Pointer) string != DatumGetPointer(value))
		pfree(string);
	return pg_ntoh64(bytes);
}

static uint64
sort_code(BBSpool *spool, BBItem item)
{
	const BBTree *tree = spool->tree;
	Datum value;
	bool isnull;
	uint64 code;

	if (bb_is_packed(tree))
		return item.word;
	value = bb_tuple_first(tree, (IndexTuple) item.record, &isnull);
	if (isnull)
		return tree->order[0].ssup_nulls_first ? 0 : PG_UINT64_MAX;
	code = spool->codes_are_guesses ? first_bytes(value) : key_encode(&spool->codec, value);
	return tree->order[0].ssup_reverse ? ~code : code;
}

/* A merge sort that makes one comparison an item where the order is right already. */
static void
mend_order(BBSpool *spool, SortItem *items, SortItem *scratch, Size count)
{
	Size half = count / 2;
	Size left = 0;
	Size right = half;

	if (count < 2)
		return;
	mend_order(spool, items, scratch, half);
	mend_order(spool, items + half, scratch, count - half);
	if (compare_records(items[half - 1].pointer, items[half].pointer, spool) <= 0)
		return;

	memcpy(scratch, items, half * sizeof(SortItem));
	for (Size to = 0; left < half; to++)
	{
		if (right < count &&
			compare_records(items[right].pointer, scratch[left].pointer, spool) < 0)
			items[to] = items[right++];
		else
			items[to] = scratch[left++];
	}
}

static void
sort_batch(BBSpool *spool)
{
	SortItem *scratch = spool->items + spool->count;

	radix_sort(spool->items, scratch, spool->count);
	sort_ties(spool->items, spool->count, compare_records, spool);
	if (spool->codes_are_guesses)
		mend_order(spool, spool->items, scratch, spool->count);
	spool->next = 0;
}

static void
write_item(const BBSpool *spool, BufFile *file, const SortItem *item)
{
	RunHeader header = {{0}, item != NULL ? bb_record_size(spool->tree, item->pointer) : 0};

	if (item != NULL)
		memcpy(header.code, &item->key, sizeof(header.code));
	BufFileWrite(file, &header, sizeof(header));
	if (item != NULL)
		BufFileWrite(file, item->pointer, header.size);
}

static bool
advance_run(Run *run)
{
	RunHeader header;

	if (BufFileRead(run->file, &header, sizeof(header)) != sizeof(header) ||
		header.size > sizeof(run->space) ||
		BufFileRead(run->file, run->space.bytes, header.size) != header.size)
		ereport(ERROR, errcode(ERRCODE_IO_ERROR),
				errmsg("could not read from temporary file of bbtree build"));
	memcpy(&run->head.key, header.code, sizeof(header.code));
	run->head.pointer = run->space.bytes;
	return header.size > 0;
}

/* Reversed, since a binaryheap has its greatest element on top. */
static int
compare_runs(Datum a, Datum b, void *arg)
{
	const SortItem *first = &((const Run *) DatumGetPointer(a))->head;
	const SortItem *second = &((const Run *) DatumGetPointer(b))->head;

	if (first->key != second->key && !((const BBSpool *) arg)->codes_are_guesses)
		return first->key < second->key ? 1 : -1;
	return compare_records(second->pointer, first->pointer, arg);
}

/* Starts to merge the runs from "first" on. */
static void
begin_merge(BBSpool *spool, int first)
{
	ListCell *cell;

	spool->merge = binaryheap_allocate(list_length(spool->runs) - first, compare_runs, spool);
	spool->taken = NULL;
	for_each_from(cell, spool->runs, first)
	{
		Run *run = lfirst(cell);

		if (BufFileSeek(run->file, 0, 0, SEEK_SET) != 0)
			ereport(ERROR, errcode_for_file_access(),
					errmsg("could not rewind temporary file of bbtree build"));
		if (advance_run(run))
			binaryheap_add(spool->merge, PointerGetDatum(run));
	}
}

static void
close_runs(BBSpool *spool, int first)
{
	while (list_length(spool->runs) > first)
	{
		Run *run = llast(spool->runs);

		BufFileClose(run->file);
		pfree(run);
		spool->runs = list_delete_last(spool->runs);
	}
}

/* From the merge if one is under way, and else from the sorted batch. */
static const SortItem *
next_item(BBSpool *spool)
{
	if (spool->merge == NULL)
	{
		if (spool->next + PREFETCH_DISTANCE < spool->count)
			__builtin_prefetch(spool->items[spool->next + PREFETCH_DISTANCE].pointer);
		return spool->next < spool->count ? &spool->items[spool->next++] : NULL;
	}

	if (spool->taken != NULL && advance_run(spool->taken))
		binaryheap_replace_first(spool->merge, PointerGetDatum(spool->taken));
	else if (spool->taken != NULL)
		binaryheap_remove_first(spool->merge);
	spool->taken = binaryheap_empty(spool->merge)
					   ? NULL
					   : (Run *) DatumGetPointer(binaryheap_first(spool->merge));
	return spool->taken != NULL ? &spool->taken->head : NULL;
}

void
bb_spool_export(BBSpool *spool, BufFile *file)
{
	const SortItem *item;

	do
	{
		CHECK_FOR_INTERRUPTS();
		item = next_item(spool);
		write_item(spool, file, item);
	} while (item != NULL);
}

static void
add_run(BBSpool *spool, BufFile *file, int generation)
{
	MemoryContext caller = MemoryContextSwitchTo(spool->context);
	Run *run = palloc(sizeof(Run));

	run->file = file;
	run->generation = generation;
	spool->runs = lappend(spool->runs, run);
	MemoryContextSwitchTo(caller);
}

void
bb_spool_import(BBSpool *spool, BufFile *file)
{
	add_run(spool, file, -1);
}

/* Also merges each generation of runs that the new one completes. */
void
bb_spool_spill(BBSpool *spool)
{
	MemoryContext caller = MemoryContextSwitchTo(spool->context);
	BufFile *file = BufFileCreateTemp(false);

	sort_batch(spool);
	bb_spool_export(spool, file);
	add_run(spool, file, 0);
	spool->count = 0;
	spool->records = (char *) spool->items + spool->capacity;

	for (int generation = 0;; generation++)
	{
		int first = list_length(spool->runs) - spool->fan_in;

		if (first < 0 || ((Run *) list_nth(spool->runs, first))->generation != generation)
			break;
		file = BufFileCreateTemp(false);
		begin_merge(spool, first);
		bb_spool_export(spool, file);
		binaryheap_free(spool->merge);
		spool->merge = NULL;
		close_runs(spool, first);
		add_run(spool, file, generation + 1);
	}
	MemoryContextSwitchTo(caller);
}

/* Each item needs a second place, for the sort to work in. */
static bool
batch_has_room(const BBSpool *spool, int size)
{
	return 2 * (spool->count + 1) * sizeof(SortItem) + size <=
		   (Size) (spool->records - (char *) spool->items);
}

/* Memory is taken as needed, since the limit may be far above what the machine would grant. */
static void
grow_batch(BBSpool *spool)
{
	Size capacity = Min(spool->capacity * GROWTH, spool->max_capacity);
	Size used = (char *) spool->items + spool->capacity - spool->records;
	SortItem *items = MemoryContextAllocHuge(spool->context, capacity);
	char *records = (char *) items + capacity - used;

	advise_huge_pages(items, capacity);
	memcpy(records, spool->records, used);
	for (Size i = 0; i < spool->count; i++)
	{
		items[i].key = spool->items[i].key;
		items[i].pointer = records + ((char *) spool->items[i].pointer - spool->records);
	}
	pfree(spool->items);
	spool->items = items;
	spool->records = records;
	spool->capacity = capacity;
}

void
bb_spool_add(BBSpool *spool, BBItem item)
{
	int size = bb_record_size(spool->tree, item.record);

	while (!batch_has_room(spool, size))
	{
		if (spool->capacity < spool->max_capacity)
			grow_batch(spool);
		else
			bb_spool_spill(spool);
	}
	spool->records -= size;
	spool->items[spool->count].key = sort_code(spool, item);
	spool->items[spool->count++].pointer = memcpy(spool->records, item.record, size);
}

void
bb_spool_sort(BBSpool *spool)
{
	if (spool->runs == NIL)
	{
		sort_batch(spool);
		return;
	}
	if (spool->count > 0)
		bb_spool_spill(spool);
	begin_merge(spool, 0);
}

bool
bb_spool_next(BBSpool *spool, BBItem *item)
{
	const SortItem *next = next_item(spool);

	if (next != NULL)
		*item = (BBItem){next->key, next->pointer};
	return next != NULL;
}

void
bb_spool_end(BBSpool *spool)
{
	close_runs(spool, 0);
	MemoryContextDelete(spool->context);
}

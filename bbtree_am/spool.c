/*
 * spool.c
 *	  Sorting the items of a build within a memory limit.
 *
 * Batches are radix-sorted by a normalised key of the first column.  If they do not all fit in
 * memory, they become the runs of an external sort.
 */
#include "postgres.h"

#include "access/tableam.h"
#include "miscadmin.h"
#include "utils/memutils.h"

#include "bbtree_am/build.h"
#include "support/external_sort.h"
#include "support/huge_pages.h"
#include "support/normalized_keys.h"

#define FIRST_CAPACITY ((Size) 64 * 1024)
#define GROWTH 8
#define PREFETCH_DISTANCE 16

struct BBSpool
{
	BBTree *tree;
	MemoryContext context;
	KeyCodec codec;
	bool codes_are_guesses; /* a string's first bytes, which a collation may order otherwise */

	/*
	 * The batch.  Items grow up from the start of its memory, records down from the end.  "items"
	 * is NULL once the last run is written.
	 */
	SortItem *items;
	char *records;
	Size capacity;
	Size max_capacity;
	Size count;
	Size next;

	/* A row of a run is its size, and then a record at this offset, which keeps it aligned. */
	ExternalSort runs;
	int record_offset;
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

static int
compare_rows(const void *a, const void *b, void *arg)
{
	int offset = ((const BBSpool *) arg)->record_offset;

	return compare_records((const char *) a + offset, (const char *) b + offset, arg);
}

BBSpool *
bb_spool_begin(BBTree *tree, Size memory)
{
	MemoryContext context =
		AllocSetContextCreate(CurrentMemoryContext, "bbtree sort", ALLOCSET_DEFAULT_SIZES);
	BBSpool *spool = MemoryContextAllocZero(context, sizeof(BBSpool));
	Relation index = tree->rel;
	Oid family = bb_btree_family(index, 0);
	MemoryContext caller = MemoryContextSwitchTo(context);

	external_sort_init(&spool->runs, compare_rows, spool);
	MemoryContextSwitchTo(caller);
	spool->record_offset = bb_is_packed(tree) ? sizeof(uint32) : MAXALIGN(sizeof(uint32));
	spool->tree = tree;
	spool->context = context;
	spool->codec.kind = KEY_OPAQUE;
	if (!bb_is_packed(tree) && OidIsValid(family))
		key_codec_init(&spool->codec, family, index->rd_opcintype[0], index->rd_opcintype[0],
					   index->rd_indcollation[0]);
	spool->codes_are_guesses = spool->codec.kind == KEY_OPAQUE && tree->columns[0].length == -1 &&
							   OidIsValid(index->rd_indcollation[0]);
	if (spool->codes_are_guesses)
		spool->codec.kind = KEY_BYTES;

	/* An eighth is for the batch's last, smaller memory, from which it is copied as it grows. */
	spool->max_capacity = TYPEALIGN_DOWN(8, memory - memory / 8);
	spool->capacity = spool->max_capacity;
	while (spool->capacity > FIRST_CAPACITY * GROWTH)
		spool->capacity = TYPEALIGN(8, (spool->capacity + GROWTH - 1) / GROWTH);
	spool->items = MemoryContextAllocHuge(context, spool->capacity);
	spool->records = (char *) spool->items + spool->capacity;
	return spool;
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
	code = key_encode(&spool->codec, value);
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
}

/* Sorts the batch, and empties it into a run. */
static void
write_run(BBSpool *spool)
{
	sort_batch(spool);
	for (Size i = 0; i < spool->count; i++)
	{
		const SortItem *item = &spool->items[i];
		int size = bb_record_size(spool->tree, item->pointer);
		uint32 row_size = MAXALIGN(spool->record_offset + size);
		/* Equal keys leave the order to the comparator, which guesses must not overrule. */
		char *row =
			external_sort_reserve(&spool->runs, spool->codes_are_guesses ? 0 : item->key, row_size);

		CHECK_FOR_INTERRUPTS();
		if (i + PREFETCH_DISTANCE < spool->count)
			__builtin_prefetch(item[PREFETCH_DISTANCE].pointer);
		memset(row, 0, MAXIMUM_ALIGNOF);
		memset(row + row_size - MAXIMUM_ALIGNOF, 0, MAXIMUM_ALIGNOF);
		*(uint32 *) row = row_size;
		memcpy(row + spool->record_offset, item->pointer, size);
	}
	external_sort_end_run(&spool->runs);
	spool->count = 0;
	spool->records = (char *) spool->items + spool->capacity;
}

/* Writes the last run, and leaves the batch's memory to the merge. */
void
bb_spool_spill(BBSpool *spool)
{
	if (spool->items == NULL)
		return;
	write_run(spool);
	pfree(spool->items);
	spool->items = NULL;
}

void
bb_spool_share(BBSpool *spool, FileSet *files, int worker)
{
	external_sort_share(&spool->runs, files, worker);
}

/* Each worker merges its own runs, so that few comparisons are left to the leader. */
void
bb_spool_export(BBSpool *spool)
{
	bb_spool_spill(spool);
	external_sort_publish(&spool->runs, 1, spool->max_capacity);
}

void
bb_spool_import(BBSpool *spool, FileSet *files, int worker)
{
	external_sort_adopt(&spool->runs, files, worker);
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
			write_run(spool);
	}
	spool->records -= size;
	spool->items[spool->count].key = sort_code(spool, item);
	spool->items[spool->count++].pointer = memcpy(spool->records, item.record, size);
}

typedef struct TableScan
{
	BBTree *tree;
	BBSpool *spool;
	double nitems;
} TableScan;

static void
spool_row(Relation index, ItemPointer tid, Datum *values, bool *isnull, bool alive, void *arg)
{
	TableScan *scan = arg;
	BBRecordSpace space;

	bb_spool_add(scan->spool, bb_form_item(scan->tree, values, isnull, tid, &space));
	scan->nitems++;
}

IndexBuildResult
bb_spool_table(BBTree *tree, BBSpool *spool, Relation heap, IndexInfo *info, TableScanDesc scan,
			   bool report_progress)
{
	TableScan state = {tree, spool, 0};
	double nrows = table_index_build_scan(heap, tree->rel, info, true, report_progress, spool_row,
										  &state, scan);

	return (IndexBuildResult){.heap_tuples = nrows, .index_tuples = state.nitems};
}

void
bb_spool_sort(BBSpool *spool)
{
	ExternalSort *runs = &spool->runs;
	Size memory = spool->max_capacity;

	if (spool->items != NULL && runs->run_count == 0)
	{
		sort_batch(spool);
		return;
	}
	bb_spool_spill(spool);
	external_sort_reduce(runs, run_merger_fan_in(memory, runs->widest_row), memory);
	external_sort_merge(runs, memory);
}

bool
bb_spool_next(BBSpool *spool, BBItem *item)
{
	RunMerger *merger = &spool->runs.merger;

	if (spool->items == NULL)
	{
		if (!run_merger_next(merger))
			return false;
		*item = bb_record_item(merger->key, (char *) merger->row + spool->record_offset);
		return true;
	}
	if (spool->next == spool->count)
		return false;
	if (spool->next + PREFETCH_DISTANCE < spool->count)
		__builtin_prefetch(spool->items[spool->next + PREFETCH_DISTANCE].pointer);
	*item = bb_record_item(spool->items[spool->next].key, spool->items[spool->next].pointer);
	spool->next++;
	return true;
}

void
bb_spool_end(BBSpool *spool)
{
	external_sort_reset(&spool->runs);
	MemoryContextDelete(spool->context);
}

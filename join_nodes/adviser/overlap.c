/*
 * overlap.c
 *	  Measures how many keys of two tables are equal, on a sample of their pages.
 *
 * The planner assumes that every key finds a partner, and learns better from a pair of bbtrees.
 * Indexes that are only supposed cannot tell it, so without this they would fail in their best
 * case.
 */
#include "postgres.h"

#include "access/table.h"
#include "access/tableam.h"
#include "catalog/pg_inherits.h"
#include "common/pg_prng.h"
#include "miscadmin.h"
#include "storage/bufmgr.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"
#include "utils/snapmgr.h"

#include "join_nodes/adviser/adviser.h"
#include "support/hash.h"

/* For each table.  A page is taken whole, so there is room for more rows than are aimed at. */
#define SAMPLED_PAGES 2000
#define SAMPLED_ROWS 100000
#define MAX_ROWS (2 * SAMPLED_ROWS)

/* A remedy must hold although the indexes will show other rows. */
#define MARGIN 1.25

#define ST_SORT sort_hashes
#define ST_ELEMENT_TYPE uint64
#define ST_COMPARE(a, b) ((*(a) > *(b)) - (*(a) < *(b)))
#define ST_SCOPE static
#define ST_DEFINE
#include "lib/sort_template.h"

typedef struct KeySample
{
	List *columns;
	KeyHasher hashers[INDEX_MAX_KEYS];
	pg_prng_state random;
	int rows; /* with those whose key is NULL */
	int count;
	uint64 *hashes;
} KeySample;

static void
add_row(KeySample *sample, TupleTableSlot *slot, const AttrNumber *numbers)
{
	uint64 hash = 0;

	sample->rows++;
	for (int i = 0; i < list_length(sample->columns); i++)
	{
		bool isnull;
		Datum value = slot_getattr(slot, numbers[i], &isnull);

		if (isnull)
			return;
		hash = key_hash_mix(hash) + key_hash(&sample->hashers[i], value);
	}
	sample->hashes[sample->count++] = hash;
}

static void
add_pages(KeySample *sample, Relation table, double share)
{
	BlockNumber pages = RelationGetNumberOfBlocks(table);
	TupleTableSlot *slot = table_slot_create(table, NULL);
	AttrNumber numbers[INDEX_MAX_KEYS] = {0};

	for (int i = 0; i < list_length(sample->columns); i++)
		numbers[i] = get_attnum(RelationGetRelid(table), strVal(list_nth(sample->columns, i)));
	for (BlockNumber page = 0; page < pages && sample->rows < MAX_ROWS; page++)
	{
		ItemPointerData first;
		ItemPointerData last;

		CHECK_FOR_INTERRUPTS();
		if (pg_prng_double(&sample->random) >= share)
			continue;
		ItemPointerSet(&first, page, FirstOffsetNumber);
		ItemPointerSet(&last, page, MaxOffsetNumber);

		TableScanDesc scan = table_beginscan_tidrange(table, GetActiveSnapshot(), &first, &last);

		while (sample->rows < MAX_ROWS &&
			   table_scan_getnextslot_tidrange(scan, ForwardScanDirection, slot))
			add_row(sample, slot, numbers);
		table_endscan(scan);
	}
	ExecDropSingleTupleTableSlot(slot);
}

static void
take_sample(KeySample *sample, const RangeTblEntry *entry)
{
	List *oids = entry->inh ? find_all_inheritors(entry->relid, AccessShareLock, NULL)
							: list_make1_oid(entry->relid);
	List *tables = NIL;
	double pages = 1;
	double rows = 1;
	ListCell *cell;

	foreach(cell, oids)
	{
		Relation table = table_open(lfirst_oid(cell), NoLock);

		if (table->rd_tableam != GetHeapamTableAmRoutine() || RELATION_IS_OTHER_TEMP(table))
		{
			table_close(table, NoLock);
			continue;
		}
		tables = lappend(tables, table);
		pages += RelationGetNumberOfBlocks(table);
		rows += Max(table->rd_rel->reltuples, 0);
	}
	sample->hashes = palloc(MAX_ROWS * sizeof(uint64));
	foreach(cell, tables)
	{
		add_pages(sample, lfirst(cell), Min(SAMPLED_PAGES / pages, SAMPLED_ROWS / rows));
		table_close(lfirst(cell), NoLock);
	}
	sort_hashes(sample->hashes, sample->count);
}

static double
equal_pairs(const KeySample *a, const KeySample *b)
{
	double pairs = 0;
	int first = 0;
	int end = 0;

	for (int i = 0; i < a->count; i++)
	{
		while (first < b->count && b->hashes[first] < a->hashes[i])
			first++;
		while (end < b->count && b->hashes[end] <= a->hashes[i])
			end++;
		pairs += end - first;
	}
	return pairs;
}

/*
 * The share of all pairs of the tables' rows that meet the equalities, or 0 if it cannot be told.
 * The first table has the left operand of each, except for those that are "turned".
 */
double
sample_equal_keys(const RangeTblEntry *tables[2], List *columns[2], List *equalities,
				  const Bitmapset *turned)
{
	KeySample samples[2] = {{.columns = columns[0]}, {.columns = columns[1]}};
	double share = 0;

	for (int i = 0; i < list_length(equalities); i++)
	{
		const OpExpr *equality = list_nth(equalities, i);
		int left = bms_is_member(i, turned);

		/* A type's own hash function might fail for a row that the query never needs. */
		key_hashers_for_operator(equality->opno, equality->inputcollid, &samples[left].hashers[i],
								 &samples[1 - left].hashers[i]);
		if (!key_hash_is_portable(samples[left].hashers[i].method))
			return 0;
	}

	MemoryContext context =
		AllocSetContextCreate(CurrentMemoryContext, "joinery key sample", ALLOCSET_DEFAULT_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(context);

	for (int i = 0; i < 2; i++)
	{
		pg_prng_seed(&samples[i].random, i);
		take_sample(&samples[i], tables[i]);
	}

	/* Finding no pair does not prove that there is none. */
	if (samples[0].rows > 0 && samples[1].rows > 0)
		share = MARGIN * (equal_pairs(&samples[0], &samples[1]) + 1) / samples[0].rows /
				samples[1].rows;
	MemoryContextSwitchTo(caller);
	MemoryContextDelete(context);
	return Min(share, 1);
}

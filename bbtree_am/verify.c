/*
 * verify.c
 *	  Checking every invariant of a bbtree, beside writers.
 */
#include "postgres.h"

#include "access/tableam.h"
#include "access/xact.h"
#include "catalog/index.h"
#include "miscadmin.h"
#include "utils/snapmgr.h"

#include "bbtree_am/routines.h"
#include "bbtree_am/write.h"
#include "support/sealed_filter.h"

/* A page on the way to a leaf. */
typedef struct Step
{
	PGAlignedBlock copy;
	BBRange range;
	int entry;		  /* that leads on */
	BBOpaque checked; /* the last page of this level to be checked */
} Step;

typedef struct Verifier
{
	BBTree *tree;
	int height;
	Step *steps[BB_MAX_LEVEL + 1];
	BBPosition position;
} Verifier;

typedef struct TableCheck
{
	BBTree *tree;
	bool marks_hold;
} TableCheck;

static void
require(bool condition, const BBTree *tree, const char *page, const char *fault)
{
	if (!condition)
		bb_damaged(tree, page, fault);
}

/* Copies the pages from the root to the position's leaf as they are at one instant. */
static void
copy_path(Verifier *verifier)
{
	BBTree *tree = verifier->tree;
	Buffer buffers[BB_MAX_LEVEL + 1];
	Buffer root = ReadBuffer(tree->rel, BB_ROOT_BLOCK);

	LockBuffer(root, BUFFER_LOCK_SHARE);
	bb_check_root(tree, root);
	verifier->height = bb_opaque(BufferGetPage(root))->level;
	buffers[verifier->height] = root;

	for (int level = verifier->height; level >= 0; level--)
	{
		Step *step;
		const char *page;

		if (verifier->steps[level] == NULL)
			verifier->steps[level] = palloc0(sizeof(Step));
		step = verifier->steps[level];
		page = bb_image_of(buffers[level], &step->copy);
		if (level == verifier->height)
			bb_range_everything(&step->range);
		else
		{
			const Step *parent = verifier->steps[level + 1];

			step->range = parent->range;
			bb_range_narrow(tree, &step->range, parent->copy.data, parent->entry);
		}
		if (level > 0)
		{
			BBLink link;

			step->entry = bb_inner_search(tree, page, &verifier->position.key, false);
			link = bb_inner_entry(tree, page, step->entry)->child;
			for (int above = level; above <= verifier->height; above++)
				require(link.block != BufferGetBlockNumber(buffers[above]), tree, page,
						"a page is its own ancestor");
			buffers[level - 1] = bb_follow(tree, link, level - 1, BUFFER_LOCK_SHARE);
			require(BufferIsValid(buffers[level - 1]), tree, page,
					"a page's stamp differs from that in its parent");
		}
	}
	for (int level = 0; level <= verifier->height; level++)
		UnlockReleaseBuffer(buffers[level]);
}

/* Entries and records start on even offsets. */
static void
claim_space(const BBTree *tree, const char *page, bool *taken, int offset, int size)
{
	for (int i = offset / 2; i < (offset + size + 1) / 2; i++)
	{
		require(!taken[i], tree, page, "two parts of a page overlap");
		taken[i] = true;
	}
}

static void
check_inner(const BBTree *tree, const Step *step)
{
	const char *page = step->copy.data;
	bool taken[BLCKSZ / 2] = {0};

	for (int i = 0; i < bb_inner_count(page); i++)
	{
		const BBEntry *entry = bb_inner_entry(tree, page, i);
		BBKey low;

		claim_space(tree, page, taken, bb_inner_slots(page)[i].offset,
					bb_inner_slots(page)[i].size);
		bb_key_from_bound(tree, &low, bb_inner_fence(tree, page, &step->range, i));
		require(bb_compare_bound(tree, &low, bb_inner_fence(tree, page, &step->range, i + 1)) < 0,
				tree, page, "bounds are out of order");
		require(entry->sealed_size == 0 ||
					filter_verify((const uint8 *) bb_entry_sealed(entry), entry->sealed_size),
				tree, page, "a filter is malformed");
		for (int j = 0; j < i; j++)
			require(bb_inner_entry(tree, page, j)->child.block != entry->child.block, tree, page,
					"two entries point to one page");
	}
}

static void
check_flags(const Verifier *verifier, int level)
{
	const BBTree *tree = verifier->tree;
	const Step *step = verifier->steps[level];
	const char *page = step->copy.data;
	int flags = bb_opaque(page)->flags;

	require(((flags & BB_PAGE_RIGHTMOST) != 0) == bb_bound_is_infinite(&step->range.high.bound),
			tree, page, "a page is wrong about being the rightmost");
	if (level == 0 || level == verifier->height)
		require(!(flags & BB_PAGE_SUMMARIZED), tree, page, "a leaf or root claims a summary");
	else
	{
		const Step *parent = verifier->steps[level + 1];

		require((flags & BB_PAGE_SUMMARIZED) ||
					(bb_inner_entry(tree, parent->copy.data, parent->entry)->sealed_size == 0 &&
					 !(bb_opaque(parent->copy.data)->flags & BB_PAGE_SUMMARIZED)),
				tree, page, "a page does not know of a filter above it");
	}
}

static void
check_filters(const Verifier *verifier, BBItem item)
{
	BBTree *tree = verifier->tree;
	uint32 fingerprint;

	if (tree->hasher.method == KEY_HASH_NONE || !bb_item_fingerprint(tree, item, &fingerprint))
		return;
	for (int level = 1; level <= verifier->height; level++)
	{
		const Step *step = verifier->steps[level];
		const char *page = step->copy.data;

		require(bb_entry_may_hold(tree, page, bb_inner_entry(tree, page, step->entry), fingerprint),
				tree, page, "a key is missing from the filters above it");
	}
}

static void
check_record(const BBTree *tree, const char *page, int ref, bool *taken)
{
	BBItem item = bb_leaf_item(tree, page, ref);
	Datum values[INDEX_MAX_KEYS];
	bool isnull[INDEX_MAX_KEYS];

	if (!bb_leaf_has_words(tree, page))
		claim_space(tree, page, taken, ref,
					bb_leaf_is_folded(page) ? bb_new_group_size(tree, item)
											: bb_record_size(tree, item.record));
	if (bb_is_packed(tree))
		require(!(bb_flags(item.record) & BB_ITEM_NULL) || item.word == PG_UINT64_MAX, tree, page,
				"a NULL has a value");
	else
		bb_tuple_deform(tree, (IndexTuple) item.record, tree->natts, values, isnull);
}

static void
check_leaf(const Verifier *verifier)
{
	BBTree *tree = verifier->tree;
	const Step *step = verifier->steps[0];
	const char *page = step->copy.data;
	bool taken[BLCKSZ / 2] = {0};
	BBRows rows;

	rows.count = bb_leaf_order(tree, page, rows.refs);
	for (int i = 0; i < rows.count; i++)
		check_record(tree, page, rows.refs[i], taken);

	bb_leaf_rows(tree, page, NULL, NULL, &rows);
	for (int i = 0; i < rows.count; i++)
	{
		BBItem item = bb_row_item(tree, page, &rows, i);
		BBKey key;

		bb_heap_tid(tree, page, &item.tid);
		require(!(bb_flags(&item.tid) & BB_ITEM_GONE) &&
					!((bb_flags(&item.tid) ^ bb_flags(item.record)) & BB_ITEM_NULL),
				tree, page, "an item has impossible flags");
		if (bb_leaf_is_folded(page) && rows.tids[i] != rows.refs[i])
			claim_space(tree, page, taken, rows.tids[i], sizeof(ItemPointerData));

		bb_key_from_item(tree, &key, item);
		require(i == 0 || bb_compare_item(tree, &key, bb_row_item(tree, page, &rows, i - 1)) > 0,
				tree, page, "items are out of order");
		require(
			(i > 0 || bb_compare_bound(tree, &key, &step->range.low.bound) >= 0) &&
				(i < rows.count - 1 || bb_compare_bound(tree, &key, &step->range.high.bound) < 0),
			tree, page, "an item lies outside its leaf's bounds");
		if (i == 0 || rows.refs[i] != rows.refs[i - 1])
			check_filters(verifier, item);
	}
}

static void
check_structure(BBTree *tree)
{
	Verifier *verifier = palloc0(sizeof(Verifier));

	verifier->tree = tree;
	bb_key_infinite(&verifier->position.key, BB_TID_BEFORE);
	do
	{
		CHECK_FOR_INTERRUPTS();
		copy_path(verifier);
		for (int level = verifier->height; level >= 0; level--)
		{
			Step *step = verifier->steps[level];
			const BBOpaque *opaque = bb_opaque(step->copy.data);

			if (level > 0 && (opaque->block != step->checked.block ||
							  opaque->rewrites != step->checked.rewrites))
				check_inner(tree, step);
			step->checked = *opaque;
			check_flags(verifier, level);
		}
		check_leaf(verifier);
		bb_position_set(tree, &verifier->position, &verifier->steps[0]->range.high.bound);
	} while (verifier->position.key.natts > 0);
}

static void
check_row(Relation index, ItemPointer tid, Datum *values, bool *isnull, bool alive, void *arg)
{
	const TableCheck *check = arg;
	BBTree *tree = check->tree;
	BBRows rows;
	BBKey key;
	BBKey next;
	Buffer buffer;
	const char *leaf;
	bool found;

	bb_key_from_values(tree, &key, tree->nkeys, values, isnull, bb_tid_number(tid));
	bb_key_from_values(tree, &next, tree->nkeys, values, isnull, bb_tid_number(tid) + 1);
	buffer = bb_descend(tree, &key, false, 0, BUFFER_LOCK_SHARE, NULL);
	leaf = BufferGetPage(buffer);
	bb_leaf_rows(tree, leaf, &key, &next, &rows);
	found = rows.count == 1 &&
			!(check->marks_hold && (bb_flags(bb_row_tid(tree, leaf, &rows, 0)) & BB_ITEM_DEAD));
	UnlockReleaseBuffer(buffer);
	if (!found)
		bb_damaged(tree, NULL,
				   psprintf("table row (%u,%u) is not in it", ItemPointerGetBlockNumber(tid),
							ItemPointerGetOffsetNumber(tid)));
}

/* Every row that the query's snapshot sees must have its item. */
static void
check_table(BBTree *tree, Relation heap)
{
	Relation index = tree->rel;
	IndexInfo *info = BuildIndexInfo(index);
	Snapshot snapshot = RegisterSnapshot(GetTransactionSnapshot());
	TableCheck check = {tree, bb_dead_marks_hold(snapshot)};

	if (IsolationUsesXactSnapshot() && index->rd_index->indcheckxmin &&
		!TransactionIdPrecedes(HeapTupleHeaderGetXmin(index->rd_indextuple->t_data),
							   snapshot->xmin))
		ereport(ERROR, errcode(ERRCODE_T_R_SERIALIZATION_FAILURE),
				errmsg("index \"%s\" is too new for this transaction's snapshot",
					   RelationGetRelationName(index)));

	info->ii_Concurrent = true;
	info->ii_ExclusionOps = NULL;
	table_index_build_scan(heap, index, info, true, false, check_row, &check,
						   table_beginscan_strat(heap, snapshot, 0, NULL, true, true));
	UnregisterSnapshot(snapshot);
}

void
bb_verify(Relation heap, Relation index)
{
	BBTree *tree = bb_open(index);

	check_structure(tree);
	check_table(tree, heap);
}

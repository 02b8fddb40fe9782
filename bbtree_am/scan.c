/*
 * scan.c
 *	  Index scans.
 *
 * A scan copies the matching items of one leaf, a batch, and remembers the bounds between which it
 * has seen everything.  The next batch, in either direction, comes from a new descent to a bound.
 */
#include "postgres.h"

#include "access/relscan.h"
#include "access/tableam.h"
#include "access/tupmacs.h"
#include "access/visibilitymap.h"
#include "access/xact.h"
#include "nodes/tidbitmap.h"
#include "pgstat.h"
#include "storage/predicate.h"
#include "utils/snapmgr.h"
#include "utils/uuid.h"

#include "bbtree_am/routines.h"
#include "bbtree_am/scan_parallel.h"
#include "bbtree_am/steps.h"
#include "bbtree_am/write.h"

/* Up to so many items are copied one by one, rather than with their page. */
#define FEW_ITEMS 8
#define FEW_FOLDED_ITEMS 64

/* After so many lookups in a row have found a row, filters are not asked until one finds none. */
#define TRUSTED_HIT_STREAK 16

typedef struct Batch
{
	bool valid;
	bool backward;	 /* how it was reached; its bound on that side may lie inside the leaf */
	bool more_below; /* as far as the ends of the conditions tell */
	bool more_above;
	int at;
	Buffer pinned; /* the leaf, if VACUUM is to wait */
	BBRows rows;
	bool all_visible[BB_MAX_LEAF_ITEMS]; /* if the scan checks visibility */
	BBRange covered;
	BBOpaque parent; /* as it was when it led to the leaf */
	int entry;
	PGAlignedBlock leaf; /* its header, and at least the batch's items */
} Batch;

typedef struct BBScan
{
	BBTree *tree;
	BBConditions conditions;
	BBSteps steps;
	int hit_streak;
	bool has_kills;
	int returned_ref; /* the batch's record that xs_itup is made from, or -1 */
	Buffer visibility_map;
	TupleTableSlot *row; /* created when first needed */

	/* A mark is a place in the batch until the scan leaves that, and then a copy of it. */
	int marked_at;
	Batch *marked;

	/* A packed key as an index-only scan wants it. */
	struct
	{
		IndexTupleData header;
		uint64 data[2];
	} tuple;

	BBPosition resume;
	Batch batch;
} BBScan;

IndexScanDesc
bb_begin_scan(Relation index, int nkeys, int norderbys)
{
	IndexScanDesc desc = RelationGetIndexScan(index, nkeys, norderbys);
	BBScan *scan = palloc(sizeof(BBScan));

	scan->tree = bb_open(index);
	bb_conditions_init(&scan->conditions, scan->tree, nkeys);
	scan->hit_streak = 0;
	scan->has_kills = false;
	scan->returned_ref = -1;
	scan->marked_at = -1;
	scan->marked = NULL;
	scan->visibility_map = InvalidBuffer;
	scan->row = NULL;
	scan->batch.valid = false;
	scan->batch.pinned = InvalidBuffer;

	desc->xs_itupdesc = RelationGetDescr(index);
	desc->opaque = scan;
	return desc;
}

static ItemPointer
batch_tid(const BBScan *scan, int index)
{
	return bb_row_tid(scan->tree, scan->batch.leaf.data, &scan->batch.rows, index);
}

/* Carries the dead marks over from the copy, unless items have since moved. */
static void
record_kills(BBScan *scan)
{
	const char *copy = scan->batch.leaf.data;
	Buffer buffer = bb_pin(scan->tree, bb_opaque(copy)->block, 0);
	BBPatch patch;

	LockBuffer(buffer, BUFFER_LOCK_EXCLUSIVE);
	if (bb_opaque(BufferGetPage(buffer))->rewrites == bb_opaque(copy)->rewrites)
	{
		bb_patch_begin(&patch, buffer);
		for (int i = 0; i < scan->batch.rows.count; i++)
		{
			const OffsetNumber *flags = &batch_tid(scan, i)->ip_posid;

			if (*flags & BB_ITEM_DEAD)
				bb_patch_add(&patch, (int) ((const char *) flags - copy), flags, sizeof(*flags));
		}
		bb_commit(scan->tree->rel, &patch, 1);
	}
	UnlockReleaseBuffer(buffer);
	scan->has_kills = false;
}

static void
drop_batch(Batch *batch)
{
	if (BufferIsValid(batch->pinned))
		ReleaseBuffer(batch->pinned);
	batch->pinned = InvalidBuffer;
	batch->valid = false;
}

static void
copy_batch(Batch *to, const Batch *from)
{
	memcpy(to, from, sizeof(Batch));
	if (BufferIsValid(to->pinned))
		IncrBufferRefCount(to->pinned);
}

static void
leave_batch(BBScan *scan)
{
	if (scan->has_kills)
		record_kills(scan);
	if (scan->marked_at >= 0)
	{
		if (scan->marked == NULL)
			scan->marked = MemoryContextAlloc(scan->tree->context, sizeof(Batch));
		copy_batch(scan->marked, &scan->batch);
		scan->marked->at = scan->marked_at;
		scan->marked_at = -1;
	}
	drop_batch(&scan->batch);
	scan->returned_ref = -1;
}

static void
forget_mark(BBScan *scan)
{
	scan->marked_at = -1;
	if (scan->marked != NULL)
		drop_batch(scan->marked);
}

void
bb_rescan(IndexScanDesc desc, ScanKey keys, int nkeys, ScanKey orderbys, int norderbys)
{
	BBScan *scan = desc->opaque;

	forget_mark(scan);
	leave_batch(scan);
	if (keys != NULL && desc->numberOfKeys > 0)
		memmove(desc->keyData, keys, desc->numberOfKeys * sizeof(ScanKeyData));
	bb_conditions_set(&scan->conditions, desc->keyData);
	if (!scan->conditions.impossible)
		bb_steps_begin(&scan->steps, &scan->conditions);
}

void
bb_end_scan(IndexScanDesc desc)
{
	BBScan *scan = desc->opaque;

	forget_mark(scan);
	leave_batch(scan);
	if (scan->marked != NULL)
		pfree(scan->marked);
	if (BufferIsValid(scan->visibility_map))
		ReleaseBuffer(scan->visibility_map);
	if (scan->row != NULL)
		ExecDropSingleTupleTableSlot(scan->row);
	bb_conditions_end(&scan->conditions);
	bb_close(scan->tree);
	pfree(scan);
}

void
bb_mark_position(IndexScanDesc desc)
{
	BBScan *scan = desc->opaque;

	forget_mark(scan);
	if (scan->batch.valid)
		scan->marked_at = scan->batch.at;
}

void
bb_restore_position(IndexScanDesc desc)
{
	BBScan *scan = desc->opaque;

	if (scan->marked_at >= 0)
	{
		scan->batch.at = scan->marked_at;
		return;
	}
	leave_batch(scan);
	if (scan->marked != NULL && scan->marked->valid)
		copy_batch(&scan->batch, scan->marked);
}

/* The batch's parent, if it still has the entry for the next leaf and both of that one's bounds. */
static Buffer
revisit_parent(BBTree *tree, Batch *batch, bool backward)
{
	Buffer buffer;

	batch->entry += backward ? -1 : 1;
	if (batch->entry <= 0 || batch->entry >= batch->parent.count - 1 ||
		batch->parent.block == BB_ROOT_BLOCK)
		return InvalidBuffer;

	buffer = bb_pin(tree, batch->parent.block, 1);
	LockBuffer(buffer, BUFFER_LOCK_SHARE);
	bb_check_page(tree, buffer);
	if (bb_opaque(BufferGetPage(buffer))->rewrites == batch->parent.rewrites)
		return buffer;
	UnlockReleaseBuffer(buffer);
	return InvalidBuffer;
}

/*
 * Locks the leaf that covers the key and notes its range, or returns InvalidBuffer if the leaf's
 * filters lack the values that are looked up.  A serializable transaction must lock what it did not
 * find, so it always reads the leaf.  "adjacent" goes in true if the key is a bound of the batch's
 * leaf, and stays so if it is known to be one of the new leaf too.
 */
static Buffer
find_leaf(IndexScanDesc desc, const BBKey *key, bool backward, bool *adjacent)
{
	BBScan *scan = desc->opaque;
	BBTree *tree = scan->tree;
	Batch *batch = &scan->batch;
	bool asks_filters = scan->hit_streak < TRUSTED_HIT_STREAK && !IsolationIsSerializable();

	for (;; *adjacent = false)
	{
		Buffer buffer = *adjacent ? revisit_parent(tree, batch, backward) : InvalidBuffer;
		const BBEntry *entry;
		Page parent;
		BBLink link;
		bool may_hold;

		*adjacent = BufferIsValid(buffer);
		if (!*adjacent)
			buffer = bb_descend(tree, key, backward, 1, BUFFER_LOCK_SHARE, &batch->covered);
		parent = BufferGetPage(buffer);
		if (!*adjacent)
			batch->entry = bb_inner_search(tree, parent, key, backward);
		batch->parent = *bb_opaque(parent);
		bb_range_narrow(tree, &batch->covered, parent, batch->entry);

		entry = bb_inner_entry(tree, parent, batch->entry);
		link = entry->child;
		may_hold = !asks_filters ||
				   bb_steps_pass_filter(&scan->steps, parent, entry, &batch->covered, backward);
		compat_test_for_old_snapshot(desc->xs_snapshot, tree->rel, parent);
		UnlockReleaseBuffer(buffer);
		if (!may_hold)
			return InvalidBuffer;

		buffer = bb_follow(tree, link, 0, BUFFER_LOCK_SHARE);
		if (BufferIsValid(buffer))
			return buffer;
	}
}

static void
copy_items(const BBTree *tree, Batch *batch, const char *page)
{
	char *copy = batch->leaf.data;
	bool folded = bb_leaf_is_folded(page);

	if (batch->rows.count > (folded ? FEW_FOLDED_ITEMS : FEW_ITEMS))
	{
		memcpy(copy, page, BLCKSZ);
		return;
	}
	memcpy(copy, page, BB_PAGE_START);
	*bb_opaque(copy) = *bb_opaque(page);
	for (int i = 0; i < batch->rows.count; i++)
	{
		int ref = batch->rows.refs[i];

		if (folded)
			memcpy(copy + batch->rows.tids[i], page + batch->rows.tids[i], sizeof(ItemPointerData));
		if (i > 0 && ref == batch->rows.refs[i - 1])
			continue;

		const char *record = bb_leaf_record(tree, page, ref);

		memcpy(copy + (record - page), record,
			   folded ? bb_group_key_size(tree, record) : bb_record_size(tree, record));
		if (bb_leaf_has_words(tree, page))
			((uint64 *) (copy + BB_PAGE_START))[ref] = bb_packed_words(page)[ref];
	}
}

static bool
item_passes(const BBScan *scan, int ref)
{
	const BBTree *tree = scan->tree;
	const char *page = scan->batch.leaf.data;
	const char *record = bb_leaf_record(tree, page, ref);
	Datum values[INDEX_MAX_KEYS];
	bool isnull[INDEX_MAX_KEYS];
	pg_uuid_t space;

	if (bb_is_packed(tree))
	{
		isnull[0] = (bb_flags(record) & BB_ITEM_NULL) != 0;
		values[0] = bb_unpack(tree->packing, bb_leaf_word(tree, page, ref),
							  bb_packed_low_word(tree, record), &space);
	}
	else
		bb_tuple_deform(tree, (IndexTuple) record, tree->nkeys, values, isnull);
	return bb_conditions_test(&scan->conditions, values, isnull);
}

/*
 * An index-only scan asks the visibility map late, and counts on its pin to hold VACUUM off until
 * then.  The replay of generic WAL waits for no pin, so on a standby it is given visible rows only.
 */
static bool
checks_visibility(IndexScanDesc desc)
{
	return unlikely(desc->xactStartedInRecovery) && desc->xs_want_itup &&
		   IsMVCCSnapshot(desc->xs_snapshot);
}

/* The map is to be believed while the leaf is locked, since no item can leave it. */
static void
ask_visibility_map(IndexScanDesc desc)
{
	BBScan *scan = desc->opaque;

	for (int i = 0; i < scan->batch.rows.count; i++)
		scan->batch.all_visible[i] =
			VM_ALL_VISIBLE(desc->heapRelation, ItemPointerGetBlockNumberNoCheck(batch_tid(scan, i)),
						   &scan->visibility_map);
}

static bool
row_is_visible(IndexScanDesc desc)
{
	BBScan *scan = desc->opaque;
	ItemPointerData tid = desc->xs_heaptid;
	bool call_again = false;
	bool visible;

	if (scan->batch.all_visible[scan->batch.at])
		return true;
	if (scan->row == NULL)
	{
		MemoryContext caller = MemoryContextSwitchTo(scan->tree->context);

		scan->row = table_slot_create(desc->heapRelation, NULL);
		MemoryContextSwitchTo(caller);
	}
	visible = table_index_fetch_tuple(desc->xs_heapfetch, &tid, desc->xs_snapshot, scan->row,
									  &call_again, NULL);
	ExecClearTuple(scan->row);
	return visible;
}

static void
weed_batch(IndexScanDesc desc)
{
	BBScan *scan = desc->opaque;
	Batch *batch = &scan->batch;
	uint16 unwanted =
		desc->ignore_killed_tuples && bb_dead_marks_hold(desc->xs_snapshot) ? BB_ITEM_DEAD : 0;
	int kept = 0;

	/* Most batches lose nothing. */
	while (!scan->conditions.needs_test && kept < batch->rows.count &&
		   !(bb_flags(batch_tid(scan, kept)) & unwanted))
		kept++;
	for (int i = kept; i < batch->rows.count; i++)
	{
		if (!(bb_flags(batch_tid(scan, i)) & unwanted) &&
			(!scan->conditions.needs_test || item_passes(scan, batch->rows.refs[i])))
		{
			batch->all_visible[kept] = checks_visibility(desc) && batch->all_visible[i];
			bb_move_rows(batch->leaf.data, &batch->rows, kept++, i, 1);
		}
	}
	batch->rows.count = kept;
}

/* Where the scan goes on in this direction, or NULL if it ends with the batch. */
static const BBBound *
batch_edge(const Batch *batch, bool backward)
{
	if (backward)
		return batch->more_below ? &batch->covered.low.bound : NULL;
	return batch->more_above ? &batch->covered.high.bound : NULL;
}

/* Fills the batch from the first leaf of the scan, or from beyond scan->resume. */
static void
read_batch(IndexScanDesc desc, bool backward, bool resuming, bool adjacent)
{
	BBScan *scan = desc->opaque;
	BBTree *tree = scan->tree;
	Batch *batch = &scan->batch;
	const BBKey *low = resuming && !backward ? &scan->resume.key : &scan->steps.low;
	const BBKey *high = resuming && backward ? &scan->resume.key : &scan->steps.high;
	Buffer buffer = find_leaf(desc, backward ? high : low, backward, &adjacent);
	bool starts_inside = !backward || bb_compare_bound(tree, low, &batch->covered.low.bound) >= 0;
	bool ends_inside = backward || bb_compare_bound(tree, high, &batch->covered.high.bound) <= 0;

	batch->valid = true;
	batch->backward = backward;
	batch->rows.count = 0;
	batch->more_below = !starts_inside || low != &scan->steps.low;
	batch->more_above = !ends_inside || high != &scan->steps.high;
	if (desc->parallel_scan != NULL)
		bb_end_turn(desc, tree, batch_edge(batch, backward));

	/* After a merge, the leaf reaches back over items that the scan has had. */
	if (resuming)
		bb_bound_copy(tree, backward ? &batch->covered.high : &batch->covered.low,
					  &scan->resume.copy.bound);

	if (BufferIsValid(buffer))
	{
		Page page = BufferGetPage(buffer);
		bool cuts_low = starts_inside && low->natts > 0 && !(adjacent && !backward);
		bool cuts_high = ends_inside && high->natts > 0 && !(adjacent && backward);

		compat_test_for_old_snapshot(desc->xs_snapshot, tree->rel, page);
		PredicateLockPage(tree->rel, BufferGetBlockNumber(buffer), desc->xs_snapshot);
		bb_leaf_rows(tree, page, cuts_low ? low : NULL, cuts_high ? high : NULL, &batch->rows);
		if (scan->conditions.has_gaps)
			bb_steps_select(&scan->steps, page, &batch->rows);
		copy_items(tree, batch, page);
		if (checks_visibility(desc))
			ask_visibility_map(desc);

		/* Only an MVCC snapshot, applied to the heap, is safe from a TID's reuse. */
		LockBuffer(buffer, BUFFER_LOCK_UNLOCK);
		if (desc->xs_want_itup || !IsMVCCSnapshot(desc->xs_snapshot))
			batch->pinned = buffer;
		else
			ReleaseBuffer(buffer);
		weed_batch(desc);
	}
	batch->at = backward ? batch->rows.count - 1 : 0;
	scan->hit_streak = batch->rows.count > 0 ? Min(scan->hit_streak + 1, TRUSTED_HIT_STREAK) : 0;
}

/* Reads the next leaf that could hold an allowed item; false if there is none. */
static bool
advance(IndexScanDesc desc, bool backward)
{
	BBScan *scan = desc->opaque;
	Batch *batch = &scan->batch;
	bool parallel = desc->parallel_scan != NULL;
	bool started = batch->valid;
	const BBBound *reached = started ? batch_edge(batch, backward) : NULL;
	BBStep step = BB_STEP_MADE;

	leave_batch(scan);
	if (parallel ? !bb_begin_turn(desc, &reached) : started && reached == NULL)
		return false;

	if (reached == NULL)
		bb_step_to_start(&scan->steps, backward);
	else
	{
		bb_position_set(scan->tree, &scan->resume, reached);
		step = bb_step_from_bound(&scan->steps, &scan->resume.key, backward);
	}
	if (step == BB_STEP_OFF_THE_END)
	{
		if (parallel)
			bb_end_turn(desc, scan->tree, NULL);
		return false;
	}
	if (step == BB_STEP_MADE)
	{
		pgstat_count_index_scan(desc->indexRelation);
		compat_count_index_search(desc);
	}
	read_batch(desc, backward, reached != NULL,
			   step == BB_STEP_NONE && !parallel && backward == batch->backward);
	return true;
}

/* Moves to the next batch that has items, or from nowhere to the first. */
static bool
next_batch(IndexScanDesc desc, bool backward)
{
	BBScan *scan = desc->opaque;

	while (!scan->conditions.impossible && advance(desc, backward))
	{
		if (scan->batch.rows.count > 0)
			return true;
	}
	return false;
}

static IndexTuple
unpack_tuple(BBScan *scan, int ref)
{
	const BBTree *tree = scan->tree;
	const char *record = bb_leaf_record(tree, scan->batch.leaf.data, ref);
	uint64 word = bb_leaf_word(tree, scan->batch.leaf.data, ref);
	void *data = scan->tuple.data;

	scan->tuple.header.t_info = sizeof(scan->tuple);
	if (unlikely(bb_flags(record) & BB_ITEM_NULL))
	{
		scan->tuple.header.t_info |= INDEX_NULL_MASK;
		scan->tuple.data[0] = 0;
	}
	else if (tree->packing == BB_PACKED_UUID)
		bb_unpack(tree->packing, word, bb_packed_low_word(tree, record), data);
	else
		store_att_byval(data, bb_unpack(tree->packing, word, 0, NULL), tree->columns[0].length);
	return &scan->tuple.header;
}

/* The executor would trust the lengths within the tuple. */
static IndexTuple
checked_tuple(const BBScan *scan, int ref)
{
	const BBTree *tree = scan->tree;
	IndexTuple tuple = bb_slotted_tuple(tree, scan->batch.leaf.data, ref);
	Datum values[INDEX_MAX_KEYS];
	bool isnull[INDEX_MAX_KEYS];

	if (tree->natts == 1)
		bb_tuple_first(tree, tuple, isnull);
	else
		bb_tuple_deform(tree, tuple, tree->natts, values, isnull);
	return tuple;
}

bool
bb_get_tuple(IndexScanDesc desc, ScanDirection direction)
{
	BBScan *scan = desc->opaque;
	Batch *batch = &scan->batch;
	bool backward = ScanDirectionIsBackward(direction);

	if (unlikely(desc->kill_prior_tuple) && batch->valid)
	{
		batch_tid(scan, batch->at)->ip_posid |= BB_ITEM_DEAD;
		scan->has_kills = true;
	}

	do
	{
		if (batch->valid && (backward ? batch->at > 0 : batch->at + 1 < batch->rows.count))
			batch->at += backward ? -1 : 1;
		else if (!next_batch(desc, backward))
			return false;
		desc->xs_heaptid = bb_heap_tid(scan->tree, batch->leaf.data, batch_tid(scan, batch->at));
	} while (checks_visibility(desc) && !row_is_visible(desc));

	desc->xs_recheck = false;
	if (desc->xs_want_itup && batch->rows.refs[batch->at] != scan->returned_ref)
	{
		int ref = scan->returned_ref = batch->rows.refs[batch->at];

		desc->xs_itup =
			bb_is_packed(scan->tree) ? unpack_tuple(scan, ref) : checked_tuple(scan, ref);
	}
	return true;
}

int64
bb_get_bitmap(IndexScanDesc desc, TIDBitmap *bitmap)
{
	BBScan *scan = desc->opaque;
	ItemPointerData tids[BB_MAX_LEAF_ITEMS];
	int64 total = 0;

	while (next_batch(desc, false))
	{
		for (int i = 0; i < scan->batch.rows.count; i++)
			tids[i] = bb_heap_tid(scan->tree, scan->batch.leaf.data, batch_tid(scan, i));
		tbm_add_tuples(bitmap, tids, scan->batch.rows.count, false);
		total += scan->batch.rows.count;
	}
	return total;
}

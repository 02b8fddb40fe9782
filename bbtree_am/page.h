/*
 * page.h
 *	  Reading the parts of a locked page, or of an aligned copy of one.
 *
 * bb_check_page() has vouched for the page's header.  These check every offset that they follow.
 */
#ifndef BBTREE_PAGE_H
#define BBTREE_PAGE_H

#include "access/htup_details.h"
#include "access/xact.h"
#include "utils/snapshot.h"

#include "bbtree_am/tree.h"
#include "support/compat.h"

static inline BBOpaque *
bb_opaque(const char *page)
{
	return (BBOpaque *) (page + BB_PAGE_END);
}

static inline int
bb_page_lower(const char *page)
{
	return ((const PageHeaderData *) page)->pd_lower;
}

static inline int
bb_page_upper(const char *page)
{
	return ((const PageHeaderData *) page)->pd_upper;
}

static inline int
bb_page_free_space(const char *page)
{
	return bb_page_upper(page) - bb_page_lower(page);
}

/* ---- TIDs: these take a record or a bound, since both start with one ---- */

static inline uint16
bb_flags(const void *record)
{
	return ((const ItemPointerData *) record)->ip_posid & BB_ITEM_FLAGS;
}

static inline ItemPointerData
bb_tid(const void *record)
{
	ItemPointerData tid = *(const ItemPointerData *) record;

	tid.ip_posid &= ~BB_ITEM_FLAGS;
	return tid;
}

/* The TID as a number that sorts as it does. */
static inline uint64
bb_tid_number(const void *record)
{
	const ItemPointerData *tid = record;

	return (uint64) tid->ip_blkid.bi_hi << 32 | (uint64) tid->ip_blkid.bi_lo << 16 |
		   (tid->ip_posid & ~BB_ITEM_FLAGS);
}

static inline ItemPointerData
bb_tid_from_number(uint64 number)
{
	return (ItemPointerData){{(uint16) (number >> 32), (uint16) (number >> 16)}, (uint16) number};
}

/* ---- Tuples ---- */

static inline int
bb_tuple_size(IndexTuple tuple)
{
	return tuple->t_info & INDEX_SIZE_MASK;
}

static inline Datum
bb_tuple_first(const BBTree *tree, IndexTuple tuple, bool *isnull)
{
	const char *data = (const char *) (tuple + 1);
	Datum value;

	if (tree->columns[0].length == -1 && !IndexTupleHasNulls(tuple) && VARATT_IS_1B(data) &&
		!VARATT_IS_1B_E(data) && VARSIZE_1B(data) + (int) sizeof(*tuple) <= bb_tuple_size(tuple))
	{
		*isnull = false;
		return PointerGetDatum(data);
	}
	bb_tuple_deform(tree, tuple, 1, &value, isnull);
	return value;
}

/* ---- Leaves ---- */

static inline bool
bb_is_packed(const BBTree *tree)
{
	return tree->packing != BB_SLOTTED;
}

static inline int
bb_leaf_nsorted(const char *page)
{
	return bb_opaque(page)->count;
}

static inline int
bb_leaf_count(const BBTree *tree, const char *page)
{
	int bytes = bb_page_lower(page) - BB_PAGE_START;
	int nsorted = bb_leaf_nsorted(page);

	if (bb_is_packed(tree))
		return bytes / (int) sizeof(uint64);
	return nsorted + (bytes - nsorted * (int) sizeof(uint16)) / (int) sizeof(BBTailSlot);
}

static inline const uint64 *
bb_packed_words(const char *page)
{
	return (const uint64 *) (page + BB_PAGE_START);
}

static inline const char *
bb_packed_record(const BBTree *tree, const char *page, int ref)
{
	return page + BB_PAGE_END - (ptrdiff_t) (ref + 1) * tree->record_size;
}

/* Zero for every packing but uuid. */
static inline uint64
bb_packed_low_word(const BBTree *tree, const char *record)
{
	uint64 low_word = 0;

	if (tree->packing == BB_PACKED_UUID)
		memcpy(&low_word, record + sizeof(ItemPointerData), sizeof(low_word));
	return low_word;
}

/* Orders two items whose words are equal. */
static inline int
bb_compare_packed_records(const BBTree *tree, const char *a, const char *b)
{
	uint64 rest_a = bb_packed_low_word(tree, a);
	uint64 rest_b = bb_packed_low_word(tree, b);

	if (rest_a == rest_b)
	{
		rest_a = (uint64) (bb_flags(a) & BB_ITEM_NULL) << 48 | bb_tid_number(a);
		rest_b = (uint64) (bb_flags(b) & BB_ITEM_NULL) << 48 | bb_tid_number(b);
	}
	return (rest_a > rest_b) - (rest_a < rest_b);
}

static inline IndexTuple
bb_slotted_tuple(const BBTree *tree, const char *page, int ref)
{
	IndexTuple tuple = (IndexTuple) (page + ref);

	if (unlikely(ref < bb_page_upper(page) || ref > BB_PAGE_END - (int) sizeof(*tuple) ||
				 (ref & (tree->tuple_alignment - 1)) != 0 ||
				 ref + bb_tuple_size(tuple) > BB_PAGE_END ||
				 bb_tuple_size(tuple) > BB_MAX_TUPLE_SIZE))
		bb_damaged(tree, page, "a tuple lies outside its page");
	return tuple;
}

static inline const char *
bb_leaf_record(const BBTree *tree, const char *page, int ref)
{
	if (bb_is_packed(tree))
		return bb_packed_record(tree, page, ref);
	return (const char *) bb_slotted_tuple(tree, page, ref);
}

/*
 * A mark says that a row was dead to every snapshot of the server that made it.  A standby's were
 * not asked, and they outlive its promotion.  CLUSTER copies rows on behalf of all snapshots.
 */
static inline bool
bb_dead_marks_hold(Snapshot snapshot)
{
	return !snapshot->takenDuringRecovery && snapshot->snapshot_type != SNAPSHOT_ANY &&
		   !TransactionStartedDuringRecovery();
}

/* For the table's code, which trusts the TIDs that it is given. */
static inline ItemPointerData
bb_heap_tid(BBTree *tree, const char *page, const void *record)
{
	ItemPointerData tid = bb_tid(record);

	if (unlikely((OffsetNumber) (tid.ip_posid - FirstOffsetNumber) >= MaxHeapTuplesPerPage ||
				 ItemPointerGetBlockNumberNoCheck(&tid) >= tree->table_blocks))
		bb_check_tid(tree, page, tid);
	return tid;
}

/* ---- Bounds: only one with natts > 0 has words or a tuple ---- */

static inline const uint64 *
bb_bound_words(const BBBound *bound)
{
	return (const uint64 *) (bound + 1);
}

static inline IndexTuple
bb_bound_tuple(const BBBound *bound)
{
	return (IndexTuple) (bound + 1);
}

static inline bool
bb_bound_is_infinite(const BBBound *bound)
{
	return bound->natts == 0;
}

/* As a high bound: can the page below it hold items whose first "natts" columns equal its own? */
static inline bool
bb_bound_divides_equals(const BBBound *bound, int natts)
{
	return bound->natts > natts || bb_tid_number(bound) != BB_TID_BEFORE;
}

/* ---- Inner pages ---- */

static inline int
bb_inner_count(const char *page)
{
	return bb_opaque(page)->count;
}

static inline BBSlot *
bb_inner_slots(const char *page)
{
	return (BBSlot *) (page + BB_PAGE_START);
}

/* The bytes of an entry that are in use. */
static inline int
bb_entry_size(int bound_size, int sealed_size, int ncurrent)
{
	return (int) (sizeof(BBEntry) + bound_size + TYPEALIGN(4, sealed_size) +
				  ncurrent * sizeof(uint32));
}

static inline BBEntry *
bb_inner_entry(const BBTree *tree, const char *page, int index)
{
	BBSlot slot = bb_inner_slots(page)[index];
	BBEntry *entry = (BBEntry *) (page + slot.offset);

	Assert(index >= 0 && index < bb_inner_count(page));
	if (unlikely(slot.offset < bb_page_upper(page) || slot.offset % 8 != 0 ||
				 slot.size < sizeof(BBEntry) || slot.offset + slot.size > BB_PAGE_END ||
				 entry->bound_size % 8 != 0 ||
				 bb_entry_size(entry->bound_size, entry->sealed_size, entry->ncurrent) > slot.size))
		bb_damaged(tree, page, "an entry lies outside its page");
	return entry;
}

/* The bytes that are left for an entry's current filter. */
static inline int
bb_inner_room(const char *page, int index, const BBEntry *entry)
{
	return bb_inner_slots(page)[index].size -
		   bb_entry_size(entry->bound_size, entry->sealed_size, entry->ncurrent);
}

/* The low bound of any entry but the first. */
static inline const BBBound *
bb_inner_bound(const BBTree *tree, const char *page, int index)
{
	const BBEntry *entry = bb_inner_entry(tree, page, index);
	const BBBound *bound = (const BBBound *) (entry + 1);
	int size = entry->bound_size - (int) sizeof(BBBound);

	Assert(index > 0);
	if (unlikely(size < 8 || size > BB_MAX_TUPLE_SIZE || bound->natts == 0 ||
				 bound->natts > tree->nkeys || (tree->packing == BB_PACKED_UUID && size < 16) ||
				 (!bb_is_packed(tree) && bb_tuple_size(bb_bound_tuple(bound)) > size)))
		bb_damaged(tree, page, "an entry has a malformed bound");
	return bound;
}

/* For 0 <= index <= count: entry i covers fence i <= item < fence i + 1. */
static inline const BBBound *
bb_inner_fence(const BBTree *tree, const char *page, const BBRange *range, int index)
{
	if (index == 0)
		return &range->low.bound;
	if (index == bb_inner_count(page))
		return &range->high.bound;
	return bb_inner_bound(tree, page, index);
}

/* Aligned to 8.  At least sizeof(BBOpaque) readable bytes follow its end. */
static inline const char *
bb_entry_sealed(const BBEntry *entry)
{
	return (const char *) (entry + 1) + entry->bound_size;
}

static inline uint32 *
bb_entry_current(const BBEntry *entry)
{
	return (uint32 *) (bb_entry_sealed(entry) + TYPEALIGN(4, entry->sealed_size));
}

#endif

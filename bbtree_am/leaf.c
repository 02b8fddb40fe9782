/*
 * leaf.c
 *	  Items, and writing them to leaves.
 */
#include "postgres.h"

#include "bbtree_am/write.h"

/* Moving up to so many slots is cheaper than starting a tail. */
#define MAX_SLOTS_MOVED 8

/* So that no more than BB_MAX_LEAF_RECORDS fit a leaf. */
#define MIN_TUPLE_SIZE 12

static void __attribute__((noreturn)) report_oversize(const BBTree *tree, ItemPointer tid)
{
	ereport(ERROR, errcode(ERRCODE_PROGRAM_LIMIT_EXCEEDED),
			errmsg("index row size exceeds maximum %d for index \"%s\"", BB_MAX_TUPLE_SIZE,
				   RelationGetRelationName(tree->rel)),
			errdetail("The index row is for tuple (%u,%u), and its size is after compression.",
					  ItemPointerGetBlockNumber(tid), ItemPointerGetOffsetNumber(tid)),
			errhint("Consider an index on a hash of the value."));
	pg_unreachable();
}

/* index_form_tuple() has a higher limit of its own, whose error does not name the index. */
static IndexTuple
form_tuple(const BBTree *tree, const Datum *values, const bool *isnull, ItemPointer tid)
{
	MemoryContext context = CurrentMemoryContext;
	IndexTuple volatile tuple = NULL;

	PG_TRY();
	{
		tuple = index_form_tuple(RelationGetDescr(tree->rel), unconstify(Datum *, values),
								 unconstify(bool *, isnull));
	}
	PG_CATCH();
	{
		if (geterrcode() != ERRCODE_PROGRAM_LIMIT_EXCEEDED)
			PG_RE_THROW();
		MemoryContextSwitchTo(context);
		FlushErrorState();
		report_oversize(tree, tid);
	}
	PG_END_TRY();
	return tuple;
}

/* Copies the first columns of a tuple, with only the padding that they need. */
static void
copy_columns(const BBTree *tree, IndexTuple to, IndexTuple from, int natts)
{
	Datum values[INDEX_MAX_KEYS];
	bool isnull[INDEX_MAX_KEYS];
	int end = bb_tuple_deform(tree, from, natts, values, isnull);
	int size = (int) TYPEALIGN(tree->tuple_alignment, Max(end, MIN_TUPLE_SIZE));

	memset((char *) to + end, 0, TYPEALIGN(8, size) - end);
	memcpy(to, from, end);
	to->t_info = (from->t_info & ~INDEX_SIZE_MASK) | size;
}

BBItem
bb_form_item(const BBTree *tree, const Datum *values, const bool *isnull, ItemPointer tid,
			 BBRecordSpace *space)
{
	uint64 word = 0;

	if (tid->ip_posid >= (OffsetNumber) BB_TID_AFTER)
		ereport(ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
				errmsg("index \"%s\" cannot store a TID with offset %u",
					   RelationGetRelationName(tree->rel), tid->ip_posid));

	if (bb_is_packed(tree))
	{
		BBKey key;

		bb_key_from_values(tree, &key, 1, values, isnull, 0);
		word = key.word;
		memcpy(space->bytes + sizeof(ItemPointerData), &key.low_word, sizeof(key.low_word));
		space->tuple.t_tid = *tid;
		if (isnull[0])
			space->tuple.t_tid.ip_posid |= BB_ITEM_NULL;
	}
	else
	{
		IndexTuple tuple = form_tuple(tree, values, isnull, tid);

		if (bb_tuple_size(tuple) > BB_MAX_TUPLE_SIZE)
			report_oversize(tree, tid);
		copy_columns(tree, &space->tuple, tuple, tree->natts);
		space->tuple.t_tid = *tid;
		pfree(tuple);
	}
	return bb_record_item(word, space->bytes);
}

void
bb_key_from_item(const BBTree *tree, BBKey *key, BBItem item)
{
	Datum values[INDEX_MAX_KEYS];
	bool isnull[INDEX_MAX_KEYS];

	if (bb_is_packed(tree))
	{
		bb_key_from_words(key, item.word, bb_packed_low_word(tree, item.record), &item.tid);
		return;
	}
	bb_tuple_deform(tree, (IndexTuple) item.record, tree->nkeys, values, isnull);
	bb_key_from_values(tree, key, tree->nkeys, values, isnull, bb_tid_number(&item.tid));
}

int
bb_equal_columns(const BBTree *tree, BBItem lower, BBItem higher)
{
	BBKey key;

	if (lower.record == higher.record)
		return tree->nkeys;
	bb_key_from_item(tree, &key, lower);
	key.tid = BB_TID_AFTER;
	for (key.natts = 1; key.natts <= tree->nkeys; key.natts++)
	{
		if (bb_compare_item(tree, &key, higher) < 0)
			break;
	}
	return key.natts - 1;
}

void
bb_separate(const BBTree *tree, BBItem lower, BBItem higher, BBBoundCopy *copy)
{
	int equal = bb_equal_columns(tree, lower, higher);
	BBBound *bound = &copy->bound;

	bound->natts = Min(equal + 1, tree->nkeys);
	bound->tid = equal < tree->nkeys ? bb_tid_from_number(BB_TID_BEFORE) : bb_tid(&higher.tid);
	if (bb_is_packed(tree))
	{
		uint64 words[2] = {higher.word, bb_packed_low_word(tree, higher.record)};

		bound->tid.ip_posid |= bb_flags(higher.record) & BB_ITEM_NULL;
		memcpy(copy->bytes + sizeof(BBBound), words, sizeof(words));
	}
	else
		copy_columns(tree, bb_bound_tuple(bound), (IndexTuple) higher.record, bound->natts);
}

int
bb_leaf_items(const BBTree *tree, const char *page, BBItem *items)
{
	BBRows rows;

	bb_leaf_rows(tree, page, NULL, NULL, &rows);
	for (int i = 0; i < rows.count; i++)
		items[i] = bb_row_item(tree, page, &rows, i);
	return rows.count;
}

static void
fill_plain(const BBTree *tree, char *image, const BBItem *items, int count)
{
	int lower = BB_PAGE_START;
	int upper = BB_PAGE_END;

	for (int i = 0; i < count; i++)
	{
		int size = bb_record_size(tree, items[i].record);

		upper -= size;
		if (size > (int) sizeof(ItemPointerData))
			memcpy(image + upper, items[i].record, size);
		*(ItemPointer) (image + upper) = items[i].tid;

		if (bb_is_packed(tree))
			*(uint64 *) (image + lower) = items[i].word;
		else
			*(uint16 *) (image + lower) = upper;
		lower += bb_item_size(tree, items[i]) - size;
	}
	((PageHeader) image)->pd_lower = lower;
	((PageHeader) image)->pd_upper = upper;
	bb_opaque(image)->count = count;
}

void
bb_leaf_fill(const BBTree *tree, char *image, const BBItem *items, int count)
{
	BBLeafSize size = bb_leaf_size(tree, items, count);

	if (unlikely(bb_least_size(size) > BB_PAGE_SPACE ||
				 (size.folded < size.plain && !tree->may_fold)))
		bb_damaged(tree, image, "a leaf's items overlap");
	bb_opaque(image)->flags &= ~(BB_PAGE_FOLDED | BB_PAGE_HAS_GONE);
	if (size.folded < size.plain)
		bb_folded_fill(tree, image, items, count);
	else
		fill_plain(tree, image, items, count);
}

void
bb_leaf_rewrite(const BBTree *tree, Buffer buffer, const BBItem *items, int count)
{
	PGAlignedBlock space;
	char *image = bb_image_of(buffer, &space);

	bb_leaf_fill(tree, image, items, count);
	bb_commit_image(tree->rel, buffer, image);
}

static void
patch_sorted_count(BBPatch *patch, uint16 count)
{
	bb_patch_add(patch, BB_PAGE_END + offsetof(BBOpaque, count), &count, sizeof(count));
}

/* No record moves, so refs stay good. */
static void
patch_record(BBPatch *patch, int lower, const char *record, int size)
{
	LocationIndex hole[2] = {lower, bb_page_upper(BufferGetPage(patch->buffer)) - size};

	Assert(hole[0] <= hole[1]);
	bb_patch_add(patch, hole[1], record, size);
	bb_patch_add(patch, offsetof(PageHeaderData, pd_lower), hole, sizeof(hole));
}

static void
append_packed(const BBTree *tree, BBPatch *patch, BBItem item, const BBKey *key)
{
	const char *page = BufferGetPage(patch->buffer);
	int count = bb_leaf_count(tree, page);

	bb_patch_add(patch, bb_page_lower(page), &key->word, sizeof(key->word));
	if (count == bb_leaf_nsorted(page) &&
		(count == 0 || bb_compare_packed(tree, key, bb_packed_words(page)[count - 1],
										 bb_packed_record(tree, page, count - 1)) > 0))
		patch_sorted_count(patch, count + 1);
	patch_record(patch, bb_page_lower(page) + (int) sizeof(uint64), item.record, tree->record_size);
}

void
bb_leaf_add_record(BBPatch *patch, uint16 *refs, int count, int rank, const char *record, int size)
{
	const char *page = BufferGetPage(patch->buffer);
	int offset = bb_page_upper(page) - size;
	int ntail = count - bb_leaf_nsorted(page);
	int first_changed = ntail == 0 ? rank : 0;

	if (ntail < BB_MAX_SLOTTED_TAIL && count - first_changed > MAX_SLOTS_MOVED)
	{
		BBTailSlot slot = {offset, rank};

		bb_patch_add(patch, bb_page_lower(page), &slot, sizeof(slot));
		patch_record(patch, bb_page_lower(page) + (int) sizeof(slot), record, size);
		return;
	}

	memmove(refs + rank + 1, refs + rank, (count - rank) * sizeof(uint16));
	refs[rank] = offset;
	count++;
	bb_patch_add(patch, BB_PAGE_START + first_changed * (int) sizeof(uint16), refs + first_changed,
				 (count - first_changed) * (int) sizeof(uint16));
	patch_sorted_count(patch, count);
	patch_record(patch, BB_PAGE_START + count * (int) sizeof(uint16), record, size);
}

BBAppendResult
bb_leaf_append(const BBTree *tree, BBPatch *patch, BBItem item, const BBKey *key)
{
	const char *page = BufferGetPage(patch->buffer);

	if (bb_leaf_is_folded(page))
		return bb_folded_append(tree, patch, item, key);
	if (!bb_leaf_has_room(tree, page, item))
		return BB_NO_ROOM;
	if (bb_is_packed(tree))
		append_packed(tree, patch, item, key);
	else
	{
		uint16 refs[BB_MAX_LEAF_RECORDS + 1];
		int count = bb_leaf_order(tree, page, refs);

		bb_leaf_add_record(patch, refs, count, bb_leaf_search(tree, page, refs, count, key),
						   item.record, bb_record_size(tree, item.record));
	}
	return BB_APPENDED;
}

/*
 * fold.c
 *	  Writing folded leaves, which store a key once for all of its rows.
 *
 * Items share a record only if their keys have the same bytes, so an index-only scan returns what
 * was stored, and any type can be folded.  Keys that are equal but differ, such as 1.0 and 1.00,
 * take turns in the order of their TIDs, and so may need many groups.
 */
#include "postgres.h"

#include "bbtree_am/write.h"

BBLeafSize
bb_leaf_size(const BBTree *tree, const BBItem *items, int count)
{
	BBLeafSize size = {0};

	for (int i = 0; i < count; i++)
		bb_size_add(tree, &size, items[i], i > 0 && bb_repeats(tree, items[i - 1], items[i]));
	return size;
}

static int
group_size(const BBTree *tree, BBItem first, int count)
{
	return bb_padded_group_size(tree, bb_new_group_size(tree, first) +
										  (count - 1) * (int) sizeof(ItemPointerData));
}

static void
write_group(const BBTree *tree, char *to, const BBItem *items, int count)
{
	BBGroup *group = (BBGroup *) (to + bb_group_key_size(tree, items[0].record));

	memset(to, 0, group_size(tree, items[0], count));
	memcpy(to, items[0].record, bb_record_size(tree, items[0].record));
	*(ItemPointer) to = items[0].tid;
	if (bb_is_packed(tree))
		memcpy(to + tree->record_size, &items[0].word, sizeof(uint64));
	group->nlisted = count - 1;
	for (int i = 1; i < count; i++)
		group->listed[i - 1] = items[i].tid;
}

/* The caller has seen that the items fit. */
void
bb_folded_fill(const BBTree *tree, char *image, const BBItem *items, int count)
{
	uint16 *slots = (uint16 *) (image + BB_PAGE_START);
	int upper = BB_PAGE_END;
	int ngroups = 0;

	for (int first = 0, end = 1; first < count; first = end++)
	{
		while (end < count && bb_repeats(tree, items[end - 1], items[end]))
			end++;
		upper -= group_size(tree, items[first], end - first);
		write_group(tree, image + upper, items + first, end - first);
		slots[ngroups++] = upper;
	}
	((PageHeader) image)->pd_lower = BB_PAGE_START + ngroups * sizeof(uint16);
	((PageHeader) image)->pd_upper = upper;
	bb_opaque(image)->count = ngroups;
	bb_opaque(image)->flags |= BB_PAGE_FOLDED;
	Assert(bb_page_free_space(image) >= 0);
}

static BBAppendResult
add_to_chain(const BBTree *tree, BBPatch *patch, int ref, BBItem item)
{
	const char *page = BufferGetPage(patch->buffer);
	const BBGroup *group = bb_leaf_group(tree, page, ref);
	BBChained link = {item.tid, group->newest};
	LocationIndex upper = bb_page_upper(page) - sizeof(link);

	if (bb_page_free_space(page) < (int) sizeof(link))
		return BB_NO_ROOM;
	bb_patch_add(patch, upper, &link, sizeof(link));
	bb_patch_add(patch, (int) ((const char *) &group->newest - page), &upper, sizeof(upper));
	bb_patch_add(patch, offsetof(PageHeaderData, pd_upper), &upper, sizeof(upper));
	return BB_APPENDED;
}

static pg_noinline bool
group_reaches(const BBTree *tree, const char *page, int ref, const BBKey *key)
{
	BBRows rows;

	rows.count = 0;
	bb_unfold(tree, page, ref, &rows);
	return bb_rows_search(tree, page, &rows, key) < rows.count;
}

/* For an item that may belong in the midst of a group which it cannot join. */
static pg_noinline BBAppendResult
rewrite_with(const BBTree *tree, BBPatch *patch, BBItem item, const BBKey *key)
{
	BBItem items[BB_MAX_LEAF_ITEMS + 1];
	int count = bb_leaf_items(tree, BufferGetPage(patch->buffer), items);
	int rank = count;
	PGAlignedBlock image;

	for (; rank > 0 && bb_compare_item(tree, key, items[rank - 1]) < 0; rank--)
		items[rank] = items[rank - 1];
	items[rank] = item;
	if (bb_least_size(bb_leaf_size(tree, items, count + 1)) > BB_PAGE_SPACE)
		return BB_MUST_SPLIT;
	bb_leaf_fill(tree, bb_image_of(patch->buffer, &image), items, count + 1);
	bb_patch_from_image(patch, patch->buffer, image.data);
	return BB_APPENDED;
}

static bool
has_equal_key(const BBTree *tree, BBItem lower, BBItem higher)
{
	return bb_equal_columns(tree, lower, higher) == tree->nkeys;
}

/*
 * Only the first group of a key takes TIDs below that in its record.  So the item can reach into no
 * group but the two between whose records it falls.
 */
BBAppendResult
bb_folded_append(const BBTree *tree, BBPatch *patch, BBItem item, const BBKey *key)
{
	const char *page = BufferGetPage(patch->buffer);
	uint16 refs[BB_MAX_LEAF_RECORDS + 1];
	int count = bb_leaf_order(tree, page, refs);
	int rank = bb_leaf_search(tree, page, refs, count, key);
	bool follows_equal = false;
	PGAlignedBlock group;

	if (rank > 0)
	{
		BBItem before = bb_leaf_item(tree, page, refs[rank - 1]);

		if (bb_repeats(tree, before, item))
			return add_to_chain(tree, patch, refs[rank - 1], item);
		follows_equal = has_equal_key(tree, before, item);
		if (follows_equal && group_reaches(tree, page, refs[rank - 1], key))
			return rewrite_with(tree, patch, item, key);
	}
	if (rank < count && !follows_equal)
	{
		BBItem after = bb_leaf_item(tree, page, refs[rank]);

		if (bb_repeats(tree, item, after))
			return add_to_chain(tree, patch, refs[rank], item);
		if (has_equal_key(tree, item, after))
			return rewrite_with(tree, patch, item, key);
	}

	if (!bb_leaf_has_room(tree, page, item))
		return BB_NO_ROOM;
	write_group(tree, group.data, &item, 1);
	bb_leaf_add_record(patch, refs, count, rank, group.data, group_size(tree, item, 1));
	return BB_APPENDED;
}

/*
 * rows.c
 *	  A leaf's items as its readers see them: one for each row, whatever the leaf's form.
 */
#include "postgres.h"

#include "bbtree_am/page.h"

static inline int
compare_tids(const uint16 *a, const uint16 *b, const char *page)
{
	uint64 left = bb_tid_number(page + *a);
	uint64 right = bb_tid_number(page + *b);

	return (left > right) - (left < right);
}

#define ST_SORT sort_tids
#define ST_ELEMENT_TYPE uint16
#define ST_COMPARE(a, b, page) compare_tids(a, b, page)
#define ST_COMPARE_ARG_TYPE const char
#define ST_SCOPE static
#define ST_DEFINE
#include "lib/sort_template.h"

/* Merges a group's chain into its "count" sorted TIDs, which have so much room, and counts all. */
static int
add_chain(const BBTree *tree, const char *page, int newest, uint16 *tids, int count, int room)
{
	uint16 space[BB_MAX_LEAF_ITEMS];
	uint16 *chain = space + lengthof(space);
	int length = 0;
	int total;

	/* In order of arrival, which is often sorted already. */
	for (int at = newest; at != 0; at = ((const BBChained *) (page + at))->earlier)
	{
		if (unlikely(at < bb_page_upper(page) || at > BB_PAGE_END - (int) sizeof(BBChained) ||
					 at % 2 != 0 || count + length == room))
			bb_damaged(tree, page, "a chain of items is broken");
		*--chain = at;
		length++;
	}
	sort_tids(chain, length, page);

	total = count + length;
	while (length > 0)
	{
		int to = count + length - 1;

		if (count > 0 && compare_tids(&tids[count - 1], &chain[length - 1], page) > 0)
			tids[to] = tids[--count];
		else
			tids[to] = chain[--length];
	}
	return total;
}

void
bb_unfold(const BBTree *tree, const char *page, int ref, BBRows *rows)
{
	const BBGroup *group = bb_leaf_group(tree, page, ref);
	int listed = (int) ((const char *) group->listed - page);
	int room = BB_MAX_LEAF_ITEMS - rows->count;
	uint16 *refs = rows->refs + rows->count;
	uint16 *tids = rows->tids + rows->count;
	int count = 1 + group->nlisted;

	if (unlikely(count > room))
		bb_damaged(tree, page, "a leaf's items overlap");
	tids[0] = ref;
	for (int i = 1; i < count; i++)
		tids[i] = listed + (i - 1) * sizeof(ItemPointerData);
	if (group->newest != 0)
		count = add_chain(tree, page, group->newest, tids, count, room);
	for (int i = 0; i < count; i++)
		refs[i] = ref;
	rows->count += count;
}

/* Whether the key can lie between two items of one group. */
static inline bool
divides_equals(const BBKey *key)
{
	return key != NULL && key->tid != BB_TID_BEFORE && key->tid != BB_TID_AFTER;
}

int
bb_rows_search(const BBTree *tree, const char *page, const BBRows *rows, const BBKey *key)
{
	int low = 0;
	int high = rows->count;

	if (!bb_leaf_is_folded(page))
		return bb_leaf_search(tree, page, rows->refs, rows->count, key);
	while (low < high)
	{
		int middle = (low + high) / 2;

		if (bb_compare_item(tree, key, bb_row_item(tree, page, rows, middle)) > 0)
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

/* A group is found by its record's TID, so one more on either side may reach into the range. */
static void
select_folded(const BBTree *tree, const char *page, const BBKey *low, const BBKey *high,
			  BBRows *rows)
{
	uint16 refs[BB_MAX_LEAF_RECORDS];
	int first = 0;
	int end;

	if (!divides_equals(low) && !divides_equals(high))
		end = bb_leaf_select(tree, page, low, high, refs);
	else
	{
		int count = bb_leaf_order(tree, page, refs);

		if (low != NULL)
			first = Max(bb_leaf_search(tree, page, refs, count, low) - divides_equals(low), 0);
		end =
			high == NULL
				? count
				: Min(bb_leaf_search(tree, page, refs, count, high) + divides_equals(high), count);
	}

	rows->count = 0;
	for (int i = first; i < end; i++)
		bb_unfold(tree, page, refs[i], rows);

	if (divides_equals(high))
		rows->count = bb_rows_search(tree, page, rows, high);
	if (divides_equals(low))
	{
		int below = bb_rows_search(tree, page, rows, low);

		rows->count -= below;
		bb_move_rows(page, rows, 0, below, rows->count);
	}
}

void
bb_leaf_rows(const BBTree *tree, const char *page, const BBKey *low, const BBKey *high,
			 BBRows *rows)
{
	bool folded = bb_leaf_is_folded(page);
	int kept = 0;

	if (folded)
		select_folded(tree, page, low, high, rows);
	else
		rows->count = bb_leaf_select(tree, page, low, high, rows->refs);

	if (likely(!(bb_opaque(page)->flags & BB_PAGE_HAS_GONE)))
		return;
	for (int i = 0; i < rows->count; i++)
	{
		if (bb_flags(bb_row_tid(tree, page, rows, i)) & BB_ITEM_GONE)
			continue;
		if (folded)
			rows->tids[kept] = rows->tids[i];
		rows->refs[kept++] = rows->refs[i];
	}
	rows->count = kept;
}

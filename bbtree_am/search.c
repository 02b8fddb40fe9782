/*
 * search.c
 *	  The way down a bbtree, and the search within a page.
 */
#include "postgres.h"

#include "miscadmin.h"

#include "bbtree_am/page.h"

/* A link that a parent offers this often, and its child refuses each time, is no race. */
#define MAX_STALE_COUNT 1000

/* A statement that descends only a few times does not repay a copy of the root. */
#define DESCENTS_BEFORE_ROOT_COPY 8

#define CACHE_LINE 64
#define LEAF_SLOT_BYTES (7 * CACHE_LINE)
#define FEW_ENTRIES 24

/* The start of a tuple or entry, which may straddle two cache lines. */
static inline void
prefetch_part(const char *start)
{
	__builtin_prefetch(start);
	__builtin_prefetch(start + CACHE_LINE * 3 / 4);
}

static bool
header_is_sound(const BBTree *tree, const char *page)
{
	const BBOpaque *opaque = bb_opaque(page);
	int slot_bytes = bb_page_lower(page) - BB_PAGE_START;
	int count;

	if (slot_bytes < 0 || bb_page_free_space(page) < 0 || bb_page_upper(page) > BB_PAGE_END ||
		opaque->level > BB_MAX_LEVEL || (opaque->flags & BB_PAGE_META))
		return false;
	if (opaque->flags & BB_PAGE_FREE)
		return true;
	if (opaque->level > 0)
		return opaque->count > 0 && opaque->count <= BB_MAX_ENTRIES &&
			   slot_bytes == opaque->count * (int) sizeof(BBSlot);

	count = bb_leaf_count(tree, page);
	if (count > BB_MAX_LEAF_RECORDS || count < opaque->count ||
		(bb_leaf_is_folded(page) && !tree->may_fold))
		return false;
	if (bb_leaf_has_words(tree, page))
		return slot_bytes == count * (int) sizeof(uint64) &&
			   BB_PAGE_END - bb_page_upper(page) == count * tree->record_size;
	return count - opaque->count <= BB_MAX_SLOTTED_TAIL &&
		   slot_bytes == opaque->count * (int) sizeof(uint16) +
							 (count - opaque->count) * (int) sizeof(BBTailSlot);
}

void
bb_check_page(const BBTree *tree, Buffer buffer)
{
	const char *page = BufferGetPage(buffer);
	BlockNumber block = BufferGetBlockNumber(buffer);

	if (unlikely(((const PageHeaderData *) page)->pd_special != BB_PAGE_END ||
				 bb_opaque(page)->page_id != BB_PAGE_ID || bb_opaque(page)->block != block))
		bb_damaged(tree, NULL, psprintf("block %u is not one of its pages", block));
	if (unlikely(!header_is_sound(tree, page)))
		bb_damaged(tree, page, "a page has an impossible header");
}

void
bb_check_root(const BBTree *tree, Buffer buffer)
{
	const char *page = BufferGetPage(buffer);

	bb_check_page(tree, buffer);
	if (bb_opaque(page)->level == 0 || bb_opaque(page)->flags != BB_PAGE_RIGHTMOST)
		bb_damaged(tree, page, "the root has an impossible level or flags");
}

/* Whether a locked page is still the one that the link meant. */
bool
bb_link_holds(BBTree *tree, BBLink link, int level, Buffer buffer)
{
	const char *page = BufferGetPage(buffer);

	bb_check_page(tree, buffer);
	if (likely(bb_opaque(page)->stamp == link.stamp))
	{
		if (unlikely(bb_opaque(page)->level != level || (bb_opaque(page)->flags & BB_PAGE_FREE)))
			bb_damaged(tree, page, "an entry points to a page of the wrong kind");
		return true;
	}

	tree->root_copy_valid = false;
	if (link.block != tree->stale_link.block || link.stamp != tree->stale_link.stamp)
		tree->stale_count = 0;
	tree->stale_link = link;
	if (++tree->stale_count > MAX_STALE_COUNT)
		bb_damaged(tree, page, "a page's stamp differs from that in its parent");
	return false;
}

Buffer
bb_follow(BBTree *tree, BBLink link, int level, int lock_mode)
{
	Buffer buffer = bb_pin(tree, link.block, level);

	for (int offset = 0; offset < (level == 0 ? LEAF_SLOT_BYTES : 1); offset += CACHE_LINE)
		__builtin_prefetch(BufferGetPage(buffer) + offset);
	__builtin_prefetch(bb_opaque(BufferGetPage(buffer)));
	LockBuffer(buffer, lock_mode);
	if (bb_link_holds(tree, link, level, buffer))
		return buffer;
	UnlockReleaseBuffer(buffer);
	return InvalidBuffer;
}

int
bb_inner_search(const BBTree *tree, const char *page, const BBKey *key, bool backward)
{
	int low = 0;
	int high = bb_inner_count(page);

	/* Pages of filters have few entries, far apart, and are too many to stay in the CPU's cache. */
	for (int i = 0; high <= FEW_ENTRIES && i < high; i++)
		prefetch_part(page + bb_inner_slots(page)[i].offset + sizeof(BBLink));

	while (high - low > 1)
	{
		int middle = (low + high) / 2;
		const BBBound *bound = bb_inner_bound(tree, page, middle);
		bool above;

		if (key->has_words && key->word != bb_bound_words(bound)[0])
			above = key->word > bb_bound_words(bound)[0];
		else
			above = bb_compare_bound(tree, key, bound) >= (int) backward;
		low = above ? middle : low;
		high = above ? high : middle;
	}
	return low;
}

void
bb_range_everything(BBRange *range)
{
	range->low.bound = (BBBound){bb_tid_from_number(BB_TID_BEFORE), 0};
	range->high.bound = (BBBound){bb_tid_from_number(BB_TID_AFTER), 0};
}

void
bb_range_narrow(const BBTree *tree, BBRange *range, const char *page, int entry)
{
	if (entry > 0)
		bb_bound_copy(tree, &range->low, bb_inner_bound(tree, page, entry));
	if (entry + 1 < bb_inner_count(page))
		bb_bound_copy(tree, &range->high, bb_inner_bound(tree, page, entry + 1));
}

/* Locks the root in "lock_mode" if it is of that level, and for sharing if not. */
static Buffer
lock_root(BBTree *tree, int level, int lock_mode)
{
	Buffer buffer = ReadBuffer(tree->rel, BB_ROOT_BLOCK);
	const char *page = BufferGetPage(buffer);

	LockBuffer(buffer, BUFFER_LOCK_SHARE);
	if (bb_opaque(page)->level == level && lock_mode != BUFFER_LOCK_SHARE)
	{
		LockBuffer(buffer, BUFFER_LOCK_UNLOCK);
		LockBuffer(buffer, lock_mode);
	}
	bb_check_root(tree, buffer);

	/* Stamps make any copy safe to steer by.  Its filters are never read. */
	if (!tree->root_copy_valid && bb_opaque(page)->level > Max(level, 1) &&
		++tree->descents > DESCENTS_BEFORE_ROOT_COPY)
	{
		if (tree->root_copy == NULL)
			tree->root_copy = MemoryContextAlloc(tree->context, BLCKSZ);
		memcpy(tree->root_copy, page, BLCKSZ);
		tree->root_copy_valid = true;
		tree->descents = 0;
	}
	return buffer;
}

Buffer
bb_descend(BBTree *tree, const BBKey *key, bool backward, int level, int lock_mode, BBRange *range)
{
	for (;;)
	{
		Buffer buffer = InvalidBuffer;
		const char *page = tree->root_copy;

		CHECK_FOR_INTERRUPTS();
		if (range != NULL)
			bb_range_everything(range);
		if (!tree->root_copy_valid || bb_opaque(page)->level <= level)
		{
			buffer = lock_root(tree, level, lock_mode);
			page = BufferGetPage(buffer);
			if (bb_opaque(page)->level == level)
				return buffer;
			if (bb_opaque(page)->level < level)
			{
				UnlockReleaseBuffer(buffer);
				return InvalidBuffer;
			}
		}

		for (int below = bb_opaque(page)->level - 1;; below--)
		{
			int entry = bb_inner_search(tree, page, key, backward);
			BBLink link = bb_inner_entry(tree, page, entry)->child;

			if (range != NULL)
				bb_range_narrow(tree, range, page, entry);
			if (BufferIsValid(buffer))
				UnlockReleaseBuffer(buffer);

			buffer = bb_follow(tree, link, below, below == level ? lock_mode : BUFFER_LOCK_SHARE);
			if (!BufferIsValid(buffer))
				break;
			if (below == level)
				return buffer;
			page = BufferGetPage(buffer);
		}
	}
}

typedef struct PackedLeaf
{
	const BBTree *tree;
	const char *page;
} PackedLeaf;

static inline int
compare_packed_items(const uint16 *a, const uint16 *b, const PackedLeaf *leaf)
{
	const uint64 *words = bb_packed_words(leaf->page);

	if (likely(words[*a] != words[*b]))
		return words[*a] < words[*b] ? -1 : 1;
	return bb_compare_packed_records(leaf->tree, bb_packed_record(leaf->tree, leaf->page, *a),
									 bb_packed_record(leaf->tree, leaf->page, *b));
}

#define ST_SORT sort_packed_items
#define ST_ELEMENT_TYPE uint16
#define ST_COMPARE(a, b, leaf) compare_packed_items(a, b, leaf)
#define ST_COMPARE_ARG_TYPE const PackedLeaf
#define ST_SCOPE static
#define ST_DEFINE
#include "lib/sort_template.h"

/* How many of a packed leaf's sorted items lie below the key, given that "low" of them do. */
static int
search_sorted_words(const BBTree *tree, const char *page, const BBKey *key, int low)
{
	const uint64 *words = bb_packed_words(page);
	int high = bb_leaf_nsorted(page);

	while (low < high)
	{
		int middle = (low + high) / 2;
		bool above;

		if (key->has_words && key->word != words[middle])
			above = key->word > words[middle];
		else
			above = bb_compare_packed(tree, key, words[middle],
									  bb_packed_record(tree, page, middle)) > 0;
		low = above ? middle + 1 : low;
		high = above ? high : middle;
	}
	return low;
}

/* Writes the refs of the tail's items that lie between the keys, in order of arrival. */
static int
select_packed_tail(const BBTree *tree, const char *page, const BBKey *low, const BBKey *high,
				   uint16 *refs)
{
	const uint64 *words = bb_packed_words(page);
	uint64 least = low != NULL && low->has_words ? low->word : 0;
	uint64 greatest = high != NULL && high->has_words ? high->word : PG_UINT64_MAX;
	int count = bb_leaf_count(tree, page);
	int found = 0;

	for (int i = bb_leaf_nsorted(page); i < count; i++)
	{
		const char *record;

		if (likely(words[i] - least > greatest - least))
			continue;
		record = bb_packed_record(tree, page, i);
		if ((low == NULL || bb_compare_packed(tree, low, words[i], record) <= 0) &&
			(high == NULL || bb_compare_packed(tree, high, words[i], record) > 0))
			refs[found++] = i;
	}
	return found;
}

static int
select_packed(const BBTree *tree, const char *page, const BBKey *low, const BBKey *high,
			  uint16 *refs)
{
	const PackedLeaf leaf = {tree, page};
	uint16 tail[BB_MAX_LEAF_RECORDS];
	int ntail = select_packed_tail(tree, page, low, high, tail);
	uint16 next = low == NULL ? 0 : search_sorted_words(tree, page, low, 0);
	int end = bb_leaf_nsorted(page);
	int count = 0;

	if (high != NULL)
	{
		/* Most lookups end within a step or two, on a cache line that is already here. */
		int near = next + 2;

		if (near < end && high->has_words && high->word < bb_packed_words(page)[near])
		{
			end = near;
			while (end > next && bb_compare_packed(tree, high, bb_packed_words(page)[end - 1],
												   bb_packed_record(tree, page, end - 1)) <= 0)
				end--;
		}
		else
			end = search_sorted_words(tree, page, high, next);
	}

	if (ntail > 1)
		sort_packed_items(tail, ntail, &leaf);
	for (int i = 0; i < ntail; i++)
	{
		while (next < end && compare_packed_items(&next, &tail[i], &leaf) < 0)
			refs[count++] = next++;
		refs[count++] = tail[i];
	}
	while (next < end)
		refs[count++] = next++;
	return count;
}

/* The tail's ranks put its items in place without a comparison. */
static int
order_slotted(const BBTree *tree, const char *page, uint16 *refs)
{
	const uint16 *offsets = (const uint16 *) (page + BB_PAGE_START);
	int count = bb_leaf_nsorted(page);
	const BBTailSlot *slot = (const BBTailSlot *) (offsets + count);

	memcpy(refs, offsets, count * sizeof(uint16));
	for (; (const char *) slot < page + bb_page_lower(page); slot++, count++)
	{
		if (unlikely(slot->rank > count))
			bb_damaged(tree, page, "an item has an impossible rank");
		memmove(refs + slot->rank + 1, refs + slot->rank, (count - slot->rank) * sizeof(uint16));
		refs[slot->rank] = slot->offset;
	}
	return count;
}

int
bb_leaf_order(const BBTree *tree, const char *page, uint16 *refs)
{
	return bb_leaf_select(tree, page, NULL, NULL, refs);
}

static inline bool
lies_below(const BBTree *tree, const char *page, int ref, const BBKey *key)
{
	if (bb_is_packed(tree))
		return bb_compare_packed(tree, key, bb_leaf_word(tree, page, ref),
								 bb_leaf_record(tree, page, ref)) > 0;
	return bb_compare_tuple(tree, key, bb_slotted_tuple(tree, page, ref)) > 0;
}

int
bb_leaf_search(const BBTree *tree, const char *page, const uint16 *refs, int count,
			   const BBKey *key)
{
	int low = 0;
	int high = count;

	for (int step = 0; low < high; step++)
	{
		int middle = (low + high) / 2;

		/* The items of the next three steps can all be on their way at once. */
		if (!bb_leaf_has_words(tree, page) && step % 3 == 0)
		{
			for (int eighth = 1; eighth < 8; eighth++)
				prefetch_part(page + refs[low + (high - low) * eighth / 8]);
		}
		if (lies_below(tree, page, refs[middle], key))
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

int
bb_leaf_select(const BBTree *tree, const char *page, const BBKey *low, const BBKey *high,
			   uint16 *refs)
{
	int count;
	int first;
	int end;

	if (bb_leaf_has_words(tree, page))
		return select_packed(tree, page, low, high, refs);

	count = order_slotted(tree, page, refs);
	first = low == NULL ? 0 : bb_leaf_search(tree, page, refs, count, low);
	end = high == NULL ? count : first;

	/* Most lookups end within a step or two. */
	while (end < count && lies_below(tree, page, refs[end], high))
		if (++end == first + 2)
		{
			end += bb_leaf_search(tree, page, refs + end, count - end, high);
			break;
		}
	memmove(refs, refs + first, (end - first) * sizeof(uint16));
	return end - first;
}

/*
 * cursor_leaf.c
 *	  The rows of the leaf that the join's cursor has opened.
 */
#include "postgres.h"

#include "access/visibilitymap.h"
#include "catalog/pg_index.h"
#include "pgstat.h"

#include "bbtree_am/cursor.h"

/* Part of the visibility map's format on disk. */
#define HEAP_PAGES_PER_MAP_PAGE                                                                    \
	((uint32) ((BLCKSZ - MAXALIGN(SizeOfPageHeaderData)) * BITS_PER_BYTE / BITS_PER_HEAPBLOCK))

/* Narrows the rows to those at or above the floor and within the limits. */
static void
clip_rows(BBTreeCursor *cursor)
{
	BBRows *rows = &cursor->rows;
	int first = 0;
	int end = rows->count;

	if (cursor->has_floor)
		first = bb_rows_search(cursor->tree, cursor->leaf, rows, &cursor->floor.key);
	for (int i = 0; cursor->frames[cursor->depth].crosses_limit && i < cursor->nlimits; i++)
	{
		int below = bb_rows_search(cursor->tree, cursor->leaf, rows, &cursor->limits[i].key);

		if (cursor->limits[i].is_start)
			first = Max(first, below);
		else
			end = Min(end, below);
	}
	rows->count = Max(end - first, 0);
	bb_move_rows(cursor->leaf, rows, 0, first, rows->count);
}

static void
find_key_ends(BBTreeCursor *cursor)
{
	const BBRows *rows = &cursor->rows;
	int end = rows->count;
	int count = end > 0;

	for (int row = rows->count - 1; row >= 0; row--)
	{
		if (rows->refs[row] != rows->refs[end - 1])
		{
			end = row + 1;
			count++;
		}
		cursor->key_ends[row] = end;
	}
	cursor->segment.key_ends = cursor->key_ends;
	cursor->segment.key_count = count;
}

/* Takes over the pin of a locked leaf. */
void
cursor_load_leaf(BBTreeCursor *cursor, Buffer buffer)
{
	const BBTree *tree = cursor->tree;
	BBTreeSegment *segment = &cursor->segment;
	const char *page = BufferGetPage(buffer);
	int upper = bb_page_upper(page);

	memcpy(cursor->leaf, page, bb_page_lower(page));
	memcpy(cursor->leaf + upper, page + upper, BLCKSZ - upper);
	LockBuffer(buffer, BUFFER_LOCK_UNLOCK);
	cursor->leaf_buffer = buffer;
	cursor->visibility_known = false;
	cursor->counts.read++;

	segment->is_open = true;
	segment->row_count = bb_leaf_count(tree, cursor->leaf);
	segment->words = bb_is_packed(tree) ? bb_packed_words(cursor->leaf) : NULL;
	segment->key_ends = NULL;
	segment->key_count = segment->row_count;
	cursor->as_they_lie = bb_leaf_has_words(tree, cursor->leaf) &&
						  segment->row_count == bb_leaf_nsorted(cursor->leaf) &&
						  !(bb_opaque(cursor->leaf)->flags & BB_PAGE_HAS_GONE) &&
						  !cursor->has_floor && !cursor->frames[cursor->depth].crosses_limit;
	if (cursor->as_they_lie)
		return;

	bb_leaf_rows(tree, cursor->leaf, NULL, NULL, &cursor->rows);
	clip_rows(cursor);
	segment->key_count = segment->row_count = cursor->rows.count;
	if (bb_leaf_is_folded(cursor->leaf))
		find_key_ends(cursor);
	if (bb_is_packed(tree))
	{
		for (int row = 0; row < segment->row_count;)
		{
			uint64 word = bb_leaf_word(tree, cursor->leaf, cursor->rows.refs[row]);

			for (int end = bbtree_end_of_stored_key(segment, row); row < end; row++)
				cursor->word_space[row] = word;
		}
		segment->words = cursor->word_space;
	}
}

void
cursor_key_from_words(const BBTreeCursor *cursor, uint64 word, uint64 low_word, bool isnull,
					  BBTreeKey *key)
{
	key->count = isnull ? 0 : 1;
	key->after = true;
	key->values[0] = bb_unpack(cursor->tree->packing, word, low_word, &key->uuid);
}

void
cursor_key_from_tuple(const BBTreeCursor *cursor, IndexTuple tuple, int natts, BBTreeKey *key)
{
	bool isnull[INDEX_MAX_KEYS];

	natts = Min(natts, cursor->ncolumns);
	if (natts == 1)
		key->values[0] = bb_tuple_first(cursor->tree, tuple, &isnull[0]);
	else
		bb_tuple_deform(cursor->tree, tuple, natts, key->values, isnull);

	key->count = 0;
	while (key->count < natts && !isnull[key->count])
		key->count++;
	key->after = key->count < natts && !cursor->tree->order[key->count].ssup_nulls_first;
}

static inline const char *
row_record(const BBTreeCursor *cursor, int row)
{
	Assert(cursor->segment.is_open && row >= 0 && row < cursor->segment.row_count);
	return bb_leaf_record(cursor->tree, cursor->leaf,
						  cursor->as_they_lie ? row : cursor->rows.refs[row]);
}

static inline const void *
row_tid(const BBTreeCursor *cursor, int row)
{
	if (cursor->segment.key_ends == NULL)
		return row_record(cursor, row);
	return bb_row_tid(cursor->tree, cursor->leaf, &cursor->rows, row);
}

void
bbtree_row_key(const BBTreeCursor *cursor, int row, BBTreeKey *key)
{
	const char *record = row_record(cursor, row);

	if (bb_is_packed(cursor->tree))
		cursor_key_from_words(cursor, cursor->segment.words[row],
							  bb_packed_low_word(cursor->tree, record),
							  (bb_flags(record) & BB_ITEM_NULL) != 0, key);
	else
		cursor_key_from_tuple(cursor, (IndexTuple) record, cursor->ncolumns, key);
}

void
bbtree_first_values(const BBTreeCursor *cursor, int from, int to, Datum *restrict values)
{
	const BBTree *tree = cursor->tree;
	const char *leaf = cursor->leaf;
	int row = from;

	Assert(!bb_is_packed(tree) && tree->columns[0].length == -1);

	/* With no call in it, this loop keeps what its checks need in registers. */
	for (; row < to; row++)
	{
		IndexTuple tuple = bb_slotted_tuple(tree, leaf, cursor->rows.refs[row]);

		if (unlikely(!bb_tuple_starts_short(tuple)))
			break;
		values[row] = PointerGetDatum(tuple + 1);
	}
	for (; row < to; row++)
	{
		bool isnull;

		values[row] =
			bb_tuple_first(tree, bb_slotted_tuple(tree, leaf, cursor->rows.refs[row]), &isnull);
		if (unlikely(isnull))
			bb_damaged(tree, leaf, "items are out of order");
	}
}

void
bbtree_row_values(BBTreeCursor *cursor, int row, Datum *values, bool *isnull)
{
	const BBTree *tree = cursor->tree;
	const char *record = row_record(cursor, row);

	if (bb_is_packed(tree))
	{
		isnull[0] = (bb_flags(record) & BB_ITEM_NULL) != 0;
		values[0] = bb_unpack(tree->packing, cursor->segment.words[row],
							  bb_packed_low_word(tree, record), &cursor->uuid_space);
	}
	else
		bb_tuple_deform(tree, (IndexTuple) record, tree->natts, values, isnull);
}

ItemPointerData
bbtree_row_tid(const BBTreeCursor *cursor, int row)
{
	return bb_heap_tid(cursor->tree, cursor->leaf, row_tid(cursor, row));
}

static pg_noinline bool
pin_map_page(CursorMapPage *map, Relation heap, BlockNumber block)
{
	bool all_visible = VM_ALL_VISIBLE(heap, block, &map->buffer);

	map->number = block / HEAP_PAGES_PER_MAP_PAGE;
	map->bits =
		BufferIsValid(map->buffer) ? (uint8 *) PageGetContents(BufferGetPage(map->buffer)) : NULL;
	return all_visible;
}

/*
 * Rows come in no heap order, so each page of the map that is in use keeps a pin of its own. Its
 * bits are read as visibilitymap_get_status() reads them, since the call would cost more than all
 * else that an anti join does with a row.
 */
static inline bool
map_says_all_visible(BBTreeCursor *cursor, Relation heap, const void *tid)
{
	BlockNumber block = ItemPointerGetBlockNumberNoCheck((ItemPointer) tid);
	uint32 number = block / HEAP_PAGES_PER_MAP_PAGE;
	uint32 bit = block % HEAP_PAGES_PER_MAP_PAGE * BITS_PER_HEAPBLOCK;
	CursorMapPage *map = &cursor->map_pages[number & cursor->map_pin_mask];

	if (unlikely(map->bits == NULL || map->number != number))
		return pin_map_page(map, heap, block);
	return (map->bits[bit / BITS_PER_BYTE] >> (bit % BITS_PER_BYTE) & VISIBILITYMAP_ALL_VISIBLE) !=
		   0;
}

/*
 * The danger is a dead row in our copy of the leaf, which VACUUM removes before it marks the heap
 * page all-visible. VACUUM must first get a cleanup lock on the leaf, and our pin prevents that.
 * Replay waits for no pin, so on a standby the map counts only if the leaf has lost nothing since.
 */
const bool *
bbtree_rows_all_visible(BBTreeCursor *cursor, Relation heap)
{
	int count = cursor->segment.row_count;

	if (cursor->visibility_known)
		return cursor->all_visible;
	Assert(BufferIsValid(cursor->leaf_buffer));
	if (cursor->as_they_lie)
	{
		const char *record = bb_packed_record(cursor->tree, cursor->leaf, 0);
		int record_size = cursor->tree->record_size;

		for (int row = 0; row < count; row++, record -= record_size)
			cursor->all_visible[row] = map_says_all_visible(cursor, heap, record);
	}
	else if (bb_leaf_has_words(cursor->tree, cursor->leaf))
	{
		for (int row = 0; row < count; row++)
			cursor->all_visible[row] = map_says_all_visible(cursor, heap, row_record(cursor, row));
	}
	else
	{
		const uint16 *offsets =
			bb_leaf_is_folded(cursor->leaf) ? cursor->rows.tids : cursor->rows.refs;
		const char *leaf = cursor->leaf;

		/* A bad offset is only kept within the page here, and reported when its row is read. */
		for (int row = 0; row < count; row++)
			cursor->all_visible[row] =
				map_says_all_visible(cursor, heap, leaf + Min(offsets[row] & ~1, BB_PAGE_END));
	}

	if (cursor->in_recovery)
	{
		const BBOpaque *now = bb_opaque(BufferGetPage(cursor->leaf_buffer));
		const BBOpaque *then = bb_opaque(cursor->leaf);

		LockBuffer(cursor->leaf_buffer, BUFFER_LOCK_SHARE);
		if (now->stamp != then->stamp || now->rewrites != then->rewrites)
			memset(cursor->all_visible, false, sizeof(cursor->all_visible));
		LockBuffer(cursor->leaf_buffer, BUFFER_LOCK_UNLOCK);
	}
	cursor->visibility_known = true;
	return cursor->all_visible;
}

bool
bbtree_row_is_all_visible(BBTreeCursor *cursor, Relation heap, int row)
{
	if (cursor->visibility_known || cursor->in_recovery)
		return bbtree_rows_all_visible(cursor, heap)[row];
	Assert(BufferIsValid(cursor->leaf_buffer));
	return map_says_all_visible(cursor, heap, row_tid(cursor, row));
}

void
bbtree_cursor_pause(BBTreeCursor *cursor, Relation heap)
{
	cursor_drop_pins_ahead(cursor);
	if (!BufferIsValid(cursor->leaf_buffer))
		return;
	if (heap != NULL)
		bbtree_rows_all_visible(cursor, heap);
	ReleaseBuffer(cursor->leaf_buffer);
	cursor->leaf_buffer = InvalidBuffer;
}

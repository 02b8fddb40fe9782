/*
 * cursor.c
 *	  The moves of the join's cursor.
 *
 * The cursor keeps a copy of each inner page between the root and its segment, so that most moves
 * touch no buffer. The copies were made after the snapshot, so their filters hold for it, and a
 * child that still bears its link's stamp covers just what they say. When a stamp has changed, the
 * cursor starts again from the root, with a floor at the place it had reached.
 */
#include "postgres.h"

#include "access/transam.h"
#include "access/xlog.h"
#include "commands/defrem.h"
#include "miscadmin.h"
#include "port/pg_bitutils.h"

#include "bbtree_am/cursor.h"
#include "support/sealed_filter.h"

StaticAssertDecl(BBTREE_MAX_LEAF_ROWS >= BB_MAX_LEAF_ITEMS, "a leaf has too many rows");

bool
bbtree_is_index(const IndexOptInfo *index)
{
	return index->relam >= FirstNormalObjectId && index->relam == get_am_oid("bbtree", true);
}

BBTreeCursor *
bbtree_cursor_create(Relation index, int ncolumns, FmgrInfo **compare)
{
	BBTreeCursor *cursor = palloc0(sizeof(BBTreeCursor));
	int spare_pins = RelationUsesLocalBuffers(index) ? 4 : NBuffers / (4 * MaxBackends);

	cursor->tree = bb_open(index);
	cursor->ncolumns = ncolumns;
	for (int i = 0; compare != NULL && i < ncolumns; i++)
		cursor->compare[i] = compare[i];
	cursor->lowest.tid = bb_tid_from_number(BB_TID_BEFORE);
	cursor->highest.tid = bb_tid_from_number(BB_TID_AFTER);
	cursor->leaf = palloc(BLCKSZ);
	cursor->in_recovery = RecoveryInProgress();
	cursor->map_pin_mask = pg_prevpower2_32(Max(1, Min(CURSOR_MAP_PINS, spare_pins))) - 1;
	return cursor;
}

static inline void
close_leaf(BBTreeCursor *cursor)
{
	if (BufferIsValid(cursor->leaf_buffer))
		ReleaseBuffer(cursor->leaf_buffer);
	cursor->leaf_buffer = InvalidBuffer;
	cursor->segment.is_open = false;
}

void
bbtree_cursor_release(BBTreeCursor *cursor)
{
	close_leaf(cursor);
	cursor_drop_pins_ahead(cursor);
	for (int i = 0; i < CURSOR_MAP_PINS; i++)
	{
		if (BufferIsValid(cursor->map_pages[i].buffer))
			ReleaseBuffer(cursor->map_pages[i].buffer);
		cursor->map_pages[i] = (CursorMapPage){0};
	}
}

BBTreeSegment *
bbtree_cursor_segment(BBTreeCursor *cursor)
{
	return &cursor->segment;
}

BBTreeCounts *
bbtree_cursor_counts(BBTreeCursor *cursor)
{
	return &cursor->counts;
}

const KeyHasher *
bbtree_cursor_hasher(const BBTreeCursor *cursor)
{
	return &cursor->tree->hasher;
}

static inline CursorFrame *
current_frame(BBTreeCursor *cursor)
{
	return &cursor->frames[cursor->depth];
}

static inline int
frame_level(const CursorFrame *frame)
{
	return bb_opaque(frame->page)->level;
}

static inline const BBBound *
fence(const BBTreeCursor *cursor, const CursorFrame *frame, int index)
{
	if (index == 0)
		return frame->low;
	return index == frame->count ? frame->high : bb_inner_bound(cursor->tree, frame->page, index);
}

static inline const BBEntry *
current_entry(BBTreeCursor *cursor)
{
	return bb_inner_entry(cursor->tree, current_frame(cursor)->page, current_frame(cursor)->index);
}

/* The leaves below some entries of a page. */
static int64
leaves_below(const BBTreeCursor *cursor, const CursorFrame *frame, int entries)
{
	int64 leaves = entries;

	for (int level = frame_level(frame) - 1; level >= 1; level--)
		leaves = Min(leaves * Max(cursor->fanout[level], 1), (int64) cursor->tree->nblocks);
	return leaves;
}

static inline void
leave_segment(BBTreeCursor *cursor)
{
	if (cursor->segment.is_open)
		close_leaf(cursor);
	else if (cursor->segment.filter_tested)
		cursor->counts.skipped_by_filters += leaves_below(cursor, current_frame(cursor), 1);
	else
		cursor->counts.skipped_by_bounds += leaves_below(cursor, current_frame(cursor), 1);
}

/* Copies a locked inner page into the current frame, and lets it go. */
static void
load_frame(BBTreeCursor *cursor, Buffer buffer, const BBBound *low, const BBBound *high)
{
	CursorFrame *frame = current_frame(cursor);
	bool parent_crosses = cursor->depth == 0 || frame[-1].crosses_limit;

	if (frame->page == NULL)
		frame->page = MemoryContextAlloc(cursor->tree->context, BLCKSZ);
	memcpy(frame->page, BufferGetPage(buffer), BLCKSZ);
	UnlockReleaseBuffer(buffer);

	frame->low = low;
	frame->high = high;
	frame->index = 0;
	frame->count = bb_inner_count(frame->page);
	cursor->fanout[frame_level(frame)] = Max(cursor->fanout[frame_level(frame)], frame->count);

	frame->crosses_limit = false;
	for (int i = 0; parent_crosses && i < cursor->nlimits; i++)
	{
		const CursorLimit *limit = &cursor->limits[i];

		frame->crosses_limit |= limit->is_start
									? bb_compare_bound(cursor->tree, &limit->key, low) > 0
									: bb_compare_bound(cursor->tree, &limit->key, high) <= 0;
	}
}

static void
load_root(BBTreeCursor *cursor)
{
	Buffer buffer = ReadBuffer(cursor->tree->rel, BB_ROOT_BLOCK);

	LockBuffer(buffer, BUFFER_LOCK_SHARE);
	bb_check_root(cursor->tree, buffer);
	cursor->depth = 0;
	load_frame(cursor, buffer, &cursor->lowest, &cursor->highest);
}

/* After a stale link: back to the root, never again to return what lies below the current entry. */
static void
restart(BBTreeCursor *cursor)
{
	const BBBound *low = fence(cursor, current_frame(cursor), current_frame(cursor)->index);

	CHECK_FOR_INTERRUPTS();
	if (!cursor->has_floor || bb_compare_bound(cursor->tree, &cursor->floor.key, low) < 0)
		bb_position_set(cursor->tree, &cursor->floor, low);
	cursor->has_floor = true;
	load_root(cursor);
}

/* Goes down into the current entry's inner page, or if that has changed, back to the root. */
static bool
enter_child(BBTreeCursor *cursor)
{
	CursorFrame *parent = current_frame(cursor);
	Buffer buffer = cursor_follow(cursor);

	if (!BufferIsValid(buffer))
	{
		restart(cursor);
		return false;
	}
	cursor->depth++;
	load_frame(cursor, buffer, fence(cursor, parent, parent->index),
			   fence(cursor, parent, parent->index + 1));
	return true;
}

static inline void
advance_to(const BBTreeCursor *cursor, CursorFrame *frame, const BBKey *key)
{
	int index = bb_inner_search(cursor->tree, frame->page, key, false);

	frame->index = Max(frame->index, index);
}

/* Moves on within the current page, as far as the target, the floor and the limits demand. */
static void
advance_in_page(BBTreeCursor *cursor, const BBKey *target)
{
	CursorFrame *frame = current_frame(cursor);

	if (target != NULL)
		advance_to(cursor, frame, target);
	if (cursor->has_floor)
		advance_to(cursor, frame, &cursor->floor.key);
	for (int i = 0; frame->crosses_limit && i < cursor->nlimits; i++)
	{
		if (cursor->limits[i].is_start)
			advance_to(cursor, frame, &cursor->limits[i].key);
	}
}

static inline bool
has_filter(const BBTreeCursor *cursor, const BBEntry *entry)
{
	return entry->sealed_size > 0 && cursor->tree->hasher.method != KEY_HASH_NONE;
}

static void
describe_high(BBTreeCursor *cursor, const BBBound *high)
{
	BBTreeSegment *segment = &cursor->segment;
	const BBTree *tree = cursor->tree;

	if (bb_bound_is_infinite(high))
	{
		segment->high.count = 0;
		segment->high.after = true;
	}
	else if (bb_is_packed(tree))
		cursor_key_from_words(cursor, bb_bound_words(high)[0],
							  tree->packing == BB_PACKED_UUID ? bb_bound_words(high)[1] : 0,
							  (bb_flags(high) & BB_ITEM_NULL) != 0, &segment->high);
	else
		cursor_key_from_tuple(cursor, bb_bound_tuple(high), high->natts, &segment->high);

	segment->high_included =
		segment->high.count == cursor->ncolumns && bb_bound_divides_equals(high, cursor->ncolumns);
	segment->is_last = bb_bound_is_infinite(high);
	for (int i = 0; current_frame(cursor)->crosses_limit && i < cursor->nlimits; i++)
	{
		if (!cursor->limits[i].is_start)
			segment->is_last |= bb_compare_bound(tree, &cursor->limits[i].key, high) <= 0;
	}
}

static void
describe_segment(BBTreeCursor *cursor)
{
	BBTreeSegment *segment = &cursor->segment;
	const CursorFrame *frame = current_frame(cursor);
	const BBEntry *entry = current_entry(cursor);

	cursor_load_ahead(cursor);
	describe_high(cursor, fence(cursor, frame, frame->index + 1));
	segment->level = frame_level(frame);
	segment->filter_tested = false;
	segment->sealed = NULL;
	if (!has_filter(cursor, entry))
		return;

	segment->sealed = (const uint8 *) bb_entry_sealed(entry);
	segment->fingerprints = bb_entry_current(entry);
	segment->nfingerprints = entry->ncurrent;
	if (unlikely(!filter_is_valid(segment->sealed, entry->sealed_size)))
		bb_damaged(cursor->tree, frame->page, "an entry has a malformed filter");
}

/* The leaves that lie before the cursor, by the pages that it has seen. */
static int64
leaves_before(BBTreeCursor *cursor, int from_depth)
{
	int64 leaves = 0;

	for (int depth = from_depth; depth <= cursor->depth; depth++)
		leaves += leaves_below(cursor, &cursor->frames[depth], cursor->frames[depth].index);
	return leaves;
}

/* Goes down towards the target until an entry is a leaf's or has a filter, and stands there. */
static void
settle(BBTreeCursor *cursor, const BBKey *target)
{
	for (;;)
	{
		advance_in_page(cursor, target);
		if (frame_level(current_frame(cursor)) == 1 || has_filter(cursor, current_entry(cursor)))
			break;
		enter_child(cursor);
	}
	describe_segment(cursor);
}

static void
key_from_values(const BBTreeCursor *cursor, BBKey *key, int natts, const Datum *values,
				const bool *isnull, FmgrInfo *const *compare, uint64 tid)
{
	if (compare[0] == NULL)
		bb_key_from_values(cursor->tree, key, natts, values, isnull, tid);
	else
	{
		key->natts = natts;
		key->tid = tid;
		key->has_words = false;
	}
	for (int i = 0; i < natts; i++)
	{
		key->columns[i].value = values[i];
		key->columns[i].isnull = isnull[i];
		key->columns[i].compare = compare[i];
	}
}

void
bbtree_cursor_start(BBTreeCursor *cursor, const BBTreeLimit *limits, int nlimits)
{
	close_leaf(cursor);
	if (cursor->limits != NULL)
		pfree(cursor->limits);
	cursor->limits = MemoryContextAlloc(cursor->tree->context, nlimits * sizeof(CursorLimit));
	cursor->nlimits = nlimits;
	for (int i = 0; i < nlimits; i++)
	{
		const BBTreeLimit *limit = &limits[i];

		key_from_values(cursor, &cursor->limits[i].key, 1, &limit->value, &limit->isnull,
						&limit->compare,
						limit->is_start == limit->inclusive ? BB_TID_BEFORE : BB_TID_AFTER);
		cursor->limits[i].is_start = limit->is_start;
	}
	cursor->has_floor = false;
	load_root(cursor);
	settle(cursor, NULL);

	/* The counts need to have seen a page of each level. */
	while (cursor->segment.level > 1)
		bbtree_cursor_open(cursor);
}

void
bbtree_cursor_next(BBTreeCursor *cursor)
{
	Assert(!cursor->segment.is_last);
	leave_segment(cursor);
	cursor->has_floor = false;
	while (current_frame(cursor)->index + 1 == current_frame(cursor)->count)
		cursor->depth--;
	current_frame(cursor)->index++;
	settle(cursor, NULL);
}

/* Goes up from the current page, and counts what is left of it as skipped. */
static void
skip_rest_of_page(BBTreeCursor *cursor)
{
	const CursorFrame *frame = current_frame(cursor);

	cursor->counts.skipped_by_bounds +=
		leaves_below(cursor, frame, frame->count - frame->index - 1);
	cursor->depth--;
}

static void
seek_forward(BBTreeCursor *cursor, const BBKey *target)
{
	leave_segment(cursor);
	cursor->has_floor = false;
	while (cursor->depth > 0 &&
		   bb_compare_bound(cursor->tree, target, current_frame(cursor)->high) >= 0)
		skip_rest_of_page(cursor);

	int depth = cursor->depth;
	CursorFrame *frame = current_frame(cursor);
	int next = Min(frame->index + 1, frame->count - 1);
	bool next_covers_target =
		bb_compare_bound(cursor->tree, target, fence(cursor, frame, next + 1)) < 0;

	frame->index = next;
	settle(cursor, next_covers_target && frame_level(frame) == 1 ? NULL : target);
	/* A restart may have replaced the frames, and the count is only an estimate. */
	if (!cursor->has_floor)
		cursor->counts.skipped_by_bounds +=
			leaves_before(cursor, depth) - leaves_below(cursor, frame, next);
}

static void
seek_backward(BBTreeCursor *cursor, const BBKey *target)
{
	close_leaf(cursor);
	cursor->has_floor = false;
	while (cursor->depth > 0 &&
		   bb_compare_bound(cursor->tree, target, current_frame(cursor)->low) < 0)
		cursor->depth--;
	current_frame(cursor)->index = 0;
	settle(cursor, target);
}

bool
bbtree_cursor_seek(BBTreeCursor *cursor, const BBTreeKey *key)
{
	static const bool no_nulls[INDEX_MAX_KEYS] = {false};
	const CursorFrame *frame = current_frame(cursor);
	const BBBound *high = fence(cursor, frame, frame->index + 1);
	const BBBound *low =
		cursor->has_floor ? &cursor->floor.copy.bound : fence(cursor, frame, frame->index);
	uint64 tid = key->count < cursor->ncolumns && key->after ? BB_TID_AFTER : BB_TID_BEFORE;
	BBKey target;

	if (key->count == 0)
		bb_key_infinite(&target, tid);
	else
		key_from_values(cursor, &target, key->count, key->values, no_nulls, cursor->compare, tid);

	if (!bb_bound_is_infinite(high) && bb_compare_bound(cursor->tree, &target, high) >= 0)
		seek_forward(cursor, &target);
	else if (bb_compare_bound(cursor->tree, &target, low) < 0 ||
			 (cursor->has_floor &&
			  bb_compare_bound(cursor->tree, &target, fence(cursor, frame, frame->index)) < 0))
		seek_backward(cursor, &target);
	else
		return false;
	return true;
}

void
bbtree_cursor_seek_fraction(BBTreeCursor *cursor, double fraction)
{
	close_leaf(cursor);
	cursor->has_floor = false;
	cursor->depth = 0;
	for (double rest = fraction;;)
	{
		CursorFrame *frame = current_frame(cursor);

		frame->index = Min((int) (rest * frame->count), frame->count - 1);
		rest = rest * frame->count - frame->index;
		if (frame_level(frame) == 1)
			break;
		if (!enter_child(cursor))
			rest = fraction;
		cursor->has_floor = false;
	}
	describe_segment(cursor);
}

void
bbtree_cursor_skip_rest(BBTreeCursor *cursor)
{
	leave_segment(cursor);
	cursor_drop_pins_ahead(cursor);
	while (cursor->depth >= 0 && !cursor->segment.is_last)
		skip_rest_of_page(cursor);
	cursor->depth = 0;
}

bool
bbtree_cursor_open(BBTreeCursor *cursor)
{
	Assert(!cursor->segment.is_open);
	if (cursor->segment.level > 1)
		enter_child(cursor);
	else
	{
		Buffer buffer = cursor_follow(cursor);

		if (BufferIsValid(buffer))
		{
			cursor_load_leaf(cursor, buffer);
			return true;
		}
		restart(cursor);
	}
	settle(cursor, NULL);
	return false;
}

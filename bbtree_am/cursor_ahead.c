/*
 * cursor_ahead.c
 *	  Loading the next page into the CPU's cache while the join works on the current one.
 *
 * Waiting for memory is much of the cost of a cached page. So while the cursor reads one page after
 * another at a level, it pins each a turn early, and asks for a part of it at every step.
 */
#include "postgres.h"

#include "bbtree_am/cursor.h"
#include "support/buffer_warming.h"

/* A page that is pinned in vain may have been read from disk, so it takes a streak to start. */
#define MIN_STREAK 4

#define CACHE_LINE 64

static inline void
drop_pin(CursorAhead *ahead)
{
	if (BufferIsValid(ahead->buffer))
		ReleaseBuffer(ahead->buffer);
	ahead->buffer = InvalidBuffer;
}

void
cursor_drop_pins_ahead(BBTreeCursor *cursor)
{
	for (size_t level = 0; level < lengthof(cursor->ahead); level++)
		drop_pin(&cursor->ahead[level]);
}

static inline void
load_part(CursorAhead *ahead, int bytes)
{
	const char *page = BufferGetPage(ahead->buffer);
	int end = Min(ahead->loaded + bytes, BLCKSZ);

	for (; ahead->loaded < end; ahead->loaded += CACHE_LINE)
		__builtin_prefetch(page + ahead->loaded, 0, 2);
}

void
cursor_load_ahead(BBTreeCursor *cursor)
{
	if (BufferIsValid(cursor->ahead[1].buffer))
		load_part(&cursor->ahead[1], BLCKSZ / cursor->frames[cursor->depth].count + 1);
}

/* Both ends of a page are checked first, and lie in different pages of memory. */
static inline void
load_ends(Buffer buffer)
{
	__builtin_prefetch(BufferGetPage(buffer));
	__builtin_prefetch(BufferGetPage(buffer) + BB_PAGE_END);
}

static void
warm_siblings(const BBTree *tree, const CursorFrame *parent)
{
	BlockNumber blocks[WARM_BUFFERS_MAX];
	int count = Min(WARM_BUFFERS_MAX, parent->count - parent->index);

	for (int i = 0; i < count; i++)
		blocks[i] = bb_inner_entry(tree, parent->page, parent->index + i)->child.block;
	warm_buffers(tree->rel, blocks, count);
}

/* Returns the pin on the link's page, and expects the page of the next entry. */
static Buffer
pin_and_look_ahead(BBTreeCursor *cursor, const CursorFrame *parent, BBLink link, int level)
{
	CursorAhead *ahead = &cursor->ahead[level];
	bool expected = ahead->block == link.block || ahead->block == InvalidBlockNumber;
	Buffer buffer;

	if (!expected)
		drop_pin(ahead);
	else if (ahead->streak == MIN_STREAK && parent->index % WARM_BUFFERS_MAX == 0)
		warm_siblings(cursor->tree, parent);
	buffer = BufferIsValid(ahead->buffer) ? ahead->buffer : bb_pin(cursor->tree, link.block, level);
	load_ends(buffer);

	ahead->buffer = InvalidBuffer;
	ahead->streak = expected ? Min(ahead->streak + 1, MIN_STREAK) : 0;
	ahead->block = parent->index + 1 < parent->count
					   ? bb_inner_entry(cursor->tree, parent->page, parent->index + 1)->child.block
					   : InvalidBlockNumber;
	if (ahead->streak == MIN_STREAK && ahead->block != InvalidBlockNumber)
	{
		ahead->buffer = bb_pin(cursor->tree, ahead->block, level);
		ahead->loaded = 0;
		load_ends(ahead->buffer);
		if (level == 0)
			load_part(ahead, BLCKSZ);
	}
	return buffer;
}

Buffer
cursor_follow(BBTreeCursor *cursor)
{
	const CursorFrame *parent = &cursor->frames[cursor->depth];
	BBLink link = bb_inner_entry(cursor->tree, parent->page, parent->index)->child;
	int level = bb_opaque(parent->page)->level - 1;
	Buffer buffer = level < (int) lengthof(cursor->ahead)
						? pin_and_look_ahead(cursor, parent, link, level)
						: bb_pin(cursor->tree, link.block, level);

	LockBuffer(buffer, BUFFER_LOCK_SHARE);
	if (bb_link_holds(cursor->tree, link, level, buffer))
		return buffer;
	UnlockReleaseBuffer(buffer);
	return InvalidBuffer;
}

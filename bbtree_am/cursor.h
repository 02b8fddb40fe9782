/*
 * cursor.h
 *	  The state behind the cursor of bbtree.h.
 */
#ifndef BBTREE_CURSOR_H
#define BBTREE_CURSOR_H

#include "bbtree_am/bbtree.h"
#include "bbtree_am/page.h"

#define CURSOR_MAP_PINS 16

/* A copy of an inner page on the way from the root to the segment. */
typedef struct CursorFrame
{
	char *page;
	const BBBound *low; /* these point into the frames above */
	const BBBound *high;
	int index;
	int count;
	bool crosses_limit;
} CursorFrame;

typedef struct CursorLimit
{
	BBKey key;
	bool is_start;
} CursorLimit;

/* A pinned page of the visibility map. */
typedef struct CursorMapPage
{
	Buffer buffer;
	BlockNumber number;
	const volatile uint8 *bits; /* NULL if there is none */
} CursorMapPage;

/* A page that is likely to be wanted next, pinned so that the CPU can load it meanwhile. */
typedef struct CursorAhead
{
	BlockNumber block; /* the one after that last read */
	int streak;		   /* how often in a row it was then read too */
	Buffer buffer;	   /* pinned only during a streak */
	int loaded;		   /* bytes asked for so far */
} CursorAhead;

struct BBTreeCursor
{
	BBTree *tree;
	int ncolumns;
	FmgrInfo *compare[INDEX_MAX_KEYS];
	BBTreeSegment segment;
	BBTreeCounts counts;

	CursorLimit *limits;
	int nlimits;

	CursorFrame frames[BB_MAX_LEVEL];
	int depth;
	BBBound lowest;
	BBBound highest;
	int fanout[BB_MAX_LEVEL + 1]; /* of the fullest page seen at each level */

	/* After a fresh descent, the segment's page may start below the place that was reached. */
	bool has_floor;
	BBPosition floor;

	/* Until a pause, the open leaf stays pinned; see bbtree_rows_all_visible(). */
	Buffer leaf_buffer;
	char *leaf;
	bool as_they_lie; /* the rows are all of a packed leaf's items, and "rows" is unused */
	BBRows rows;
	uint16 key_ends[BB_MAX_LEAF_ITEMS];
	uint64 word_space[BB_MAX_LEAF_ITEMS];
	pg_uuid_t uuid_space;

	CursorAhead ahead[2]; /* at each of the two lowest levels */

	bool in_recovery;
	bool visibility_known;
	bool all_visible[BB_MAX_LEAF_ITEMS];
	uint32 map_pin_mask;
	CursorMapPage map_pages[CURSOR_MAP_PINS];
};

/* cursor_ahead.c */

/* The current entry's page, share-locked, or InvalidBuffer if the link is out of date. */
extern Buffer cursor_follow(BBTreeCursor *cursor);
extern void cursor_load_ahead(BBTreeCursor *cursor);
extern void cursor_drop_pins_ahead(BBTreeCursor *cursor);

/* cursor_leaf.c */
extern void cursor_load_leaf(BBTreeCursor *cursor, Buffer buffer);
extern void cursor_key_from_tuple(const BBTreeCursor *cursor, IndexTuple tuple, int natts,
								  BBTreeKey *key);
extern void cursor_key_from_words(const BBTreeCursor *cursor, uint64 word, uint64 low_word,
								  bool isnull, BBTreeKey *key);

#endif

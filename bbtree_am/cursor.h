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

	/* The open leaf stays pinned, which holds off VACUUM; see bbtree_row_is_all_visible(). */
	Buffer leaf_buffer;
	char *leaf;
	const uint16 *refs; /* NULL if the rows are a packed leaf's items as they lie */
	uint16 ref_space[BB_MAX_LEAF_ITEMS];
	uint64 word_space[BB_MAX_LEAF_ITEMS];
	pg_uuid_t uuid_space;

	bool in_recovery;
	bool visibility_known;
	bool all_visible[BB_MAX_LEAF_ITEMS];
	uint32 map_pin_mask;
	Buffer map_buffers[CURSOR_MAP_PINS];
};

/* cursor_leaf.c */
extern void cursor_load_leaf(BBTreeCursor *cursor, Buffer buffer);
extern void cursor_key_from_tuple(const BBTreeCursor *cursor, IndexTuple tuple, int natts,
								  BBTreeKey *key);
extern void cursor_key_from_words(const BBTreeCursor *cursor, uint64 word, uint64 low_word,
								  bool isnull, BBTreeKey *key);

#endif

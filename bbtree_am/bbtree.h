/*
 * bbtree.h
 *	  The index's public interface: a cursor that can pass over leaves without reading them.
 *
 * The cursor stands on a segment: the range of keys below one inner entry, of which it knows the
 * high bound and the filter. Segments follow one another in the index's order, without gaps. Only
 * a segment that is opened has its leaf read.
 *
 * The snapshot must be taken before the cursor starts. Each row that it can see then comes exactly
 * once in a forward walk, whatever splits and merges go on meanwhile.
 */
#ifndef BBTREE_H
#define BBTREE_H

#include "nodes/pathnodes.h"
#include "storage/itemptr.h"
#include "utils/relcache.h"
#include "utils/uuid.h"

#include "support/hash.h"

typedef struct BBTreeCursor BBTreeCursor;

/*
 * The leading columns of a row or a bound, up to the first that is NULL or absent. A key that is
 * cut short lies before, or after, all keys that start with its values.
 */
typedef struct BBTreeKey
{
	int count;
	bool after;
	pg_uuid_t uuid; /* what the first value may point to */
	Datum values[INDEX_MAX_KEYS];
} BBTreeKey;

typedef struct BBTreeSegment
{
	/* No key here lies above it, and no key of a later segment below it. */
	BBTreeKey high;
	bool high_included; /* rows with this very key may be here; false if it is cut short */
	bool is_last;
	int level; /* 1 if the segment is a single leaf */

	/* The filter series of the first column. With no sealed filter, it may hold anything. */
	const uint8 *sealed;
	const uint32 *fingerprints;
	int nfingerprints;

	/* Once it is open: the number of rows, and for a packed leaf their words, in order. */
	bool is_open;
	int row_count;
	const uint64 *words;

	/* For each row, where the rows that share its stored key end; NULL if each has its own. */
	const uint16 *key_ends;
	int key_count; /* of stored keys */

	bool filter_tested; /* the caller's to set, for the counts */
} BBTreeSegment;

static inline int
bbtree_end_of_stored_key(const BBTreeSegment *segment, int row)
{
	return segment->key_ends != NULL ? segment->key_ends[row] : row + 1;
}

/* Leaves below an entry that was passed over are estimated from the pages seen so far. */
typedef struct BBTreeCounts
{
	int64 read;
	int64 skipped_by_bounds;
	int64 skipped_by_filters;
} BBTreeCounts;

/* One end of a range of the first column, in the index's order. */
typedef struct BBTreeLimit
{
	Datum value;
	bool isnull;
	FmgrInfo *compare; /* of (column, value), for a value of another type; else NULL */
	bool is_start;
	bool inclusive;
} BBTreeLimit;

#define BBTREE_MAX_LEAF_ROWS (BLCKSZ / 6)

extern bool bbtree_is_index(const IndexOptInfo *index);

/*
 * Keys have the first "ncolumns" key columns. Those given to bbtree_cursor_seek() may be of other
 * types, if "compare" has the column's function for (column, value) rather than NULL. The cursor
 * lives in the current memory context, and stands nowhere until it is started.
 */
extern BBTreeCursor *bbtree_cursor_create(Relation index, int ncolumns, FmgrInfo **compare);
extern void bbtree_cursor_release(BBTreeCursor *cursor);

/* These stay at one address, and change as the cursor moves. */
extern BBTreeSegment *bbtree_cursor_segment(BBTreeCursor *cursor);
extern BBTreeCounts *bbtree_cursor_counts(BBTreeCursor *cursor);

/* What the fingerprints in the filters were made with. */
extern const KeyHasher *bbtree_cursor_hasher(const BBTreeCursor *cursor);

/* Stands on the first segment within the limits. Their values must last until the next start. */
extern void bbtree_cursor_start(BBTreeCursor *cursor, const BBTreeLimit *limits, int nlimits);

/* Not from the last segment. */
extern void bbtree_cursor_next(BBTreeCursor *cursor);

/*
 * Moves, in either direction, to the first segment that may hold the key or a later one. Returns
 * false if it already stood there.
 */
extern bool bbtree_cursor_seek(BBTreeCursor *cursor, const BBTreeKey *key);

/* Moves to the leaf that lies about this far through the index, from 0 up to 1. */
extern void bbtree_cursor_seek_fraction(BBTreeCursor *cursor, double fraction);

/* Counts all later segments as skipped. The cursor must be started again before it moves. */
extern void bbtree_cursor_skip_rest(BBTreeCursor *cursor);

/*
 * Reads the segment's leaf. Returns false if it has instead replaced the segment by one that starts
 * at the same place: the first part of a segment of many leaves, or what a split or merge has left.
 */
extern bool bbtree_cursor_open(BBTreeCursor *cursor);

/*
 * Lets go of the index's pages, so that a query that waits for its client holds up no VACUUM. The
 * open leaf stays open, but its rows' visibility can be asked afterwards only if "heap" is given.
 */
extern void bbtree_cursor_pause(BBTreeCursor *cursor, Relation heap);

/* The rows of the open leaf. Values last until the cursor moves, or "key" is reused. */
extern void bbtree_row_key(const BBTreeCursor *cursor, int row, BBTreeKey *key);
extern void bbtree_row_values(BBTreeCursor *cursor, int row, Datum *values, bool *isnull);

/*
 * The first column, of variable length, of each of the rows from..to, none of which is NULL.
 * Eight bytes may be read beyond the end of each.
 */
extern void bbtree_first_values(const BBTreeCursor *cursor, int from, int to, Datum *values);

extern ItemPointerData bbtree_row_tid(const BBTreeCursor *cursor, int row);

/* Whether every snapshot sees this row, so that the heap need not be asked. */
extern bool bbtree_row_is_all_visible(BBTreeCursor *cursor, Relation heap, int row);

/* The same for each row of the leaf, which is quicker if many are wanted. */
extern const bool *bbtree_rows_all_visible(BBTreeCursor *cursor, Relation heap);

#endif

/*
 * tree.h
 *	  Reading a bbtree: the open index, search keys, and the way down.
 *
 * A reader locks one page at a time.  It copies a link from the parent, lets the parent go, and
 * locks the child.  If the child bears the link's stamp, it covers exactly the range that the
 * parent promised, however old the copy is.  If not, the reader descends again to the key that it
 * has reached, and passes over the items below that key.  There are no sibling links: the next page
 * is the one that covers this page's high bound.
 *
 * A filter holds for every snapshot that was taken before the filter was read.
 */
#ifndef BBTREE_TREE_H
#define BBTREE_TREE_H

#include "storage/bufmgr.h"
#include "utils/rel.h"
#include "utils/sortsupport.h"

#include "bbtree_am/format.h"
#include "support/hash.h"

/* The only support function; strategy numbers too are those of a B-tree. */
#define BB_ORDER_PROC 1

typedef struct BBColumn
{
	int16 length;
	bool by_value;
	uint8 alignment;
} BBColumn;

/* An open index.  It lives for a statement, in the memory context that was current at bb_open(). */
typedef struct BBTree
{
	Relation rel;
	MemoryContext context;
	BBPacking packing;
	bool may_fold;
	bool may_mark_gone;
	int record_size;	 /* if packed */
	int tuple_alignment; /* if slotted */
	int nkeys;
	int natts;
	BBColumn columns[INDEX_MAX_KEYS];
	SortSupport order; /* if slotted, for each key column, with its direction */
	KeyHasher hasher;  /* of the first column; with KEY_HASH_NONE, filters are to be ignored */
	BufferAccessStrategy strategy; /* for leaves; NULL unless the caller sets it */

	BlockNumber nblocks;	  /* the index has at least so many */
	BlockNumber table_blocks; /* the table has had at least so many */
	uint64 descents;
	Page root_copy;
	bool root_copy_valid;
	BBLink stale_link; /* the last that failed, and how often */
	int stale_count;
	BBLink last_parent; /* of the rightmost leaf, if the last insert went there */
} BBTree;

/* A point in the order of items: a BBBound in memory, or the place where a scan starts or ends. */
typedef struct BBKey
{
	int natts;
	uint64 tid; /* BB_TID_BEFORE, BB_TID_AFTER, or with all key columns a bb_tid_number() */

	/* A key for packed leaves has words, unless it is of a type that has none. */
	bool has_words;
	uint64 word;
	uint64 low_word;

	struct
	{
		Datum value;
		bool isnull;
		FmgrInfo *compare; /* of (column, value), for a value of another type; else NULL */
	} columns[INDEX_MAX_KEYS];
} BBKey;

/* A key and a TID.  Items of a folded leaf share records, so the record's own TID may be another.
 */
typedef struct BBItem
{
	uint64 word; /* if packed */
	const char *record;
	ItemPointerData tid; /* with its flags */
} BBItem;

/* Some of a leaf's items, in key order. */
typedef struct BBRows
{
	int count;
	uint16 refs[BB_MAX_LEAF_ITEMS];
	uint16 tids[BB_MAX_LEAF_ITEMS]; /* offsets; in folded leaves only */
} BBRows;

typedef union BBBoundCopy
{
	BBBound bound;
	uint64 align;
	char bytes[BB_MAX_BOUND_SIZE];
} BBBoundCopy;

/* The items that a page covers: low <= item < high. */
typedef struct BBRange
{
	BBBoundCopy low;
	BBBoundCopy high;
} BBRange;

/* A key that owns its values: how far a walk has come. */
typedef struct BBPosition
{
	BBKey key;
	BBBoundCopy copy;
} BBPosition;

/* tree.c */
extern BBTree *bb_open(Relation index);
extern void bb_close(BBTree *tree);

/* The B-tree operator family that a column's class mirrors, if there is one. */
extern Oid bb_btree_family(Relation index, int column);
extern void bb_describe(BBTree *tree, Relation index);
extern void bb_damaged(const BBTree *tree, const char *page, const char *what)
	__attribute__((noreturn, cold));

/* Raises an error if the table can have no such row.  This is the slow half of bb_heap_tid(). */
extern void bb_check_tid(BBTree *tree, const char *page, ItemPointerData tid) __attribute__((cold));

/* key.c */
extern void bb_key_infinite(BBKey *key, uint64 tid);
extern void bb_key_from_values(const BBTree *tree, BBKey *key, int natts, const Datum *values,
							   const bool *isnull, uint64 tid);
extern void bb_key_from_words(BBKey *key, uint64 word, uint64 low_word, const void *record);
extern void bb_key_from_bound(const BBTree *tree, BBKey *key, const BBBound *bound);
extern void bb_position_set(const BBTree *tree, BBPosition *position, const BBBound *bound);
extern int bb_bound_size(const BBTree *tree, const BBBound *bound);
extern void bb_bound_copy(const BBTree *tree, BBBoundCopy *to, const BBBound *from);
extern uint64 bb_pack(BBPacking packing, Datum value, uint64 *low_word);
extern Datum bb_unpack(BBPacking packing, uint64 word, uint64 low_word, void *uuid_space);

/* Checks the columns against the tuple's size, and returns the offset at which they end. */
extern int bb_tuple_deform(const BBTree *tree, IndexTuple tuple, int natts, Datum *values,
						   bool *isnull);

/* These are negative if the key is the lower. */
extern int bb_compare_bound(const BBTree *tree, const BBKey *key, const BBBound *bound);
extern int bb_compare_item(const BBTree *tree, const BBKey *key, BBItem item);
extern int bb_compare_tuple(const BBTree *tree, const BBKey *key, IndexTuple tuple);
extern int bb_compare_tuples(const BBTree *tree, IndexTuple key, IndexTuple tuple);
extern int bb_compare_packed(const BBTree *tree, const BBKey *key, uint64 word, const char *record);

/* search.c */

/*
 * Returns the page of that level which covers the key, pinned and locked, or InvalidBuffer if the
 * tree is not so tall; it always has a level 1.  "backward" asks for the page that covers the point
 * just below the key.  "range" may be NULL, and must not hold the key's values.
 */
extern Buffer bb_descend(BBTree *tree, const BBKey *key, bool backward, int level, int lock_mode,
						 BBRange *range);

/* Returns the page pinned and locked, or InvalidBuffer if the link is out of date. */
extern Buffer bb_follow(BBTree *tree, BBLink link, int level, int lock_mode);
extern Buffer bb_pin(BBTree *tree, BlockNumber block, int level);
extern bool bb_link_holds(BBTree *tree, BBLink link, int level, Buffer buffer);
extern void bb_check_page(const BBTree *tree, Buffer buffer);
extern void bb_check_root(const BBTree *tree, Buffer buffer);

/* The entry that covers the key, in an inner page that does. */
extern int bb_inner_search(const BBTree *tree, const char *page, const BBKey *key, bool backward);

extern void bb_range_everything(BBRange *range);

/* Narrows an inner page's range to that of one of its entries. */
extern void bb_range_narrow(const BBTree *tree, BBRange *range, const char *page, int entry);

/*
 * A leaf's records are named by "refs": places in the packed arrays, or else offsets.  This writes
 * them in key order, gone or not, and returns their number, at most BB_MAX_LEAF_RECORDS.
 */
extern int bb_leaf_order(const BBTree *tree, const char *page, uint16 *refs);

/* The same for those with low <= record < high.  NULL stands for no limit. */
extern int bb_leaf_select(const BBTree *tree, const char *page, const BBKey *low, const BBKey *high,
						  uint16 *refs);

/* How many of these ordered records lie below the key. */
extern int bb_leaf_search(const BBTree *tree, const char *page, const uint16 *refs, int count,
						  const BBKey *key);

/* rows.c */

/* The items with low <= item < high that are not gone, from a leaf of any form. */
extern void bb_leaf_rows(const BBTree *tree, const char *page, const BBKey *low, const BBKey *high,
						 BBRows *rows);

/* Appends the items of a folded leaf's group, gone or not. */
extern void bb_unfold(const BBTree *tree, const char *page, int ref, BBRows *rows);

/* How many of the rows lie below the key. */
extern int bb_rows_search(const BBTree *tree, const char *page, const BBRows *rows,
						  const BBKey *key);

/* walk.c */

typedef struct BBWalk
{
	BBTree *tree;
	int level;
	BBPosition position; /* where the next page starts */
	const char *page;
	BBRange range;
	int first; /* the entry that covers the position which the walk had reached */
	PGAlignedBlock copy;
} BBWalk;

/* The root's level, which never falls. */
extern int bb_height(BBTree *tree);

/* Starts at a bound, or with NULL at the beginning.  The result is a single palloc() chunk. */
extern BBWalk *bb_walk_begin(BBTree *tree, int level, const BBBound *start);
extern bool bb_walk_next(BBWalk *walk);

#endif

/*
 * write.h
 *	  Changing a bbtree.
 *
 * Every change is one WAL record that leaves a whole, valid tree.  A writer locks a parent before
 * its child, and a page before the one to its right.
 */
#ifndef BBTREE_WRITE_H
#define BBTREE_WRITE_H

#include "bbtree_am/page.h"

/* ---- wal.c ---- */

/* What is to change in one exclusively locked page, as the fragments of a generic WAL record. */
typedef struct BBPatch
{
	Buffer buffer;
	bool fresh; /* recovery may not find the page, so its whole image is logged */
	int size;
	char fragments[BLCKSZ + 64];
} BBPatch;

extern void bb_patch_begin(BBPatch *patch, Buffer buffer);
extern void bb_patch_add(BBPatch *patch, int offset, const void *bytes, int length);

/* Copies a page, to be changed at leisure and then given to bb_patch_from_image(). */
extern char *bb_image_of(Buffer buffer, PGAlignedBlock *space);
extern void bb_patch_from_image(BBPatch *patch, Buffer buffer, char *image);

/* Applies and logs up to four patches as one; parents come first, for the standby's lock order. */
extern void bb_commit(Relation index, BBPatch *patches, int count);
extern void bb_commit_image(Relation index, Buffer buffer, char *image);

/* ---- pages.c ---- */

extern void bb_page_init(char *image, BlockNumber block, int level);
extern Buffer bb_extend(Relation index);

/* Returns an unused page, locked, with the image of an empty page of that level. */
extern Buffer bb_allocate(BBTree *tree, int level, char *image);
extern bool bb_page_is_unused(const BBTree *tree, Buffer buffer);

static inline BBLink
bb_link_to(const char *image)
{
	return (BBLink){bb_opaque(image)->block, bb_opaque(image)->stamp};
}

/* A page and its parent, both locked. */
typedef struct BBPath
{
	Buffer parent;
	Buffer child;
	int entry;
} BBPath;

/* Locks both exclusively, for the page of that level that covers the key; false for the root. */
extern bool bb_lock_path(BBTree *tree, const BBKey *key, int level, BBPath *path);

/* The same for a leaf, but a parent that has no filter to update may be locked for sharing. */
extern void bb_lock_path_to_insert(BBTree *tree, const BBKey *key, BBPath *path);

/* Also locks the page to the right of the child, which must have the same parent. */
extern Buffer bb_lock_sibling(BBTree *tree, const BBPath *path, int level);
extern void bb_release_path(BBPath *path);

/* ---- leaf.c ---- */

typedef union BBRecordSpace
{
	IndexTupleData tuple;
	uint64 align;
	char bytes[BB_MAX_TUPLE_SIZE];
} BBRecordSpace;

extern BBItem bb_form_item(const BBTree *tree, const Datum *values, const bool *isnull,
						   ItemPointer tid, BBRecordSpace *space);
extern void bb_key_from_item(const BBTree *tree, BBKey *key, BBItem item);

/* The number of leading key columns in which two items, in this order, are equal. */
extern int bb_equal_columns(const BBTree *tree, BBItem lower, BBItem higher);

/* The shortest bound that has "lower" below it and "higher" not. */
extern void bb_separate(const BBTree *tree, BBItem lower, BBItem higher, BBBoundCopy *copy);

/* The items in key order, less those that are gone.  They point into the page. */
extern int bb_leaf_items(const BBTree *tree, const char *page, BBItem *items);

/* These write the leaf in whichever form is smaller. */
extern void bb_leaf_fill(const BBTree *tree, char *image, const BBItem *items, int count);
extern void bb_leaf_rewrite(const BBTree *tree, Buffer buffer, const BBItem *items, int count);

typedef enum BBAppendResult
{
	BB_APPENDED,
	BB_NO_ROOM,	  /* and bb_leaf_has_room() says so too */
	BB_MUST_SPLIT /* whatever bb_leaf_has_room() says */
} BBAppendResult;

/* Makes the patch that adds an item to a leaf. */
extern BBAppendResult bb_leaf_append(const BBTree *tree, BBPatch *patch, BBItem item,
									 const BBKey *key);

/* Adds a record and its slot, at this rank among the leaf's ordered refs, which have room for it.
 */
extern void bb_leaf_add_record(BBPatch *patch, uint16 *refs, int count, int rank,
							   const char *record, int size);

/* What an item takes of a leaf that is not folded, once it is sorted in. */
static inline int
bb_item_size(const BBTree *tree, BBItem item)
{
	return bb_record_size(tree, item.record) +
		   (int) (bb_is_packed(tree) ? sizeof(uint64) : sizeof(uint16));
}

/* ---- fold.c ---- */

/* What a series of items takes of a leaf in each form.  It starts as zeros. */
typedef struct BBLeafSize
{
	int plain;
	int folded;
	int last_group; /* without its padding */
} BBLeafSize;

extern BBLeafSize bb_leaf_size(const BBTree *tree, const BBItem *items, int count);
extern void bb_folded_fill(const BBTree *tree, char *image, const BBItem *items, int count);
extern BBAppendResult bb_folded_append(const BBTree *tree, BBPatch *patch, BBItem item,
									   const BBKey *key);

/* Whether two items can share a record. */
static inline bool
bb_repeats(const BBTree *tree, BBItem a, BBItem b)
{
	const int skipped = sizeof(ItemPointerData);
	int size = bb_record_size(tree, a.record);

	if (a.record == b.record)
		return true;
	if (!tree->may_fold)
		return false;
	if (bb_is_packed(tree) &&
		(a.word != b.word || ((bb_flags(a.record) ^ bb_flags(b.record)) & BB_ITEM_NULL)))
		return false;
	return size == bb_record_size(tree, b.record) &&
		   memcmp(a.record + skipped, b.record + skipped, size - skipped) == 0;
}

static inline int
bb_padded_group_size(const BBTree *tree, int size)
{
	return bb_is_packed(tree) ? size : (int) TYPEALIGN(tree->tuple_alignment, size);
}

static inline int
bb_new_group_size(const BBTree *tree, BBItem item)
{
	return bb_group_key_size(tree, item.record) + (int) sizeof(BBGroup);
}

/* "repeats" is what bb_repeats() says of the item and the one before it. */
static inline void
bb_size_add(const BBTree *tree, BBLeafSize *size, BBItem item, bool repeats)
{
	size->plain += bb_item_size(tree, item);
	size->folded += repeats ? -bb_padded_group_size(tree, size->last_group) : (int) sizeof(uint16);
	size->last_group =
		repeats ? size->last_group + (int) sizeof(ItemPointerData) : bb_new_group_size(tree, item);
	size->folded += bb_padded_group_size(tree, size->last_group);
}

static inline int
bb_least_size(BBLeafSize size)
{
	return Min(size.plain, size.folded);
}

static inline int
bb_leaf_used_space(const char *page)
{
	return BB_PAGE_SPACE - bb_page_free_space(page);
}

/* A folded leaf may need less, if it has the key. */
static inline bool
bb_leaf_has_room(const BBTree *tree, const char *page, BBItem item)
{
	int size = bb_leaf_is_folded(page) ? bb_padded_group_size(tree, bb_new_group_size(tree, item))
									   : bb_record_size(tree, item.record);

	return bb_page_free_space(page) >=
		   size + (int) (bb_leaf_has_words(tree, page) ? sizeof(uint64) : sizeof(BBTailSlot));
}

/* ---- inner.c ---- */

/* An inner entry in pieces, which lie elsewhere than in the image that is being written. */
typedef struct BBDraft
{
	BBLink child;
	const BBBound *bound; /* ignored for the first of a page */
	const char *sealed;
	const uint32 *current;
	int sealed_size;
	int ncurrent;
	int nsealed;
	int room; /* bytes wanted for the current filter to grow in */
} BBDraft;

extern BBDraft bb_inner_draft(const BBTree *tree, const char *page, int index);
extern int bb_inner_drafts(const BBTree *tree, const char *page, BBDraft *drafts);

/* What an entry takes of a page, its slot included. */
extern int bb_draft_size(const BBTree *tree, const BBDraft *draft, bool first);
extern int bb_drafts_size(const BBTree *tree, const BBDraft *drafts, int count);
extern void bb_inner_fill(const BBTree *tree, char *image, const BBDraft *drafts, int count);

/*
 * In the image of "page", puts "count" entries where "replaced" stood from "index" on.  The first
 * keeps the bound that stood there.  Returns false if the page must be split first.
 */
extern bool bb_inner_replace(const BBTree *tree, char *image, const char *page, int index,
							 int replaced, BBDraft *drafts, int count);

/* ---- series.c ---- */

typedef struct BBFilterSpace
{
	uint8 bytes[BB_MAX_LEAF_RECORDS * sizeof(uint32) + BLCKSZ / 8];
} BBFilterSpace;

/* False for a NULL, which no filter holds. */
extern bool bb_item_fingerprint(BBTree *tree, BBItem item, uint32 *fingerprint);
extern bool bb_key_fingerprint(BBTree *tree, const BBKey *key, uint32 *fingerprint);
extern bool bb_entry_may_hold(const BBTree *tree, const char *page, const BBEntry *entry,
							  uint32 fingerprint);
extern bool bb_wants_filters(const BBTree *tree, int level);

/* The room that every sealed filter has after it, so that a trickle of inserts reseals nothing. */
static inline int
bb_least_room(int sealed_size)
{
	return sealed_size / 16;
}

/* The entry for a leaf of these items, with a new filter series, and as yet no bound. */
extern BBDraft bb_seal(BBTree *tree, const char *leaf, const BBItem *items, int count,
					   bool expect_inserts, BBFilterSpace *space);

/* Retires the filters of the leaf that covers the key. */
extern void bb_reseal(BBTree *tree, const BBKey *key, bool expect_inserts);

/* Takes the filter from above the inner page that covers the key, and those further up. */
extern void bb_unsummarize(BBTree *tree, const BBKey *key, int level);

/* Brings the filters above level 1 in line with the options. */
extern void bb_summarize(BBTree *tree, bool renew);

/* ---- split.c and merge.c ---- */

/*
 * Makes room for the item in the leaf that covers the key: by rewriting it, or else, and always if
 * "must_split", by a split.  It may split a page above instead, so the caller looks again.
 */
extern void bb_make_room(BBTree *tree, const BBKey *key, BBItem item, bool must_split);

/* Lets go of a path whose parent has no room, and splits that parent. */
extern void bb_split_parent(BBTree *tree, const BBKey *key, BBPath *path);

/*
 * Merges sparse neighbours throughout the tree, and returns the number of pages freed.  With
 * "takes_room", the room that was left for current filters counts as free.
 */
extern BlockNumber bb_merge_sparse_pages(BBTree *tree, double item_size, bool takes_room);

/* ---- prune.c ---- */

/* Drops dead items from the full leaf that covers the key. */
extern void bb_prune_leaf(BBTree *tree, Relation heap, const BBKey *key, BBItem item,
						  bool key_unchanged);

#endif

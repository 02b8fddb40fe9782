/*
 * merge.c
 *	  Merging a sparse page into its left neighbour under the same parent, which frees it.
 *
 * Since the left page always survives, a page's low bound never changes.
 */
#include "postgres.h"

#include "commands/vacuum.h"
#include "storage/predicate.h"

#include "bbtree_am/options.h"
#include "bbtree_am/write.h"

#define INNER_MERGE_LIMIT ((int) (BB_PAGE_SPACE * 0.9))

typedef struct Merge
{
	BBTree *tree;
	double item_size; /* on average */
	bool takes_room;
	int leaf_limit;
	BlockNumber freed;

	PGAlignedBlock parent;
	PGAlignedBlock left;
	PGAlignedBlock right;
	BBPatch patches[3];
	BBFilterSpace filter;
	BBItem items[2 * BB_MAX_LEAF_ITEMS];
	BBDraft drafts[2 * BB_MAX_ENTRIES];
} Merge;

static bool
leaves_should_merge(const Merge *merge, double left_size, double right_size)
{
	return left_size == 0 || right_size == 0 || left_size + right_size <= merge->leaf_limit;
}

/* These two write the merged page to merge->left, and give the parent's entry for it. */
static bool
combine_leaves(Merge *merge, const char *left, const char *right, BBDraft *draft)
{
	int count;

	if (!leaves_should_merge(merge, bb_leaf_used_space(left), bb_leaf_used_space(right)))
		return false;
	count = bb_leaf_items(merge->tree, left, merge->items);
	count += bb_leaf_items(merge->tree, right, merge->items + count);

	/* Leaves of different forms can take more together than apart. */
	if (bb_least_size(bb_leaf_size(merge->tree, merge->items, count)) > BB_PAGE_SPACE)
		return false;
	bb_leaf_fill(merge->tree, merge->left.data, merge->items, count);
	*draft = bb_seal(merge->tree, merge->left.data, merge->items, count, false, &merge->filter);
	return true;
}

static void
trim_room(Merge *merge, int count)
{
	BBDraft *drafts = merge->drafts;

	for (int i = 0; merge->takes_room && i < count; i++)
		drafts[i].room = Min(drafts[i].room, bb_least_room(drafts[i].sealed_size));
}

static bool
combine_inner_pages(Merge *merge, const char *left, const char *right, const BBBound *separator,
					BBDraft *draft)
{
	int nleft = bb_inner_drafts(merge->tree, left, merge->drafts);
	int count = nleft + bb_inner_drafts(merge->tree, right, merge->drafts + nleft);

	merge->drafts[nleft].bound = separator;
	trim_room(merge, count);
	if (bb_drafts_size(merge->tree, merge->drafts, count) > INNER_MERGE_LIMIT)
		return false;
	bb_inner_fill(merge->tree, merge->left.data, merge->drafts, count);
	*draft = (BBDraft){0};
	return true;
}

static bool
merge_locked(Merge *merge, const BBPath *path, Buffer victim)
{
	BBTree *tree = merge->tree;
	const char *parent = BufferGetPage(path->parent);
	const char *left = BufferGetPage(path->child);
	const char *right = BufferGetPage(victim);
	BBOpaque *survivor = bb_opaque(bb_image_of(path->child, &merge->left));
	BBOpaque *freed = bb_opaque(bb_image_of(victim, &merge->right));
	BBDraft draft = {0};

	if ((survivor->flags | freed->flags) & BB_PAGE_SUMMARIZED)
		return false;

	/* A pin on a leaf must go on holding off VACUUM, which visits no free page. */
	if (survivor->level == 0 &&
		!(IsBufferCleanupOK(victim) && combine_leaves(merge, left, right, &draft)))
		return false;
	if (survivor->level > 0 &&
		!combine_inner_pages(merge, left, right, bb_inner_bound(tree, parent, path->entry + 1),
							 &draft))
		return false;

	survivor->stamp++;
	survivor->flags |= freed->flags & BB_PAGE_RIGHTMOST;
	draft.child = bb_link_to(merge->left.data);
	if (!bb_inner_replace(tree, bb_image_of(path->parent, &merge->parent), parent, path->entry, 2,
						  &draft, 1))
		return false;

	bb_leaf_fill(tree, merge->right.data, NULL, 0);
	freed->stamp++;
	freed->flags = BB_PAGE_FREE;

	if (survivor->level == 0)
		PredicateLockPageCombine(tree->rel, freed->block, survivor->block);
	bb_patch_from_image(&merge->patches[0], path->parent, merge->parent.data);
	bb_patch_from_image(&merge->patches[1], path->child, merge->left.data);
	bb_patch_from_image(&merge->patches[2], victim, merge->right.data);
	bb_commit(tree->rel, merge->patches, 3);
	merge->freed++;
	return true;
}

/* Lets the page that starts at the bound absorb the next one, if they are sparse enough. */
static bool
absorb_next(Merge *merge, const BBBound *low, int level)
{
	BBTree *tree = merge->tree;
	bool merged = false;
	BBKey key;
	BBPath path;

	compat_vacuum_delay_point();
	bb_key_from_bound(tree, &key, low);
	if (!bb_lock_path(tree, &key, level, &path))
		return false;
	if (path.entry + 1 < bb_inner_count(BufferGetPage(path.parent)))
	{
		Buffer victim = bb_lock_sibling(tree, &path, level);

		merged = merge_locked(merge, &path, victim);
		UnlockReleaseBuffer(victim);
	}
	bb_release_path(&path);
	return merged;
}

/* A guess, from the parent alone for a leaf.  Zero means empty. */
static double
guess_size(Merge *merge, const BBWalk *parent, int index)
{
	BBTree *tree = merge->tree;
	const BBEntry *entry = bb_inner_entry(tree, parent->page, index);
	Buffer buffer;
	int count;
	int size;

	if (parent->level == 1)
		return (entry->nsealed + entry->ncurrent) * merge->item_size;

	buffer = bb_follow(tree, entry->child, parent->level - 1, BUFFER_LOCK_SHARE);
	if (!BufferIsValid(buffer))
		return BLCKSZ;
	count = bb_inner_drafts(tree, BufferGetPage(buffer), merge->drafts);
	trim_room(merge, count);
	size = bb_drafts_size(tree, merge->drafts, count);
	UnlockReleaseBuffer(buffer);
	return size;
}

static void
unsummarize_child(BBTree *tree, const BBWalk *parent, int index)
{
	BBKey key;

	bb_key_from_bound(tree, &key, bb_inner_fence(tree, parent->page, &parent->range, index));
	bb_unsummarize(tree, &key, parent->level - 1);
}

static void
merge_children(Merge *merge, const BBWalk *parent)
{
	BBTree *tree = merge->tree;
	int level = parent->level - 1;
	int left = parent->first;
	double left_size = guess_size(merge, parent, left);

	for (int right = left + 1; right < bb_inner_count(parent->page); right++)
	{
		double right_size = guess_size(merge, parent, right);
		bool sparse = level == 0 ? leaves_should_merge(merge, left_size, right_size)
								 : left_size + right_size <= INNER_MERGE_LIMIT;

		if (sparse && level > 0 && bb_wants_filters(tree, level + 1))
		{
			unsummarize_child(tree, parent, left);
			unsummarize_child(tree, parent, right);
		}
		if (sparse &&
			absorb_next(merge, bb_inner_fence(tree, parent->page, &parent->range, left), level))
			left_size += right_size;
		else
		{
			left = right;
			left_size = right_size;
		}
	}
}

static bool
merge_level(Merge *merge, int level)
{
	BBWalk *parents = bb_walk_begin(merge->tree, level + 1, NULL);
	BlockNumber freed_before = merge->freed;

	while (bb_walk_next(parents))
	{
		compat_vacuum_delay_point();
		merge_children(merge, parents);
	}
	pfree(parents);
	return merge->freed > freed_before;
}

BlockNumber
bb_merge_sparse_pages(BBTree *tree, double item_size, bool takes_room)
{
	Merge *merge = palloc(sizeof(Merge));
	int height = bb_height(tree);
	bool new_neighbours = true;
	BlockNumber freed;

	merge->tree = tree;
	merge->item_size = item_size;
	merge->takes_room = takes_room;
	merge->leaf_limit = BB_PAGE_SPACE * bb_options(tree->rel).fillfactor / 100 * 2 / 3;
	merge->freed = 0;

	/* When parents merge, their children come to have new neighbours. */
	for (int round = 0; new_neighbours && round <= height; round++)
	{
		new_neighbours = false;
		merge_level(merge, 0);
		for (int level = 1; level < height; level++)
			new_neighbours |= merge_level(merge, level);
	}
	freed = merge->freed;
	pfree(merge);
	return freed;
}

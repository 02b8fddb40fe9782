/*
 * split.c
 *	  Splitting pages.
 *
 * A split writes the parent and both halves in one WAL record, so it is never half done.  If the
 * parent has no room for that, the parent is split instead, and the caller tries again.
 */
#include "postgres.h"

#include "storage/predicate.h"

#include "bbtree_am/options.h"
#include "bbtree_am/write.h"

/* If pruning frees less than this, it would soon be due again, and the leaf is split instead. */
#define WORTH_PRUNING (BLCKSZ / 64)

/* The same for a rewrite that folds keys and drops gone items, which logs the whole leaf. */
#define WORTH_REWRITING (BLCKSZ / 16)

/* The images of a parent and of the two halves, and the parent's entries for them. */
typedef struct Split
{
	PGAlignedBlock parent;
	PGAlignedBlock left;
	PGAlignedBlock right;
	BBDraft drafts[2];
	BBPatch patches[3];
} Split;

static void
commit_split(BBTree *tree, Split *split, Buffer parent, Buffer left, Buffer right)
{
	bb_patch_from_image(&split->patches[0], parent, split->parent.data);
	bb_patch_from_image(&split->patches[1], left, split->left.data);
	bb_patch_from_image(&split->patches[2], right, split->right.data);
	bb_commit(tree->rel, split->patches, 3);
	UnlockReleaseBuffer(right);
}

/*
 * Completes the split of the path's child, whose halves and drafts are ready but for the right
 * half's place.  Lets the path go.
 */
static void
finish_split(BBTree *tree, const BBKey *key, BBPath *path, Split *split)
{
	const char *parent = BufferGetPage(path->parent);
	BBOpaque *left = bb_opaque(split->left.data);
	BBOpaque *right = bb_opaque(split->right.data);
	char *image = bb_image_of(path->parent, &split->parent);
	PGAlignedBlock blank;
	Buffer buffer;

	left->stamp++;
	left->flags &= ~BB_PAGE_RIGHTMOST;
	split->drafts[0].child = bb_link_to(split->left.data);
	if (!bb_inner_replace(tree, image, parent, path->entry, 1, split->drafts, 2))
	{
		bb_split_parent(tree, key, path);
		return;
	}

	buffer = bb_allocate(tree, left->level, blank.data);
	right->block = bb_opaque(blank.data)->block;
	right->stamp = bb_opaque(blank.data)->stamp;
	right->rewrites = bb_opaque(blank.data)->rewrites;
	bb_inner_entry(tree, image, path->entry + 1)->child = bb_link_to(split->right.data);

	if (left->level == 0)
		PredicateLockPageSplit(tree->rel, left->block, right->block);
	commit_split(tree, split, path->parent, path->child, buffer);
	bb_release_path(path);
}

/* The number of items that make up "percent" of their size; never none or all. */
static int
items_in_share(const BBTree *tree, const BBItem *items, int count, BBLeafSize whole, int percent)
{
	bool folded = whole.folded < whole.plain;
	BBLeafSize taken = {0};
	int n = 0;

	do
	{
		bb_size_add(tree, &taken, items[n], n > 0 && bb_repeats(tree, items[n - 1], items[n]));
		n++;
	} while (n < count - 1 &&
			 (folded ? taken.folded : taken.plain) * 100 < bb_least_size(whole) * percent);
	return n;
}

/* A nearby place between different keys keeps duplicates together, and the bound short. */
static int
nearest_boundary(const BBTree *tree, const BBItem *items, int count, int target, int reach)
{
	for (int step = 0; step <= 2 * reach; step++)
	{
		int at = target + (step % 2 == 0 ? step / 2 : -(step + 1) / 2);

		if (at > 0 && at < count && bb_equal_columns(tree, items[at - 1], items[at]) < tree->nkeys)
			return at;
	}
	return target;
}

/* How many items stay in the left half. */
static int
choose_split(const BBTree *tree, const char *leaf, const BBItem *items, int count, BBItem arriving,
			 bool ascending)
{
	BBLeafSize size = bb_leaf_size(tree, items, count);
	int target;

	/* New rows of a key have the highest TIDs, so a leaf that is all one key can stay full. */
	if (ascending && bb_repeats(tree, items[0], items[count - 1]))
		return count - 1;
	target =
		items_in_share(tree, items, count, size, ascending ? bb_options(tree->rel).fillfactor : 50);

	/* For the same reason, a cut through a key that still grows would strand its older rows. */
	if (bb_repeats(tree, items[target], arriving) && !(bb_opaque(leaf)->flags & BB_PAGE_RIGHTMOST))
		return nearest_boundary(tree, items, count, target, count);
	return nearest_boundary(tree, items, count, target, count / (ascending ? 16 : 4));
}

/* Lets the path go. */
static void
split_leaf(BBTree *tree, const BBKey *key, BBPath *path, const BBItem *items, int count,
		   BBItem arriving)
{
	const char *leaf = BufferGetPage(path->child);
	BBFilterSpace filters[2];
	BBBoundCopy separator;
	Split *split;

	/* Ascending keys will not come back to the left half, so it stays as full as a built one. */
	bool ascending = (bb_opaque(leaf)->flags & BB_PAGE_RIGHTMOST) ||
					 bb_compare_item(tree, key, items[count - 1]) > 0;
	int nleft = choose_split(tree, leaf, items, count, arriving, ascending);

	bb_separate(tree, items[nleft - 1], items[nleft], &separator);

	split = palloc(sizeof(Split));
	bb_leaf_fill(tree, bb_image_of(path->child, &split->left), items, nleft);
	bb_leaf_fill(tree, bb_image_of(path->child, &split->right), items + nleft, count - nleft);
	split->drafts[0] = bb_seal(tree, split->left.data, items, nleft, !ascending, &filters[0]);
	split->drafts[1] =
		bb_seal(tree, split->right.data, items + nleft, count - nleft, true, &filters[1]);
	split->drafts[1].bound = &separator.bound;
	finish_split(tree, key, path, split);
	pfree(split);
}

void
bb_make_room(BBTree *tree, const BBKey *key, BBItem item, bool must_split)
{
	BBItem items[BB_MAX_LEAF_ITEMS];
	BBPath path;
	const char *leaf;
	int count;
	int wanted;

	bb_lock_path(tree, key, 0, &path);
	leaf = BufferGetPage(path.child);
	if (!must_split && bb_leaf_has_room(tree, leaf, item) &&
		bb_page_free_space(leaf) >= WORTH_PRUNING)
	{
		bb_release_path(&path);
		return;
	}

	count = bb_leaf_items(tree, leaf, items);
	wanted = bb_least_size(bb_leaf_size(tree, items, count)) + bb_item_size(tree, item);
	if (count >= 2 && (must_split || wanted + WORTH_REWRITING > BB_PAGE_SPACE))
		split_leaf(tree, key, &path, items, count, item);
	else
	{
		bb_leaf_rewrite(tree, path.child, items, count);
		bb_release_path(&path);
	}
}

/* Shares an inner page's entries between two images of it. */
static void
divide_entries(BBTree *tree, const BBKey *key, const char *page, Split *split)
{
	BBDraft *drafts = palloc(BB_MAX_ENTRIES * sizeof(BBDraft));
	int count = bb_inner_drafts(tree, page, drafts);
	int nleft = count - 1;

	if (count < 2)
		bb_damaged(tree, page, "a full page has too few entries");
	if (!(bb_opaque(page)->flags & BB_PAGE_RIGHTMOST) ||
		bb_inner_search(tree, page, key, false) < count - 1)
	{
		int half = bb_drafts_size(tree, drafts, count) / 2;
		int least = Min(count, BB_MIN_FANOUT) / 2;
		int taken = 0;

		for (nleft = 0; nleft < count - least; nleft++)
		{
			int size = bb_draft_size(tree, &drafts[nleft], nleft == 0);

			if (nleft >= least && taken + size / 2 > half)
				break;
			taken += size;
		}
	}

	bb_inner_fill(tree, split->left.data, drafts, nleft);
	bb_inner_fill(tree, split->right.data, drafts + nleft, count - nleft);
	split->drafts[0] = (BBDraft){0};
	split->drafts[1] = (BBDraft){.bound = drafts[nleft].bound};
	pfree(drafts);
}

/* The root's entries move to two new pages below it. */
static void
split_root(BBTree *tree, const BBKey *key, Buffer root, Split *split)
{
	const char *page = BufferGetPage(root);
	int level = bb_opaque(page)->level;
	char *image = bb_image_of(root, &split->parent);
	Buffer left;
	Buffer right;

	if (level == BB_MAX_LEVEL)
		ereport(ERROR, errcode(ERRCODE_PROGRAM_LIMIT_EXCEEDED),
				errmsg("index \"%s\" has too many levels", RelationGetRelationName(tree->rel)));
	left = bb_allocate(tree, level, split->left.data);
	right = bb_allocate(tree, level, split->right.data);
	bb_opaque(split->right.data)->flags = BB_PAGE_RIGHTMOST;
	divide_entries(tree, key, page, split);

	split->drafts[0].child = bb_link_to(split->left.data);
	split->drafts[1].child = bb_link_to(split->right.data);
	bb_inner_fill(tree, image, split->drafts, 2);
	bb_opaque(image)->level++;
	bb_opaque(image)->stamp++;
	commit_split(tree, split, root, left, right);
	UnlockReleaseBuffer(left);
}

static void
split_inner(BBTree *tree, const BBKey *key, BBOpaque seen, Split *split)
{
	BBPath path;
	const BBOpaque *now;

	if (seen.block == BB_ROOT_BLOCK)
	{
		Buffer root = ReadBuffer(tree->rel, BB_ROOT_BLOCK);

		LockBuffer(root, BUFFER_LOCK_EXCLUSIVE);
		bb_check_root(tree, root);
		if (bb_opaque(BufferGetPage(root))->stamp == seen.stamp &&
			bb_inner_count(BufferGetPage(root)) >= BB_MIN_FANOUT)
			split_root(tree, key, root, split);
		UnlockReleaseBuffer(root);
		return;
	}

	if (seen.flags & BB_PAGE_SUMMARIZED)
		bb_unsummarize(tree, key, seen.level);
	if (!bb_lock_path(tree, key, seen.level, &path))
		bb_damaged(tree, NULL, "a page is as high as the root");

	now = bb_opaque(BufferGetPage(path.child));
	if (now->block != seen.block || now->stamp != seen.stamp || now->count < BB_MIN_FANOUT ||
		(now->flags & BB_PAGE_SUMMARIZED))
	{
		bb_release_path(&path);
		return;
	}
	bb_image_of(path.child, &split->left);
	bb_image_of(path.child, &split->right);
	divide_entries(tree, key, BufferGetPage(path.child), split);
	finish_split(tree, key, &path, split);
}

/* It may split a page further up instead, or find that another backend has done the job. */
void
bb_split_parent(BBTree *tree, const BBKey *key, BBPath *path)
{
	BBOpaque seen = *bb_opaque(BufferGetPage(path->parent));
	Split *split = palloc(sizeof(Split));

	bb_release_path(path);
	split_inner(tree, key, seen, split);
	pfree(split);
}

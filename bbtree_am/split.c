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

/* The number of items that make up "percent" of their bytes; never none or all. */
static int
items_in_share(const BBTree *tree, const BBItem *items, int count, int percent)
{
	int total = 0;
	int taken = 0;
	int n = 0;

	for (int i = 0; i < count; i++)
		total += bb_item_size(tree, items[i]);
	while (n < count - 1 && (n == 0 || taken * 100 < total * percent))
		taken += bb_item_size(tree, items[n++]);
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

void
bb_split_leaf(BBTree *tree, const BBKey *key, BBItem item, int unless_free)
{
	BBItem items[BB_MAX_LEAF_ITEMS];
	BBFilterSpace filters[2];
	BBBoundCopy separator;
	BBPath path;
	Split *split;
	const char *leaf;
	bool ascending;
	int count;
	int nleft;

	bb_lock_path(tree, key, 0, &path);
	leaf = BufferGetPage(path.child);
	if (bb_leaf_has_room(tree, leaf, item) && bb_page_free_space(leaf) >= unless_free)
	{
		bb_release_path(&path);
		return;
	}
	count = bb_leaf_items(tree, leaf, items);
	if (count < 2)
		bb_damaged(tree, leaf, "a full leaf has too few items");

	/* Ascending keys will not come back to the left half, so it stays as full as a built one. */
	ascending = (bb_opaque(leaf)->flags & BB_PAGE_RIGHTMOST) ||
				bb_compare_item(tree, key, items[count - 1]) > 0;
	nleft = items_in_share(tree, items, count, ascending ? bb_options(tree->rel).fillfactor : 50);
	nleft = nearest_boundary(tree, items, count, nleft, count / (ascending ? 16 : 4));
	bb_separate(tree, items[nleft - 1], items[nleft], &separator);

	split = palloc(sizeof(Split));
	bb_leaf_fill(tree, bb_image_of(path.child, &split->left), items, nleft);
	bb_leaf_fill(tree, bb_image_of(path.child, &split->right), items + nleft, count - nleft);
	split->drafts[0] = bb_seal(tree, split->left.data, items, nleft, !ascending, &filters[0]);
	split->drafts[1] =
		bb_seal(tree, split->right.data, items + nleft, count - nleft, true, &filters[1]);
	split->drafts[1].bound = &separator.bound;
	finish_split(tree, key, &path, split);
	pfree(split);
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

/*
 * pages.c
 *	  Getting hold of pages to write: unused ones, and a page together with its parent.
 */
#include "postgres.h"

#include "storage/indexfsm.h"
#include "storage/lmgr.h"

#include "bbtree_am/write.h"

void
bb_page_init(char *image, BlockNumber block, int level)
{
	PageInit(image, BLCKSZ, sizeof(BBOpaque));
	*bb_opaque(image) =
		(BBOpaque){.block = block, .stamp = 1, .level = level, .page_id = BB_PAGE_ID};
}

/* Returns a new block, pinned. */
Buffer
bb_extend(Relation index)
{
	bool shared = !RELATION_IS_LOCAL(index);
	Buffer buffer;

	if (shared)
		LockRelationForExtension(index, ExclusiveLock);
	buffer = compat_extend_index(index);
	if (shared)
		UnlockRelationForExtension(index, ExclusiveLock);
	return buffer;
}

bool
bb_page_is_unused(const BBTree *tree, Buffer buffer)
{
	Page page = BufferGetPage(buffer);

	if (PageIsNew(page))
		return true;
	bb_check_page(tree, buffer);
	return (bb_opaque(page)->flags & BB_PAGE_FREE) != 0;
}

/*
 * The free space map is only a hint, and VACUUM can put even a brand-new block there, so a
 * candidate may be in use.  Never waiting for its lock keeps it out of the lock order.
 */
Buffer
bb_allocate(BBTree *tree, int level, char *image)
{
	for (;;)
	{
		BlockNumber block = GetFreeIndexPage(tree->rel);
		Buffer buffer;
		Page page;

		if (block == InvalidBlockNumber)
			buffer = bb_extend(tree->rel);
		else if (block > BB_ROOT_BLOCK && block < RelationGetNumberOfBlocks(tree->rel))
			buffer = ReadBuffer(tree->rel, block);
		else
			continue;

		if (!ConditionalLockBuffer(buffer))
			ReleaseBuffer(buffer);
		else if (!bb_page_is_unused(tree, buffer))
			UnlockReleaseBuffer(buffer);
		else
		{
			page = BufferGetPage(buffer);
			bb_page_init(image, BufferGetBlockNumber(buffer), level);
			if (!PageIsNew(page))
			{
				bb_opaque(image)->stamp = bb_opaque(page)->stamp + 1;
				bb_opaque(image)->rewrites = bb_opaque(page)->rewrites;
			}
			return buffer;
		}
	}
}

/* With the parent locked, no race can have made its link stale. */
static void
lock_child(BBTree *tree, BBPath *path, BBLink link, int level)
{
	if (path->child == path->parent)
		bb_damaged(tree, BufferGetPage(path->parent), "a page is its own child");
	LockBuffer(path->child, BUFFER_LOCK_EXCLUSIVE);
	if (!bb_link_holds(tree, link, level, path->child))
		bb_damaged(tree, BufferGetPage(path->child),
				   "a page's stamp differs from that in its parent");
}

static bool
lock_path(BBTree *tree, const BBKey *key, int level, bool to_insert, BBPath *path)
{
	for (;;)
	{
		const char *parent;
		const BBEntry *entry;
		BBLink link;
		uint64 rewrites;
		bool share;

		path->parent = bb_descend(tree, key, false, level + 1, BUFFER_LOCK_SHARE, NULL);
		if (!BufferIsValid(path->parent))
			return false;
		parent = BufferGetPage(path->parent);
		path->entry = bb_inner_search(tree, parent, key, false);
		entry = bb_inner_entry(tree, parent, path->entry);
		link = entry->child;
		share = to_insert && entry->sealed_size == 0;
		rewrites = bb_opaque(parent)->rewrites;

		/* The child may have to come from disk, which nobody else should wait for. */
		LockBuffer(path->parent, BUFFER_LOCK_UNLOCK);
		path->child = bb_pin(tree, link.block, level);
		LockBuffer(path->parent, share ? BUFFER_LOCK_SHARE : BUFFER_LOCK_EXCLUSIVE);
		if (bb_opaque(parent)->rewrites == rewrites)
		{
			lock_child(tree, path, link, level);
			return true;
		}
		UnlockReleaseBuffer(path->parent);
		ReleaseBuffer(path->child);
	}
}

bool
bb_lock_path(BBTree *tree, const BBKey *key, int level, BBPath *path)
{
	return lock_path(tree, key, level, false, path);
}

/* Ascending keys go where the last one went, with no descent. */
static bool
lock_last_leaf(BBTree *tree, const BBKey *key, BBPath *path)
{
	const char *parent;
	BBLink link;

	path->parent = bb_follow(tree, tree->last_parent, 1, BUFFER_LOCK_EXCLUSIVE);
	if (!BufferIsValid(path->parent))
		return false;

	parent = BufferGetPage(path->parent);
	path->entry = bb_inner_count(parent) - 1;
	if (path->entry == 0 ||
		bb_compare_bound(tree, key, bb_inner_bound(tree, parent, path->entry)) < 0)
	{
		UnlockReleaseBuffer(path->parent);
		return false;
	}
	link = bb_inner_entry(tree, parent, path->entry)->child;
	path->child = bb_pin(tree, link.block, 0);
	lock_child(tree, path, link, 0);
	return true;
}

void
bb_lock_path_to_insert(BBTree *tree, const BBKey *key, BBPath *path)
{
	if (tree->last_parent.block > BB_ROOT_BLOCK && lock_last_leaf(tree, key, path))
		return;

	lock_path(tree, key, 0, true, path);
	tree->last_parent.block = BB_ROOT_BLOCK;
	if (bb_opaque(BufferGetPage(path->child))->flags & BB_PAGE_RIGHTMOST)
		tree->last_parent = bb_link_to(BufferGetPage(path->parent));
}

Buffer
bb_lock_sibling(BBTree *tree, const BBPath *path, int level)
{
	const char *parent = BufferGetPage(path->parent);
	BBLink link = bb_inner_entry(tree, parent, path->entry + 1)->child;
	BBPath sibling = {path->parent, bb_pin(tree, link.block, level), path->entry + 1};

	if (sibling.child == path->child)
		bb_damaged(tree, parent, "two entries point to one page");
	lock_child(tree, &sibling, link, level);
	return sibling.child;
}

void
bb_release_path(BBPath *path)
{
	UnlockReleaseBuffer(path->parent);
	UnlockReleaseBuffer(path->child);
}

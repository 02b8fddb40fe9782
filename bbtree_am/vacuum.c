/*
 * vacuum.c
 *	  VACUUM and bbtree_maintain(): sweep the leaves, merge sparse pages, and recycle free ones.
 */
#include "postgres.h"

#include "commands/progress.h"
#include "commands/vacuum.h"
#include "pgstat.h"
#include "storage/indexfsm.h"
#include "storage/lmgr.h"
#include "utils/memutils.h"

#include "bbtree_am/routines.h"
#include "bbtree_am/write.h"
#include "support/sealed_filter.h"

#define LEAVES_READ_AHEAD 16

/* A leaf or filter is written afresh, and so logged whole, once one part in so many has changed. */
#define WORTHWHILE_PART 8

typedef struct Sweep
{
	BBTree *tree;
	IndexBulkDeleteResult *stats;
	IndexBulkDeleteCallback is_dead; /* NULL if nothing is to be removed */
	void *is_dead_state;
	bool renew_all;
	bool report_progress;

	int64 leaves_read;
	double items_read;
	double bytes_read;
	double items_changed; /* in the leaves that were resealed, since their last seal */

	/* Of the leaf at hand: the items that stay, and the offsets of the others' TIDs. */
	BBItem items[BB_MAX_LEAF_ITEMS];
	int count;
	uint16 removed[BB_MAX_LEAF_ITEMS];
	int nremoved;
} Sweep;

static void
find_dead_items(Sweep *sweep, const char *leaf)
{
	BBTree *tree = sweep->tree;
	BBRows rows;

	bb_leaf_rows(tree, leaf, NULL, NULL, &rows);
	sweep->count = sweep->nremoved = 0;
	for (int i = 0; i < rows.count; i++)
	{
		const ItemPointerData *stored = bb_row_tid(tree, leaf, &rows, i);
		ItemPointerData tid = bb_heap_tid(tree, leaf, stored);

		if (sweep->is_dead != NULL && sweep->is_dead(&tid, sweep->is_dead_state))
			sweep->removed[sweep->nremoved++] = (const char *) stored - leaf;
		else
			sweep->items[sweep->count++] = bb_row_item(tree, leaf, &rows, i);
	}
}

/* This counts as a rewrite, so that no scan puts back the flags that it has copied. */
static void
mark_gone(const Sweep *sweep, Buffer buffer)
{
	const char *leaf = BufferGetPage(buffer);
	uint64 rewrites = bb_opaque(leaf)->rewrites + 1;
	uint16 flags = bb_opaque(leaf)->flags | BB_PAGE_HAS_GONE;
	BBPatch patch;

	bb_patch_begin(&patch, buffer);
	bb_patch_add(&patch, BB_PAGE_END + offsetof(BBOpaque, rewrites), &rewrites, sizeof(rewrites));
	bb_patch_add(&patch, BB_PAGE_END + offsetof(BBOpaque, flags), &flags, sizeof(flags));
	for (int i = 0; i < sweep->nremoved; i++)
	{
		const OffsetNumber *stored = &((ItemPointer) (leaf + sweep->removed[i]))->ip_posid;
		OffsetNumber marked = (*stored & ~BB_ITEM_DEAD) | BB_ITEM_GONE;

		bb_patch_add(&patch, (int) ((const char *) stored - leaf), &marked, sizeof(marked));
	}
	bb_commit(sweep->tree->rel, &patch, 1);
}

/* A leaf whose filter is due has changed enough to be put in order too. */
static void
clean_leaf(Sweep *sweep, Buffer buffer, bool is_due)
{
	const BBTree *tree = sweep->tree;
	const char *leaf = BufferGetPage(buffer);
	int size = bb_least_size(bb_leaf_size(tree, sweep->items, sweep->count));
	int waste = bb_leaf_used_space(leaf) - size;
	bool is_tidy =
		waste == 0 && sweep->nremoved == 0 && bb_leaf_nsorted(leaf) == bb_leaf_count(tree, leaf);

	if (!is_tidy && (is_due || waste * WORTHWHILE_PART >= bb_leaf_used_space(leaf) ||
					 (sweep->nremoved > 0 && !tree->may_mark_gone)))
		bb_leaf_rewrite(tree, buffer, sweep->items, sweep->count);
	else if (sweep->nremoved > 0)
		mark_gone(sweep, buffer);

	sweep->stats->tuples_removed += sweep->nremoved;
	sweep->items_read += sweep->count;
	sweep->bytes_read += size;
}

static bool
has_long_current_filter(const BBEntry *entry)
{
	const uint8 *sealed = (const uint8 *) bb_entry_sealed(entry);

	return entry->sealed_size > 0 && entry->ncurrent > 0 &&
		   (!filter_is_valid(sealed, entry->sealed_size) ||
			entry->ncurrent * WORTHWHILE_PART >= filter_count(sealed));
}

/* At the least, since the entry was sealed. */
static int
items_changed(const Sweep *sweep, const BBEntry *entry)
{
	return Max(entry->ncurrent, abs(entry->nsealed + entry->ncurrent - sweep->count));
}

/* An entry that has no filter is due as well, since merges go by its count of items. */
static bool
filter_is_due(const Sweep *sweep, const BBEntry *entry)
{
	return sweep->renew_all || has_long_current_filter(entry) ||
		   items_changed(sweep, entry) * WORTHWHILE_PART >= Max(sweep->count, 1);
}

/* With nothing to remove, the parent tells of a leaf that has a filter. */
static bool
needs_visit(const Sweep *sweep, const BBEntry *entry)
{
	return sweep->is_dead != NULL || sweep->renew_all || entry->sealed_size == 0 ||
		   has_long_current_filter(entry);
}

/* Returns false if the leaf has split since its parent was copied. */
static bool
sweep_leaf(Sweep *sweep, const BBWalk *parent, int index)
{
	BBTree *tree = sweep->tree;
	const BBEntry *entry = bb_inner_entry(tree, parent->page, index);
	Buffer buffer;
	BBKey key;
	bool is_due;

	if (!needs_visit(sweep, entry))
	{
		sweep->stats->num_index_tuples += entry->nsealed + entry->ncurrent;
		return true;
	}

	/* A scan may hold copies of TIDs that have since left this leaf, so every pin is waited for. */
	compat_vacuum_delay_point();
	buffer = bb_pin(tree, entry->child.block, 0);
	if (sweep->is_dead != NULL)
		LockBufferForCleanup(buffer);
	else
		LockBuffer(buffer, BUFFER_LOCK_EXCLUSIVE);
	if (!bb_link_holds(tree, entry->child, 0, buffer))
	{
		UnlockReleaseBuffer(buffer);
		return false;
	}
	find_dead_items(sweep, BufferGetPage(buffer));
	is_due = filter_is_due(sweep, entry);
	clean_leaf(sweep, buffer, is_due);
	UnlockReleaseBuffer(buffer);

	sweep->stats->num_index_tuples += sweep->count;
	sweep->items_changed += is_due ? items_changed(sweep, entry) : 0;
	if (sweep->report_progress)
		pgstat_progress_update_param(PROGRESS_SCAN_BLOCKS_DONE, ++sweep->leaves_read);

	/* Where the bound leaves no room for a filter, the attempt changes and logs nothing. */
	if (is_due || (entry->sealed_size > 0) != bb_wants_filters(tree, 1))
	{
		bb_key_from_bound(tree, &key, bb_inner_fence(tree, parent->page, &parent->range, index));
		bb_reseal(tree, &key, false);
	}
	return true;
}

/* Leaves in key order are scattered once the index has grown by inserts. */
static void
read_ahead(const Sweep *sweep, const BBWalk *parent, int index)
{
	const BBEntry *entry;

	if (index >= bb_inner_count(parent->page))
		return;
	entry = bb_inner_entry(sweep->tree, parent->page, index);
	if (needs_visit(sweep, entry) && entry->child.block < sweep->tree->nblocks)
		PrefetchBuffer(sweep->tree->rel, MAIN_FORKNUM, entry->child.block);
}

/* In key order, since a split can carry no item from ahead of the sweep to behind it. */
static void
sweep_leaves(Sweep *sweep)
{
	BBTree *tree = sweep->tree;
	BBWalk *parents = bb_walk_begin(tree, 1, NULL);

	while (bb_walk_next(parents))
	{
		for (int i = 1; i < LEAVES_READ_AHEAD; i++)
			read_ahead(sweep, parents, parents->first + i);
		for (int i = parents->first; i < bb_inner_count(parents->page); i++)
		{
			read_ahead(sweep, parents, i + LEAVES_READ_AHEAD);
			if (!sweep_leaf(sweep, parents, i))
			{
				bb_position_set(tree, &parents->position,
								bb_inner_fence(tree, parents->page, &parents->range, i));
				break;
			}
		}
	}
	pfree(parents);
}

/* A bit for each of the first blocks, set if a parent was seen to point to it. */
static bits8 *
find_linked_pages(BBTree *tree, BlockNumber nblocks)
{
	bits8 *linked = palloc0(nblocks / BITS_PER_BYTE + 1);

	for (int level = bb_height(tree); level > 0; level--)
	{
		BBWalk *walk = bb_walk_begin(tree, level, NULL);

		while (bb_walk_next(walk))
		{
			compat_vacuum_delay_point();
			for (int i = 0; i < bb_inner_count(walk->page); i++)
			{
				BlockNumber block = bb_inner_entry(tree, walk->page, i)->child.block;

				if (block < nblocks)
					linked[block / BITS_PER_BYTE] |= 1 << (block % BITS_PER_BYTE);
			}
		}
		pfree(walk);
	}
	return linked;
}

/* This also finds the pages that a crash or an error left out of the free space map. */
static void
recycle_unused_pages(BBTree *tree, IndexBulkDeleteResult *stats)
{
	BlockNumber nblocks = RelationGetNumberOfBlocks(tree->rel);
	bits8 *linked = find_linked_pages(tree, nblocks);

	stats->pages_free = 0;
	for (BlockNumber block = BB_ROOT_BLOCK + 1; block < nblocks; block++)
	{
		Buffer buffer;
		bool unused;

		if (linked[block / BITS_PER_BYTE] & (1 << (block % BITS_PER_BYTE)))
			continue;
		compat_vacuum_delay_point();
		buffer = bb_pin(tree, block, 0);
		LockBuffer(buffer, BUFFER_LOCK_SHARE);
		unused = bb_page_is_unused(tree, buffer);
		UnlockReleaseBuffer(buffer);
		if (unused)
		{
			RecordFreeIndexPage(tree->rel, block);
			stats->pages_free++;
		}
	}
	if (stats->pages_free > 0)
		IndexFreeSpaceMapVacuum(tree->rel);
	stats->pages_deleted = stats->pages_free;
	stats->num_pages = nblocks;
}

/*
 * Only one process at a time may sweep, merge or summarize.  The lock is on the index as an object,
 * not as a relation, so that nothing else ever waits for it or holds it.
 */
static void
vacuum_index(Relation index, BufferAccessStrategy strategy, Sweep *sweep)
{
	MemoryContext context =
		AllocSetContextCreate(CurrentMemoryContext, "bbtree vacuum", ALLOCSET_DEFAULT_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(context);
	IndexBulkDeleteResult *stats = sweep->stats;
	BBTree *tree;

	LockDatabaseObject(RelationRelationId, RelationGetRelid(index), 0, ExclusiveLock);
	tree = bb_open(index);
	tree->strategy = strategy;
	sweep->tree = tree;
	if (sweep->report_progress)
		pgstat_progress_update_param(PROGRESS_SCAN_BLOCKS_TOTAL, RelationGetNumberOfBlocks(index));

	stats->num_index_tuples = 0;
	stats->estimated_count = sweep->is_dead == NULL;
	sweep_leaves(sweep);

	/*
	 * Where no item was seen, only empty leaves are merged.  A trickle of inserts would soon split
	 * the pages of filters again, so those are packed tight only after a large change.
	 */
	stats->pages_newly_deleted += bb_merge_sparse_pages(
		tree, sweep->items_read > 0 ? sweep->bytes_read / sweep->items_read : BLCKSZ,
		sweep->renew_all || sweep->items_changed * WORTHWHILE_PART >= stats->num_index_tuples);
	bb_summarize(tree, sweep->renew_all || stats->tuples_removed > 0);
	recycle_unused_pages(tree, stats);
	UnlockDatabaseObject(RelationRelationId, RelationGetRelid(index), 0, ExclusiveLock);

	MemoryContextSwitchTo(caller);
	MemoryContextDelete(context);
}

IndexBulkDeleteResult *
bb_bulk_delete(IndexVacuumInfo *info, IndexBulkDeleteResult *stats, IndexBulkDeleteCallback is_dead,
			   void *is_dead_state)
{
	Sweep sweep = {.stats = stats != NULL ? stats : palloc0(sizeof(IndexBulkDeleteResult)),
				   .is_dead = is_dead,
				   .is_dead_state = is_dead_state,
				   .report_progress = info->report_progress};

	vacuum_index(info->index, info->strategy, &sweep);
	return sweep.stats;
}

IndexBulkDeleteResult *
bb_vacuum_cleanup(IndexVacuumInfo *info, IndexBulkDeleteResult *stats)
{
	if (info->analyze_only)
		return stats;
	if (stats == NULL)
		return bb_bulk_delete(info, NULL, NULL, NULL);

	/* Rows that arrived during the sweep were counted too. */
	if (!info->estimated_count)
		stats->num_index_tuples = Min(stats->num_index_tuples, info->num_heap_tuples);
	return stats;
}

void
bb_maintain(Relation index)
{
	IndexBulkDeleteResult stats = {0};
	Sweep sweep = {.stats = &stats, .renew_all = true};
	BufferAccessStrategy strategy = GetAccessStrategy(BAS_BULKWRITE);

	vacuum_index(index, strategy, &sweep);
	FreeAccessStrategy(strategy);
}

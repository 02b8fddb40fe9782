/*
 * prune.c
 *	  Dropping dead items from a full leaf, so that it need not split.
 */
#include "postgres.h"

#include "access/gist_private.h"
#include "access/tableam.h"
#include "access/xlog.h"
#include "utils/snapmgr.h"

#include "bbtree_am/write.h"
#include "support/hash.h"

#define WANTED_FREE_SPACE (BLCKSZ / 16)

typedef struct Pruning
{
	BBTree *tree;
	Relation heap;
	BlockNumber block;
	bool folded;
	BBItem items[BB_MAX_LEAF_ITEMS];
	int count;
	int freed;
	TransactionId horizon; /* older snapshots could see a dropped row */
	TM_IndexDelete ids[BB_MAX_LEAF_ITEMS];
	TM_IndexStatus statuses[BB_MAX_LEAF_ITEMS];
} Pruning;

/* The table's code takes it for granted that the TIDs are valid, and that no two are equal. */
static void
check_tids(const Pruning *pruning, const char *leaf)
{
	uint16 seen[4 * BB_MAX_LEAF_ITEMS] = {0}; /* a hash table of item numbers, from 1 */

	for (int i = 0; i < pruning->count; i++)
	{
		ItemPointerData tid = bb_heap_tid(pruning->tree, leaf, &pruning->items[i].tid);
		uint64 number = bb_tid_number(&tid);
		Size slot = key_hash_mix(number) % lengthof(seen);

		for (; seen[slot] != 0; slot = (slot + 1) % lengthof(seen))
		{
			if (bb_tid_number(&pruning->items[seen[slot] - 1].tid) == number)
				bb_damaged(pruning->tree, leaf, "two items have the same TID");
		}
		seen[slot] = i + 1;
	}
}

/* At the least. */
static int
freed_by(const Pruning *pruning, BBItem item)
{
	return pruning->folded ? (int) sizeof(ItemPointerData) : bb_item_size(pruning->tree, item);
}

static TM_IndexDeleteOp
new_request(Pruning *pruning)
{
	return (TM_IndexDeleteOp){.irel = pruning->tree->rel,
							  .iblknum = pruning->block,
							  .deltids = pruning->ids,
							  .status = pruning->statuses};
}

static TM_IndexStatus *
add_candidate(const Pruning *pruning, TM_IndexDeleteOp *request, int index)
{
	int id = request->ndeltids++;

	request->deltids[id] = (TM_IndexDelete){bb_tid(&pruning->items[index].tid), (int16) id};
	request->status[id] = (TM_IndexStatus){.idxoffnum = index + 1};
	return &request->status[id];
}

/* Asks the table which of the candidates are dead to everyone, and takes those from the list. */
static void
drop_confirmed(Pruning *pruning, TM_IndexDeleteOp *request)
{
	TransactionId horizon = table_index_delete_tuples(pruning->heap, request);
	int kept = 0;

	if (TransactionIdFollows(horizon, pruning->horizon))
		pruning->horizon = horizon;
	for (int i = 0; i < request->ndeltids; i++)
	{
		const TM_IndexStatus *status = &request->status[request->deltids[i].id];
		BBItem *item = &pruning->items[status->idxoffnum - 1];

		if (status->knowndeletable)
		{
			pruning->freed += freed_by(pruning, *item);
			item->record = NULL;
		}
	}
	for (int i = 0; i < pruning->count; i++)
	{
		if (pruning->items[i].record != NULL)
			pruning->items[kept++] = pruning->items[i];
	}
	pruning->count = kept;
}

static BlockNumber
heap_block(BBItem item)
{
	return (BlockNumber) (bb_tid_number(&item.tid) >> 16);
}

static int
compare_blocks(const void *a, const void *b)
{
	BlockNumber left = *(const BlockNumber *) a;
	BlockNumber right = *(const BlockNumber *) b;

	return (left > right) - (left < right);
}

/*
 * A mark is no proof, since it may have come from a former primary that knew nothing of the
 * snapshots here.  Returns the first marked item that is really dead, or -1.
 */
static int
find_dead_item(const Pruning *pruning)
{
	SnapshotData needed = {0};

	InitNonVacuumableSnapshot(needed, GlobalVisTestFor(pruning->heap));
	for (int i = 0; i < pruning->count; i++)
	{
		ItemPointerData tid = bb_tid(&pruning->items[i].tid);

		if ((bb_flags(&pruning->items[i].tid) & BB_ITEM_DEAD) &&
			!table_index_fetch_tuple_check(pruning->heap, &tid, &needed, NULL))
			return i;
	}
	return -1;
}

/* The items that scans have marked, and any others in heap pages that those make us visit. */
static void
drop_marked(Pruning *pruning, BBItem arriving)
{
	TM_IndexDeleteOp request = new_request(pruning);
	BlockNumber blocks[BB_MAX_LEAF_ITEMS + 1];
	int nblocks = 0;
	int dead = find_dead_item(pruning);

	/* The table expects at least one candidate to be dead, and tests the others itself. */
	if (dead < 0)
		return;
	for (int i = dead; i < pruning->count; i++)
	{
		if (bb_flags(&pruning->items[i].tid) & BB_ITEM_DEAD)
			blocks[nblocks++] = heap_block(pruning->items[i]);
	}
	blocks[nblocks++] = heap_block(arriving);
	qsort(blocks, nblocks, sizeof(BlockNumber), compare_blocks);

	for (int i = 0; i < pruning->count; i++)
	{
		BlockNumber block = heap_block(pruning->items[i]);

		if (bsearch(&block, blocks, nblocks, sizeof(BlockNumber), compare_blocks) != NULL)
			add_candidate(pruning, &request, i)->knowndeletable = i == dead;
	}
	drop_confirmed(pruning, &request);
}

/*
 * Updates that keep the key leave old versions behind as duplicates.  The table gives up at the
 * first promising page that has nothing dead, so it matters which end of a run is suspected.
 */
static void
drop_old_versions(Pruning *pruning, BBItem arriving, bool suspect_low_tids)
{
	const BBTree *tree = pruning->tree;
	TM_IndexDeleteOp request = new_request(pruning);
	bool equals_previous = false;

	request.bottomup = true;
	request.bottomupfreespace = Max(WANTED_FREE_SPACE, bb_item_size(tree, arriving));
	for (int i = 0; i < pruning->count; i++)
	{
		TM_IndexStatus *status = add_candidate(pruning, &request, i);
		bool equals_next =
			i + 1 < pruning->count &&
			bb_equal_columns(tree, pruning->items[i], pruning->items[i + 1]) == tree->nkeys;

		status->promising = suspect_low_tids ? equals_next : equals_previous;
		status->freespace = (int16) freed_by(pruning, pruning->items[i]);
		equals_previous = equals_next;
	}
	if (request.ndeltids > 0)
		drop_confirmed(pruning, &request);
}

/* Generic WAL cancels no standby query.  This record of GiST's does that, and touches no page. */
static void
log_conflict(const Pruning *pruning)
{
	FullTransactionId next;
	uint32 age;

	if (!TransactionIdIsNormal(pruning->horizon) || !XLogStandbyInfoActive() ||
		!RelationNeedsWAL(pruning->tree->rel))
		return;
	next = ReadNextFullTransactionId();
	age = XidFromFullTransactionId(next) - pruning->horizon;
	compat_log_snapshot_conflict(pruning->tree->rel, pruning->heap, pruning->block,
								 FullTransactionIdFromU64(U64FromFullTransactionId(next) - age));
}

static bool
has_marks(const BBTree *tree, const char *leaf)
{
	bool as_they_lie = bb_leaf_has_words(tree, leaf); /* which saves sorting the tail */
	BBRows rows;

	if (as_they_lie)
		rows.count = bb_leaf_count(tree, leaf);
	else
		bb_leaf_rows(tree, leaf, NULL, NULL, &rows);
	for (int i = 0; i < rows.count; i++)
	{
		if (bb_flags(as_they_lie ? (const void *) bb_packed_record(tree, leaf, i)
								 : bb_row_tid(tree, leaf, &rows, i)) &
			BB_ITEM_DEAD)
			return true;
	}
	return false;
}

void
bb_prune_leaf(BBTree *tree, Relation heap, const BBKey *key, BBItem item, bool key_unchanged)
{
	Buffer buffer = bb_descend(tree, key, false, 0, BUFFER_LOCK_EXCLUSIVE, NULL);
	const char *leaf = BufferGetPage(buffer);
	Pruning *pruning;

	if (bb_leaf_has_room(tree, leaf, item) || !(key_unchanged || has_marks(tree, leaf)))
	{
		UnlockReleaseBuffer(buffer);
		return;
	}

	pruning = palloc0(sizeof(Pruning));
	pruning->tree = tree;
	pruning->heap = heap;
	pruning->block = BufferGetBlockNumber(buffer);
	pruning->folded = bb_leaf_is_folded(leaf);
	pruning->count = bb_leaf_items(tree, leaf, pruning->items);
	check_tids(pruning, leaf);
	drop_marked(pruning, item);
	if (key_unchanged && pruning->freed < WANTED_FREE_SPACE)
		drop_old_versions(pruning, item, true);
	if (key_unchanged && pruning->freed < WANTED_FREE_SPACE)
		drop_old_versions(pruning, item, false);

	if (pruning->freed > 0)
	{
		log_conflict(pruning);
		bb_leaf_rewrite(tree, buffer, pruning->items, pruning->count);
	}
	UnlockReleaseBuffer(buffer);
	pfree(pruning);
}

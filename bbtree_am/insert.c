/*
 * insert.c
 *	  Inserting an item: its record goes to the leaf's tail, its fingerprint to the current filter.
 */
#include "postgres.h"

#include "nodes/execnodes.h"
#include "storage/predicate.h"

#include "bbtree_am/routines.h"
#include "bbtree_am/write.h"

/* If pruning frees less than this, it would soon be due again, and the leaf is split instead. */
#define WORTHWHILE_FREE_SPACE (BLCKSZ / 64)

typedef enum Outcome
{
	INSERTED,
	LEAF_FULL,
	FILTER_FULL,
	SUMMARY_ABOVE
} Outcome;

typedef struct Insertion
{
	BBItem item;
	BBKey key;
	bool has_fingerprint;
	uint32 fingerprint;
} Insertion;

/* Leaf and filter change in one record, under both locks, so that neither is seen without the
 * other. */
static Outcome
append(BBTree *tree, const Insertion *insertion, const BBPath *path)
{
	const char *parent = BufferGetPage(path->parent);
	const BBEntry *entry = bb_inner_entry(tree, parent, path->entry);
	const uint32 *free_fingerprint = bb_entry_current(entry) + entry->ncurrent;
	bool adds_fingerprint =
		entry->sealed_size > 0 && insertion->has_fingerprint &&
		(entry->ncurrent == 0 || free_fingerprint[-1] != insertion->fingerprint);
	BBPatch patches[2];

	if (bb_opaque(parent)->flags & BB_PAGE_SUMMARIZED)
		return SUMMARY_ABOVE;
	if (!bb_leaf_has_room(tree, BufferGetPage(path->child), insertion->item))
		return LEAF_FULL;
	if (adds_fingerprint && bb_inner_room(parent, path->entry, entry) < (int) sizeof(uint32))
		return FILTER_FULL;

	/* The hash function that made the filter is gone, and resealing will drop the filter. */
	if (entry->sealed_size > 0 && tree->hasher.method == KEY_HASH_NONE)
		return FILTER_FULL;

	CheckForSerializableConflictIn(tree->rel, NULL, BufferGetBlockNumber(path->child));
	if (adds_fingerprint)
	{
		uint16 ncurrent = entry->ncurrent + 1;

		bb_patch_begin(&patches[0], path->parent);
		bb_patch_add(&patches[0], (int) ((const char *) &entry->ncurrent - parent), &ncurrent,
					 sizeof(ncurrent));
		bb_patch_add(&patches[0], (int) ((const char *) free_fingerprint - parent),
					 &insertion->fingerprint, sizeof(uint32));
	}
	bb_patch_begin(&patches[adds_fingerprint], path->child);
	bb_leaf_append(tree, &patches[adds_fingerprint], insertion->item, &insertion->key);
	bb_commit(tree->rel, patches, adds_fingerprint + 1);
	return INSERTED;
}

static BBTree *
tree_for_statement(Relation index, IndexInfo *info)
{
	if (info->ii_AmCache == NULL)
	{
		MemoryContext caller = MemoryContextSwitchTo(info->ii_Context);

		info->ii_AmCache = bb_open(index);
		MemoryContextSwitchTo(caller);
	}

	/* A caller may close and reopen the index between rows. */
	((BBTree *) info->ii_AmCache)->rel = index;
	return info->ii_AmCache;
}

bool
bb_insert(Relation index, Datum *values, bool *isnull, ItemPointer tid, Relation heap,
		  IndexUniqueCheck check_unique, bool key_unchanged, IndexInfo *info)
{
	BBTree *tree = tree_for_statement(index, info);
	BBRecordSpace space;
	Insertion insertion;
	const BBKey *key = &insertion.key;
	bool pruned = false;

	insertion.item = bb_form_item(tree, values, isnull, tid, &space);
	bb_key_from_item(tree, &insertion.key, insertion.item);
	insertion.has_fingerprint = bb_key_fingerprint(tree, key, &insertion.fingerprint);

	for (;;)
	{
		BBPath path;
		Outcome outcome;

		bb_lock_path_to_insert(tree, key, &path);
		outcome = append(tree, &insertion, &path);
		bb_release_path(&path);

		switch (outcome)
		{
			case INSERTED:
				return false;
			case SUMMARY_ABOVE:
				bb_unsummarize(tree, key, 1);
				break;
			case FILTER_FULL:
				bb_reseal(tree, key, true);
				break;
			case LEAF_FULL:
				if (!pruned)
					bb_prune_leaf(tree, heap, key, insertion.item, key_unchanged);
				pruned = true;
				bb_split_leaf(tree, key, insertion.item, WORTHWHILE_FREE_SPACE);
				break;
		}
	}
}

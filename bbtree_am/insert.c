/*
 * insert.c
 *	  Inserting an item: its record goes to the leaf's tail, its fingerprint to the current filter.
 */
#include "postgres.h"

#include "nodes/execnodes.h"
#include "storage/predicate.h"

#include "bbtree_am/routines.h"
#include "bbtree_am/write.h"

typedef enum Outcome
{
	INSERTED,
	LEAF_FULL,
	LEAF_MUST_SPLIT,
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

/* Searching the filter would slow most inserts, so it is done where the key is likely to be there.
 */
static bool
needs_fingerprint(const BBTree *tree, const Insertion *insertion, const BBPath *path,
				  const BBEntry *entry, bool has_room)
{
	if (entry->sealed_size == 0 || !insertion->has_fingerprint ||
		(entry->ncurrent > 0 &&
		 bb_entry_current(entry)[entry->ncurrent - 1] == insertion->fingerprint))
		return false;
	if (has_room && !bb_leaf_is_folded(BufferGetPage(path->child)))
		return true;
	return !bb_entry_may_hold(tree, BufferGetPage(path->parent), entry, insertion->fingerprint);
}

/* Leaf and filter change in one record, so that neither is seen without the other. */
static Outcome
append(BBTree *tree, const Insertion *insertion, const BBPath *path)
{
	const char *parent = BufferGetPage(path->parent);
	const BBEntry *entry = bb_inner_entry(tree, parent, path->entry);
	bool has_room = bb_inner_room(parent, path->entry, entry) >= (int) sizeof(uint32);
	bool adds_fingerprint = needs_fingerprint(tree, insertion, path, entry, has_room);
	BBPatch patches[2];
	BBAppendResult result;

	if (bb_opaque(parent)->flags & BB_PAGE_SUMMARIZED)
		return SUMMARY_ABOVE;
	bb_patch_begin(&patches[adds_fingerprint], path->child);
	result = bb_leaf_append(tree, &patches[adds_fingerprint], insertion->item, &insertion->key);
	if (result != BB_APPENDED)
		return result == BB_NO_ROOM ? LEAF_FULL : LEAF_MUST_SPLIT;
	if (adds_fingerprint && !has_room)
		return FILTER_FULL;

	/* The hash function that made the filter is gone, and resealing will drop the filter. */
	if (entry->sealed_size > 0 && tree->hasher.method == KEY_HASH_NONE)
		return FILTER_FULL;

	CheckForSerializableConflictIn(tree->rel, NULL, BufferGetBlockNumber(path->child));
	if (adds_fingerprint)
	{
		const uint32 *place = bb_entry_current(entry) + entry->ncurrent;
		uint16 ncurrent = entry->ncurrent + 1;

		bb_patch_begin(&patches[0], path->parent);
		bb_patch_add(&patches[0], (int) ((const char *) &entry->ncurrent - parent), &ncurrent,
					 sizeof(ncurrent));
		bb_patch_add(&patches[0], (int) ((const char *) place - parent), &insertion->fingerprint,
					 sizeof(uint32));
	}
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
				bb_make_room(tree, key, insertion.item, false);
				break;
			case LEAF_MUST_SPLIT:
				bb_make_room(tree, key, insertion.item, true);
				break;
		}
	}
}

/*
 * hash_check.c
 *	  Whether a type's own hash function is still the one that made an index's filters.
 *
 * An index has no dependency on that function, which belongs to a hash operator family. So its
 * definition is compared with the one at the build, which shows even a change for a few keys. Then
 * it is tried on some keys, which shows a change in what it calls, such as a collation library.
 */
#include "postgres.h"

#include "catalog/pg_proc.h"
#include "utils/memutils.h"
#include "utils/syscache.h"

#include "bbtree_am/hash_check.h"
#include "bbtree_am/options.h"
#include "bbtree_am/write.h"

/* Whole leaves are tried, until they have had so many keys. */
#define SAMPLE_KEYS 64

typedef struct Sample
{
	BBPosition position; /* where the next leaf starts */
	BBRange range;
	PGAlignedBlock parent;
	PGAlignedBlock leaf;
	BBItem items[BB_MAX_LEAF_ITEMS];
	int found; /* keys that their filters hold */
	bool met_summary;
} Sample;

/* The function's OID and name are left out, since pg_upgrade and renaming change no hash. */
uint64
bb_hash_identity(const KeyHasher *hasher)
{
	static const AttrNumber parts[] = {Anum_pg_proc_prosrc, Anum_pg_proc_probin,
									   Anum_pg_proc_prosqlbody};
	Oid function = hasher->server_function.fn_oid;
	HeapTuple tuple = SearchSysCache1(PROCOID, ObjectIdGetDatum(function));
	KeyHasher text_hasher = {.method = KEY_HASH_VARLENA};
	uint64 identity = 0;

	if (!HeapTupleIsValid(tuple))
		elog(ERROR, "cache lookup failed for function %u", function);
	for (size_t i = 0; i < lengthof(parts); i++)
	{
		bool isnull;
		Datum part = SysCacheGetAttr(PROCOID, tuple, parts[i], &isnull);

		identity = key_hash_combine(identity, isnull ? 0 : key_hash(&text_hasher, part));
	}
	ReleaseSysCache(tuple);
	return identity | 1;
}

/*
 * Copies the next leaf that has a filter and its parent, as they are at one instant, and returns
 * its entry.  Returns NULL, having moved on all the same, if that parent has no more filters.
 */
static const BBEntry *
copy_next_leaf(BBTree *tree, Sample *sample)
{
	const BBKey *key = &sample->position.key;
	Buffer buffer = bb_descend(tree, key, false, 1, BUFFER_LOCK_SHARE, &sample->range);
	const char *parent = bb_image_of(buffer, &sample->parent);
	const BBEntry *entry = NULL;
	int next = bb_inner_search(tree, parent, key, false);

	for (; entry == NULL && next < bb_inner_count(parent); next++)
	{
		if (bb_inner_entry(tree, parent, next)->sealed_size > 0)
			entry = bb_inner_entry(tree, parent, next);
	}
	if (entry != NULL)
	{
		Buffer leaf;

		if (entry->child.block == BufferGetBlockNumber(buffer))
			bb_damaged(tree, parent, "a page is its own child");
		leaf = bb_follow(tree, entry->child, 0, BUFFER_LOCK_SHARE);
		if (!BufferIsValid(leaf))
			bb_damaged(tree, parent, "a page's stamp differs from that in its parent");
		bb_image_of(leaf, &sample->leaf);
		UnlockReleaseBuffer(leaf);
	}
	UnlockReleaseBuffer(buffer);

	sample->met_summary |= (bb_opaque(parent)->flags & BB_PAGE_SUMMARIZED) != 0;
	bb_position_set(tree, &sample->position, bb_inner_fence(tree, parent, &sample->range, next));
	return entry;
}

static bool
sample_is_in_filters(BBTree *tree, Sample *sample)
{
	bb_key_infinite(&sample->position.key, BB_TID_BEFORE);
	do
	{
		const BBEntry *entry = copy_next_leaf(tree, sample);
		int count = entry != NULL ? bb_leaf_items(tree, sample->leaf.data, sample->items) : 0;

		for (int i = 0; i < count; i++)
		{
			uint32 fingerprint;

			if ((i > 0 && bb_repeats(tree, sample->items[i - 1], sample->items[i])) ||
				!bb_item_fingerprint(tree, sample->items[i], &fingerprint))
				continue;
			if (!bb_entry_may_hold(tree, sample->parent.data, entry, fingerprint))
				return false;
			sample->found++;
		}
	} while (sample->found < SAMPLE_KEYS && sample->position.key.natts > 0);

	/* Where no filter has a key, any function will do, but a summary can outlast those below it. */
	return sample->found > 0 || !sample->met_summary;
}

bool
bb_hash_fits_filters(BBTree *tree, uint64 identity)
{
	MemoryContext context;
	MemoryContext caller;
	bool fits;

	if (identity != 0 && identity != bb_hash_identity(&tree->hasher))
		return false;

	/* The search for a filter would read every parent of a leaf. */
	if (bb_options(tree->rel).filter_levels == 0)
		return false;

	context = AllocSetContextCreate(tree->context, "bbtree hash check", ALLOCSET_DEFAULT_SIZES);
	caller = MemoryContextSwitchTo(context);
	fits = sample_is_in_filters(tree, palloc0(sizeof(Sample)));
	MemoryContextSwitchTo(caller);
	MemoryContextDelete(context);
	return fits;
}

/*
 * series.c
 *	  The life of filters: sealing a leaf's keys, retiring old filters, and the summaries above.
 */
#include "postgres.h"

#include "commands/vacuum.h"
#include "utils/uuid.h"

#include "bbtree_am/options.h"
#include "bbtree_am/write.h"
#include "support/sealed_filter.h"
#include "support/normalized_keys.h"

/* Inserts that a current filter takes at the least, so that resealing stays rare. */
#define MIN_CURRENT_FINGERPRINTS 32

static inline uint32
fingerprint_of_words(BBTree *tree, uint64 word, uint64 low_word)
{
	pg_uuid_t space;

	if (key_hash_is_integer(tree->hasher.method))
		return key_fingerprint_integer(key_to_int64(word));
	return key_fingerprint(&tree->hasher, bb_unpack(tree->packing, word, low_word, &space));
}

bool
bb_item_fingerprint(BBTree *tree, BBItem item, uint32 *fingerprint)
{
	Datum value;
	bool isnull;

	if (bb_is_packed(tree))
	{
		*fingerprint = fingerprint_of_words(tree, item.word, bb_packed_low_word(tree, item.record));
		return (bb_flags(item.record) & BB_ITEM_NULL) == 0;
	}
	value = bb_tuple_first(tree, (IndexTuple) item.record, &isnull);
	if (!isnull)
		*fingerprint = key_fingerprint(&tree->hasher, value);
	return !isnull;
}

/* Also false if the key's fingerprint cannot be told. */
bool
bb_key_fingerprint(BBTree *tree, const BBKey *key, uint32 *fingerprint)
{
	if (tree->hasher.method == KEY_HASH_NONE || key->natts == 0 || key->columns[0].isnull)
		return false;
	if (key->has_words)
		*fingerprint = fingerprint_of_words(tree, key->word, key->low_word);
	else if (key->columns[0].compare == NULL)
		*fingerprint = key_fingerprint(&tree->hasher, key->columns[0].value);
	else
		return false;
	return true;
}

bool
bb_entry_may_hold(const BBTree *tree, const char *page, const BBEntry *entry, uint32 fingerprint)
{
	const uint8 *sealed = (const uint8 *) bb_entry_sealed(entry);
	const uint32 *current = bb_entry_current(entry);

	if (entry->sealed_size == 0)
		return true;
	if (!filter_is_valid(sealed, entry->sealed_size))
		bb_damaged(tree, page, "a filter is malformed");
	if (filter_contains(sealed, fingerprint))
		return true;
	for (int i = 0; i < entry->ncurrent; i++)
	{
		if (current[i] == fingerprint)
			return true;
	}
	return false;
}

bool
bb_wants_filters(const BBTree *tree, int level)
{
	return tree->hasher.method != KEY_HASH_NONE && level <= bb_options(tree->rel).filter_levels;
}

static int
position_bits(const BBTree *tree)
{
	return filter_bits_for_fpp(bb_options(tree->rel).fpp);
}

/* Enough for the leaf to fill up, and a little more, so that its successor fits the same space. */
static int
room_for_inserts(const char *leaf, int nkeys)
{
	int free_space = bb_page_free_space(leaf);
	int expected = nkeys == 0 ? BB_MAX_LEAF_RECORDS : nkeys * free_space / bb_leaf_used_space(leaf);

	return Max(expected + 1, MIN_CURRENT_FINGERPRINTS) * (int) sizeof(uint32);
}

BBDraft
bb_seal(BBTree *tree, const char *leaf, const BBItem *items, int count, bool expect_inserts,
		BBFilterSpace *space)
{
	BBDraft draft = {.child = bb_link_to(leaf), .nsealed = count};
	uint32 fingerprints[BB_MAX_LEAF_ITEMS];
	int nfingerprints = 0;
	int nkeys = 0;

	if (!bb_wants_filters(tree, 1))
		return draft;
	for (int i = 0; i < count; i++)
	{
		if (i > 0 && bb_repeats(tree, items[i - 1], items[i]))
			continue;
		nkeys++;
		nfingerprints += bb_item_fingerprint(tree, items[i], &fingerprints[nfingerprints]);
	}

	Assert(filter_max_size(nfingerprints, position_bits(tree)) <= sizeof(space->bytes));
	draft.sealed = (const char *) space->bytes;
	draft.sealed_size =
		(int) filter_build(fingerprints, nfingerprints, position_bits(tree), space->bytes);
	draft.room = expect_inserts ? room_for_inserts(leaf, nkeys) : bb_least_room(draft.sealed_size);
	return draft;
}

/* Replaces the path's entry, or else splits the parent.  Either way the path is let go. */
static bool
replace_entry(BBTree *tree, const BBKey *key, BBPath *path, BBDraft *draft, bool needs_room)
{
	PGAlignedBlock space;
	char *image = bb_image_of(path->parent, &space);
	const char *parent = BufferGetPage(path->parent);

	if (!bb_inner_replace(tree, image, parent, path->entry, 1, draft, 1))
	{
		bb_split_parent(tree, key, path);
		return false;
	}

	/* A filter that can take no insert would be resealed for ever. */
	if (needs_room && bb_inner_room(image, path->entry, bb_inner_entry(tree, image, path->entry)) <
						  (int) sizeof(uint32))
		bb_inner_entry(tree, image, path->entry)->sealed_size = 0;

	bb_commit_image(tree->rel, path->parent, image);
	bb_release_path(path);
	return true;
}

void
bb_reseal(BBTree *tree, const BBKey *key, bool expect_inserts)
{
	BBItem items[BB_MAX_LEAF_ITEMS];
	BBFilterSpace space;
	BBDraft draft;
	BBPath path;

	do
	{
		const char *leaf;

		bb_lock_path(tree, key, 0, &path);
		leaf = BufferGetPage(path.child);
		draft =
			bb_seal(tree, leaf, items, bb_leaf_items(tree, leaf, items), expect_inserts, &space);
	} while (!replace_entry(tree, key, &path, &draft, expect_inserts));
}

static bool
is_summarized(Buffer buffer)
{
	return (bb_opaque(BufferGetPage(buffer))->flags & BB_PAGE_SUMMARIZED) != 0;
}

void
bb_unsummarize(BBTree *tree, const BBKey *key, int level)
{
	PGAlignedBlock spaces[2];
	BBPatch patches[2];
	BBPath path;

	/* From the top down, so that no summary is left above a page that takes inserts. */
	for (int top = level; top >= level && bb_lock_path(tree, key, top, &path);)
	{
		if (is_summarized(path.parent))
			top++;
		else
		{
			char *parent = bb_image_of(path.parent, &spaces[0]);
			char *child = bb_image_of(path.child, &spaces[1]);

			bb_inner_entry(tree, parent, path.entry)->sealed_size = 0;
			bb_opaque(child)->flags &= ~BB_PAGE_SUMMARIZED;
			bb_patch_from_image(&patches[0], path.parent, parent);
			bb_patch_from_image(&patches[1], path.child, child);
			if (is_summarized(path.child))
				bb_commit(tree->rel, patches, 2);
			top--;
		}
		bb_release_path(&path);
	}
}

/* A summary is worth trying if every entry has a filter, and together they are small. */
static bool
can_be_summarized(const BBTree *tree, const char *page)
{
	int size = 0;

	for (int i = 0; i < bb_inner_count(page); i++)
	{
		const BBEntry *entry = bb_inner_entry(tree, page, i);

		if (entry->sealed_size == 0)
			return false;
		size += entry->sealed_size + entry->ncurrent * (int) sizeof(uint32);
	}
	return size <= 2 * BB_MAX_FILTERED_ENTRY_SIZE;
}

/* The fingerprints in the leaves of a range, less adjacent repeats; -1 if there are too many. */
static int
collect_fingerprints(BBTree *tree, const BBRange *range, uint32 *fingerprints)
{
	BBItem items[BB_MAX_LEAF_ITEMS];
	BBWalk *walk = bb_walk_begin(tree, 0, &range->low.bound);
	int nfingerprints = 0;

	while (nfingerprints >= 0 &&
		   bb_compare_bound(tree, &walk->position.key, &range->high.bound) < 0 &&
		   bb_walk_next(walk))
	{
		int count = bb_leaf_items(tree, walk->page, items);

		compat_vacuum_delay_point();
		for (int i = 0; i < count && nfingerprints >= 0; i++)
		{
			uint32 fingerprint;

			if (!bb_item_fingerprint(tree, items[i], &fingerprint) ||
				(nfingerprints > 0 && fingerprints[nfingerprints - 1] == fingerprint))
				continue;
			if (nfingerprints == FILTER_MAX_FINGERPRINTS)
				nfingerprints = -1;
			else
				fingerprints[nfingerprints++] = fingerprint;
		}
	}
	pfree(walk);
	return nfingerprints;
}

/* From here on, an insert below the page clears the flag first. */
static bool
flag_as_summarized(BBTree *tree, BBLink link, int level)
{
	Buffer buffer = bb_follow(tree, link, level, BUFFER_LOCK_EXCLUSIVE);
	PGAlignedBlock space;
	bool possible;

	if (!BufferIsValid(buffer))
		return false;
	possible = can_be_summarized(tree, BufferGetPage(buffer));
	if (possible && !is_summarized(buffer))
	{
		char *image = bb_image_of(buffer, &space);

		bb_opaque(image)->flags |= BB_PAGE_SUMMARIZED;
		bb_commit_image(tree->rel, buffer, image);
	}
	UnlockReleaseBuffer(buffer);
	return possible;
}

/* If the flag is still set at the end, no key has arrived since the leaves were read. */
static void
summarize_page(BBTree *tree, const BBWalk *walk, uint32 *fingerprints)
{
	BBDraft draft = {.child = bb_link_to(walk->page)};
	uint8 *filter;
	BBKey key;
	BBPath path;
	int nfingerprints;

	if (!flag_as_summarized(tree, draft.child, walk->level))
		return;
	nfingerprints = collect_fingerprints(tree, &walk->range, fingerprints);
	if (nfingerprints < 0)
		return;

	filter = palloc(filter_max_size(nfingerprints, position_bits(tree)));
	draft.sealed = (const char *) filter;
	draft.sealed_size =
		(int) filter_build(fingerprints, nfingerprints, position_bits(tree), filter);
	draft.nsealed = nfingerprints;

	bb_key_from_bound(tree, &key, &walk->range.low.bound);
	while (draft.sealed_size <= BB_MAX_FILTERED_ENTRY_SIZE &&
		   bb_lock_path(tree, &key, walk->level, &path))
	{
		if (!is_summarized(path.child))
		{
			bb_release_path(&path);
			break;
		}
		if (replace_entry(tree, &key, &path, &draft, false))
			break;
	}
	pfree(filter);
}

/* The caller's lock on the index keeps other callers out, so only this one sets flags. */
void
bb_summarize(BBTree *tree, bool renew)
{
	uint32 *fingerprints = palloc(FILTER_MAX_FINGERPRINTS * sizeof(uint32));

	for (int level = 1; level < bb_height(tree); level++)
	{
		BBWalk *walk = bb_walk_begin(tree, level, NULL);
		bool wanted = bb_wants_filters(tree, level + 1);

		while ((wanted || renew) && bb_walk_next(walk))
		{
			bool flagged = (bb_opaque(walk->page)->flags & BB_PAGE_SUMMARIZED) != 0;
			BBKey key;

			bb_key_from_bound(tree, &key, &walk->range.low.bound);
			if (wanted && (renew || !flagged) && can_be_summarized(tree, walk->page))
				summarize_page(tree, walk, fingerprints);
			else if (!wanted && flagged)
				bb_unsummarize(tree, &key, level);
		}
		pfree(walk);
	}
	pfree(fingerprints);
}

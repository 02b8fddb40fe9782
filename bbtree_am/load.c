/*
 * load.c
 *	  Making a tree from sorted items, from the leaves up.
 */
#include "postgres.h"

#include "access/xloginsert.h"
#include "commands/progress.h"
#include "miscadmin.h"
#include "pgstat.h"

#include "bbtree_am/build.h"
#include "bbtree_am/hash_check.h"
#include "bbtree_am/options.h"

/* The entries of the inner page that a level is filling. */
typedef struct Level
{
	struct Level *above;
	int number;
	BBDraft drafts[BB_MAX_ENTRIES];
	int count;
	int size;

	/* What the drafts point to: a page's worth, and the first one's bound. */
	uint64 pieces[(size_t) 2 * BLCKSZ / sizeof(uint64)];
	int pieces_used;
} Level;

typedef struct Loader
{
	BBTree *tree;
	ForkNumber fork;
	int leaf_limit;
	Level parents;
	int64 loaded;

	/* The leaf that is being filled. */
	BBBoundCopy low;
	BBItem items[BB_MAX_LEAF_ITEMS];
	int count;
	BBLeafSize size;
	PGAlignedBlock records;
	int records_used;
} Loader;

/* Nobody else can see the index yet.  It is logged as a whole at the end. */
static Buffer
begin_page(const Loader *loader, BlockNumber block, int level, int flags)
{
	Buffer buffer =
		ReadBufferExtended(loader->tree->rel, loader->fork, block, RBM_ZERO_AND_LOCK, NULL);

	bb_page_init(BufferGetPage(buffer), BufferGetBlockNumber(buffer), level);
	bb_opaque(BufferGetPage(buffer))->flags = flags;
	return buffer;
}

static void
end_page(Buffer buffer)
{
	MarkBufferDirty(buffer);
	UnlockReleaseBuffer(buffer);
}

static void
write_metapage(const Loader *loader)
{
	const KeyHasher *hasher = &loader->tree->hasher;
	uint64 identity = hasher->method == KEY_HASH_SERVER ? bb_hash_identity(hasher) : 0;
	Buffer buffer = begin_page(loader, P_NEW, 0, BB_PAGE_META);
	Page page = BufferGetPage(buffer);

	*(BBMeta *) (page + BB_PAGE_START) =
		(BBMeta){BB_MAGIC, BB_FORMAT_VERSION, loader->tree->packing, hasher->method, identity};
	((PageHeader) page)->pd_lower = BB_PAGE_START + sizeof(BBMeta);
	end_page(buffer);
}

static const void *
keep_piece(Level *level, const void *piece, int size)
{
	void *copy = level->pieces + level->pieces_used;

	level->pieces_used += (int) (TYPEALIGN(8, size) / sizeof(uint64));
	Assert(level->pieces_used <= (int) lengthof(level->pieces));
	return size > 0 ? memcpy(copy, piece, size) : NULL;
}

static void add_entry(const Loader *loader, Level *level, BBDraft draft);

/* Space that is too little for another entry goes to the current filters, as far as they need it.
 */
static void
share_spare_room(Level *level)
{
	int share = (int) TYPEALIGN_DOWN(8, (BB_PAGE_SPACE - level->size) / level->count);

	for (int i = 0; i < level->count; i++)
		level->drafts[i].room += Min(share, 2 * bb_least_room(level->drafts[i].sealed_size));
}

static void
write_inner(const Loader *loader, Level *level, bool last)
{
	bool is_root = last && level->above == NULL;
	Buffer buffer = begin_page(loader, is_root ? BB_ROOT_BLOCK : P_NEW, level->number,
							   last ? BB_PAGE_RIGHTMOST : 0);
	BBDraft draft = {.child = bb_link_to(BufferGetPage(buffer)), .bound = level->drafts[0].bound};

	share_spare_room(level);
	bb_inner_fill(loader->tree, BufferGetPage(buffer), level->drafts, level->count);
	end_page(buffer);
	if (is_root)
		return;

	if (level->above == NULL)
	{
		level->above = palloc0(sizeof(Level));
		level->above->number = level->number + 1;
	}
	add_entry(loader, level->above, draft);
	level->count = level->size = level->pieces_used = 0;
}

/* Pages of filters are packed full, since a join reads every one of them. */
static void
add_entry(const Loader *loader, Level *level, BBDraft draft)
{
	const BBTree *tree = loader->tree;
	int limit = draft.sealed_size > 0 || level->count < BB_MIN_FANOUT ? BB_PAGE_SPACE
																	  : BB_PAGE_SPACE * 9 / 10;

	if (level->count > 0 && level->size + bb_draft_size(tree, &draft, false) > limit)
		write_inner(loader, level, false);

	if (bb_entry_size(bb_bound_size(tree, draft.bound), draft.sealed_size, 0) >
		BB_MAX_FILTERED_ENTRY_SIZE)
		draft.sealed_size = 0;
	draft.bound = keep_piece(level, draft.bound, bb_bound_size(tree, draft.bound));
	draft.sealed = keep_piece(level, draft.sealed, draft.sealed_size);
	level->size += bb_draft_size(tree, &draft, level->count == 0);
	level->drafts[level->count++] = draft;
}

static void
write_leaf(Loader *loader, bool last)
{
	Buffer buffer = begin_page(loader, P_NEW, 0, last ? BB_PAGE_RIGHTMOST : 0);
	char *page = BufferGetPage(buffer);
	BBFilterSpace filter;
	BBDraft draft;

	bb_leaf_fill(loader->tree, page, loader->items, loader->count);
	draft = bb_seal(loader->tree, page, loader->items, loader->count, false, &filter);
	draft.bound = &loader->low.bound;
	end_page(buffer);
	add_entry(loader, &loader->parents, draft);

	loader->loaded += loader->count;
	if (loader->fork == MAIN_FORKNUM)
		pgstat_progress_update_param(PROGRESS_CREATEIDX_TUPLES_DONE, loader->loaded);
	CHECK_FOR_INTERRUPTS();
}

static void
add_item(Loader *loader, BBItem item)
{
	const BBTree *tree = loader->tree;
	bool repeats = loader->count > 0 && bb_repeats(tree, loader->items[loader->count - 1], item);

	bb_size_add(tree, &loader->size, item, repeats);
	if (loader->count > 0 && bb_least_size(loader->size) > loader->leaf_limit)
	{
		write_leaf(loader, false);
		bb_separate(tree, loader->items[loader->count - 1], item, &loader->low);
		loader->count = loader->records_used = 0;
		loader->size = bb_leaf_size(tree, &item, 1);
		repeats = false;
	}
	if (repeats)
		item.record = loader->items[loader->count - 1].record;
	else
	{
		int size = bb_record_size(tree, item.record);

		item.record = memcpy(loader->records.data + loader->records_used, item.record, size);
		loader->records_used += size;
	}
	loader->items[loader->count++] = item;
}

void
bb_load(BBTree *tree, ForkNumber fork, BBSpool *spool)
{
	Loader *loader = palloc0(sizeof(Loader));
	Relation index = tree->rel;
	BBItem item;

	loader->tree = tree;
	loader->fork = fork;
	loader->leaf_limit = BB_PAGE_SPACE * bb_options(index).fillfactor / 100;
	loader->parents.number = 1;

	write_metapage(loader);
	end_page(begin_page(loader, P_NEW, 1, 0)); /* the root's place */

	while (spool != NULL && bb_spool_next(spool, &item))
		add_item(loader, item);
	write_leaf(loader, true);
	for (Level *level = &loader->parents; level != NULL; level = level->above)
		write_inner(loader, level, true);

	if (fork == INIT_FORKNUM || RelationNeedsWAL(index))
		log_newpage_range(index, fork, 0, RelationGetNumberOfBlocksInFork(index, fork), true);
}

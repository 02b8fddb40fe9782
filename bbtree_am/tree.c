/*
 * tree.c
 *	  Opening a bbtree.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/nbtree.h"
#include "access/table.h"
#include "access/tableam.h"
#include "catalog/pg_am.h"
#include "catalog/pg_amop.h"
#include "catalog/pg_index.h"
#include "catalog/pg_type.h"
#include "utils/catcache.h"
#include "utils/fmgroids.h"
#include "utils/inval.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"
#include "utils/syscache.h"

#include "bbtree_am/hash_check.h"
#include "bbtree_am/page.h"

/* What the relation cache keeps.  It can vanish at any catalog access, so it is only copied. */
typedef struct BBCache
{
	BBMeta meta;
	BlockNumber nblocks;
	BlockNumber table_blocks;
	uint64 function_changes; /* as counted when the cache was filled */
	Oid checked_hash;		 /* the type's hash function, once the filters are checked against it */
	bool hash_fits;
	Oid sort_support[FLEXIBLE_ARRAY_MEMBER];
} BBCache;

/* The functions that an index borrows from other families can change with no word to its cache. */
static uint64 function_changes = 0;

static void
count_function_change(Datum arg, int cache, uint32 hash)
{
	function_changes++;
}

static void
watch_functions(void)
{
	if (function_changes > 0)
		return;
	CacheRegisterSyscacheCallback(PROCOID, count_function_change, 0);
	CacheRegisterSyscacheCallback(AMPROCNUM, count_function_change, 0);
	function_changes = 1;
}

void
bb_damaged(const BBTree *tree, const char *page, const char *what)
{
	ereport(ERROR, errcode(ERRCODE_INDEX_CORRUPTED),
			errmsg("index \"%s\" is damaged: %s", RelationGetRelationName(tree->rel), what),
			page ? errdetail("The fault is in block %u.", bb_opaque(page)->block) : 0,
			errhint("Please REINDEX it."));
	pg_unreachable();
}

static BBPacking
choose_packing(Relation index)
{
	if (IndexRelationGetNumberOfAttributes(index) != 1 || index->rd_indoption[0] != 0)
		return BB_SLOTTED;

	switch (index_getprocid(index, 1, BB_ORDER_PROC))
	{
		case F_BTINT2CMP:
			return BB_PACKED_INT16;
		case F_BTINT4CMP:
		case F_DATE_CMP:
			return BB_PACKED_INT32;
		case F_BTINT8CMP:
		case F_TIME_CMP:
		case F_TIMESTAMP_CMP:
		case F_TIMESTAMPTZ_CMP:
			return FLOAT8PASSBYVAL ? BB_PACKED_INT64 : BB_SLOTTED;
		case F_BTOIDCMP:
			return BB_PACKED_OID;
		case F_BTBOOLCMP:
			return BB_PACKED_BOOL;
		case F_UUID_CMP:
			return BB_PACKED_UUID;
		default:
			return BB_SLOTTED;
	}
}

static Oid
equality_operator(Relation index, int column)
{
	Oid type = index->rd_opcintype[column];

	return get_opfamily_member(index->rd_opfamily[column], type, type, BTEqualStrategyNumber);
}

static void
find_hasher(Relation index, KeyHasher *hasher)
{
	Oid equality = equality_operator(index, 0);

	hasher->method = KEY_HASH_NONE;
	if (OidIsValid(equality))
		key_hashers_for_operator(equality, index->rd_indcollation[0], hasher, NULL);
}

Oid
bb_btree_family(Relation index, int column)
{
	Oid type = index->rd_opcintype[column];
	Oid less = get_opfamily_member(index->rd_opfamily[column], type, type, BTLessStrategyNumber);
	CatCList *uses = SearchSysCacheList1(AMOPOPID, ObjectIdGetDatum(less));
	Oid family = InvalidOid;

	for (int i = 0; i < uses->n_members && !OidIsValid(family); i++)
	{
		Form_pg_amop use = (Form_pg_amop) GETSTRUCT(&uses->members[i]->tuple);

		if (use->amopmethod == BTREE_AM_OID && use->amopstrategy == BTLessStrategyNumber)
			family = use->amopfamily;
	}
	ReleaseSysCacheList(uses);
	return family;
}

/* Borrowed rather than mirrored, so that no operator class of ours names one across upgrades. */
static Oid
find_sort_support(Relation index, int column)
{
	Oid type = index->rd_opcintype[column];

	return get_opfamily_proc(bb_btree_family(index, column), type, type, BTSORTSUPPORT_PROC);
}

static void
describe_columns(BBTree *tree, Relation index, BBPacking packing, uint32 version)
{
	TupleDesc descriptor = RelationGetDescr(index);

	memset(tree, 0, sizeof(*tree));
	tree->rel = index;
	tree->context = CurrentMemoryContext;
	tree->packing = packing;
	tree->record_size = sizeof(ItemPointerData) + (packing == BB_PACKED_UUID ? sizeof(uint64) : 0);
	tree->nkeys = IndexRelationGetNumberOfKeyAttributes(index);
	tree->natts = descriptor->natts;
	tree->may_mark_gone = version >= 2;

	/* Rows of one key seldom agree in the columns that it includes. */
	tree->may_fold = version >= 2 && tree->natts == tree->nkeys;
	tree->tuple_alignment = 4;
	for (int i = 0; i < tree->natts; i++)
	{
		Form_pg_attribute attribute = TupleDescAttr(descriptor, i);

		tree->columns[i].length = attribute->attlen;
		tree->columns[i].by_value = attribute->attbyval;
		tree->columns[i].alignment = att_align_nominal(1, attribute->attalign);
		tree->tuple_alignment = Max(tree->tuple_alignment, tree->columns[i].alignment);
	}
}

static void
prepare_order(BBTree *tree, const Oid *sort_support)
{
	Relation index = tree->rel;

	/* Sort support allocates what it likes, and an exclusion constraint scans once for each row. */
	MemoryContext context =
		AllocSetContextCreate(tree->context, "bbtree comparators", ALLOCSET_DEFAULT_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(context);

	tree->order = palloc0(tree->nkeys * sizeof(SortSupportData));
	for (int i = 0; i < tree->nkeys; i++)
	{
		SortSupport order = &tree->order[i];

		order->ssup_cxt = context;
		order->ssup_collation = index->rd_indcollation[i];
		order->ssup_reverse = (index->rd_indoption[i] & INDOPTION_DESC) != 0;
		order->ssup_nulls_first = (index->rd_indoption[i] & INDOPTION_NULLS_FIRST) != 0;
		if (OidIsValid(sort_support[i]))
			OidFunctionCall1(sort_support[i], PointerGetDatum(order));
		if (order->comparator == NULL)
			PrepareSortSupportComparisonShim(
				index_getprocinfo(index, (AttrNumber) (i + 1), BB_ORDER_PROC)->fn_oid, order);
	}
	MemoryContextSwitchTo(caller);
}

/* Opens an index that has no metapage yet. */
void
bb_describe(BBTree *tree, Relation index)
{
	Oid sort_support[INDEX_MAX_KEYS] = {0};

	describe_columns(tree, index, choose_packing(index), BB_FORMAT_VERSION);
	find_hasher(index, &tree->hasher);
	if (bb_is_packed(tree))
		return;
	for (int i = 0; i < tree->nkeys; i++)
		sort_support[i] = find_sort_support(index, i);
	prepare_order(tree, sort_support);
}

static BBMeta
read_metapage(Relation index, BlockNumber nblocks)
{
	const BBTree unopened = {.rel = index};
	Buffer buffer;
	BBMeta meta;

	if (nblocks <= BB_ROOT_BLOCK)
		bb_damaged(&unopened, NULL, "it has no root");

	buffer = ReadBuffer(index, BB_META_BLOCK);
	LockBuffer(buffer, BUFFER_LOCK_SHARE);
	memcpy(&meta, BufferGetPage(buffer) + BB_PAGE_START, sizeof(meta));
	UnlockReleaseBuffer(buffer);

	if (meta.magic != BB_MAGIC)
		bb_damaged(&unopened, NULL, "its first page is not a bbtree metapage");
	if (meta.version < BB_OLDEST_FORMAT_VERSION || meta.version > BB_FORMAT_VERSION)
		ereport(
			ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
			errmsg("index \"%s\" has format version %u, but this joinery reads versions %d to %d",
				   RelationGetRelationName(index), meta.version, BB_OLDEST_FORMAT_VERSION,
				   BB_FORMAT_VERSION),
			errhint("Please REINDEX it."));
	if (meta.packing != BB_SLOTTED && meta.packing != choose_packing(index))
		bb_damaged(&unopened, NULL, "its leaf format does not fit its columns");
	if (meta.hash_method > KEY_HASH_SERVER)
		bb_damaged(&unopened, NULL, "its hash method is unknown");
	return meta;
}

static void
fill_cache(Relation index)
{
	uint64 changes_before = function_changes;
	int nkeys = IndexRelationGetNumberOfKeyAttributes(index);
	BlockNumber nblocks = RelationGetNumberOfBlocks(index);
	BBMeta meta = read_metapage(index, nblocks);
	Oid sort_support[INDEX_MAX_KEYS];
	BBCache *cache;

	for (int i = 0; i < nkeys; i++)
		sort_support[i] = find_sort_support(index, i);

	if (index->rd_amcache == NULL)
		index->rd_amcache =
			MemoryContextAlloc(index->rd_indexcxt, sizeof(BBCache) + nkeys * sizeof(Oid));
	cache = index->rd_amcache;
	*cache = (BBCache){.meta = meta, .nblocks = nblocks, .function_changes = changes_before};
	memcpy(cache->sort_support, sort_support, nkeys * sizeof(Oid));
}

/* A type's hash function can be dropped or replaced, and the index then does without filters. */
static void
adopt_server_hash(BBTree *tree, BBCache known)
{
	find_hasher(tree->rel, &tree->hasher);
	if (tree->hasher.method != KEY_HASH_SERVER)
		known.hash_fits = false;
	else if (known.checked_hash != tree->hasher.server_function.fn_oid ||
			 known.function_changes != function_changes)
	{
		BBCache *cache;

		known.hash_fits = bb_hash_fits_filters(tree, known.meta.hash_identity);
		cache = tree->rel->rd_amcache;
		if (cache != NULL && cache->function_changes == known.function_changes)
		{
			cache->checked_hash = tree->hasher.server_function.fn_oid;
			cache->hash_fits = known.hash_fits;
		}
	}
	if (!known.hash_fits)
		tree->hasher.method = KEY_HASH_NONE;
}

BBTree *
bb_open(Relation index)
{
	BBTree *tree = palloc(sizeof(BBTree));
	Oid sort_support[INDEX_MAX_KEYS];
	const BBCache *cache = index->rd_amcache;
	BBCache known;

	if (cache == NULL || cache->function_changes != function_changes)
	{
		watch_functions();
		fill_cache(index);
		cache = index->rd_amcache;
	}
	known = *cache;
	describe_columns(tree, index, known.meta.packing, known.meta.version);
	tree->nblocks = known.nblocks;
	tree->table_blocks = known.table_blocks;
	tree->hasher.method = known.meta.hash_method;
	memcpy(sort_support, cache->sort_support, tree->nkeys * sizeof(Oid));

	if (!bb_is_packed(tree))
		prepare_order(tree, sort_support);
	if (tree->hasher.method == KEY_HASH_SERVER)
		adopt_server_hash(tree, known);
	return tree;
}

void
bb_close(BBTree *tree)
{
	if (tree->order != NULL)
		MemoryContextDelete(tree->order->ssup_cxt);
	if (tree->root_copy != NULL)
		pfree(tree->root_copy);
	pfree(tree);
}

/* An index never shrinks, so its size is asked for again only when a link points past the end. */
Buffer
bb_pin(BBTree *tree, BlockNumber block, int level)
{
	if (unlikely(block >= tree->nblocks))
	{
		tree->nblocks = RelationGetNumberOfBlocks(tree->rel);
		if (tree->rel->rd_amcache != NULL)
			((BBCache *) tree->rel->rd_amcache)->nblocks = tree->nblocks;
	}
	if (unlikely(block >= tree->nblocks || block <= BB_ROOT_BLOCK))
		bb_damaged(tree, NULL, psprintf("an entry points to block %u", block));
	return ReadBufferExtended(tree->rel, MAIN_FORKNUM, block, RBM_NORMAL,
							  level == 0 ? tree->strategy : NULL);
}

/*
 * The caller's lock keeps the table from shrinking.  Only a heap's TIDs are known to name blocks.
 */
void
bb_check_tid(BBTree *tree, const char *page, ItemPointerData tid)
{
	Relation table = table_open(tree->rel->rd_index->indrelid, NoLock);
	bool is_heap = table->rd_tableam == GetHeapamTableAmRoutine();
	BlockNumber block = ItemPointerGetBlockNumberNoCheck(&tid);

	tree->table_blocks = is_heap ? RelationGetNumberOfBlocks(table) : InvalidBlockNumber;
	table_close(table, NoLock);
	if (tree->rel->rd_amcache != NULL)
		((BBCache *) tree->rel->rd_amcache)->table_blocks = tree->table_blocks;

	if (block >= tree->table_blocks || tid.ip_posid == InvalidOffsetNumber ||
		(is_heap && tid.ip_posid > MaxHeapTuplesPerPage))
		bb_damaged(tree, page,
				   psprintf("an item has the invalid TID (%u,%u)", block, tid.ip_posid));
}

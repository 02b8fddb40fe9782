/*
 * functions.c
 *	  bbtree_stats(), bbtree_verify() and bbtree_maintain().
 */
#include "postgres.h"

#include "access/relation.h"
#include "access/xlog.h"
#include "catalog/index.h"
#include "catalog/pg_authid.h"
#include "funcapi.h"
#include "miscadmin.h"
#include "tcop/utility.h"
#include "utils/acl.h"
#include "utils/guc.h"
#include "utils/lsyscache.h"

#include "bbtree_am/routines.h"
#include "bbtree_am/write.h"

PG_FUNCTION_INFO_V1(bbtree_stats);
PG_FUNCTION_INFO_V1(bbtree_verify);
PG_FUNCTION_INFO_V1(bbtree_maintain);

typedef enum Purpose
{
	TO_COUNT,
	TO_VERIFY,
	TO_MAINTAIN
} Purpose;

typedef struct Target
{
	Relation heap;
	Relation index;
	LOCKMODE lock;
	Oid caller;
	int caller_context;
	int guc_level;
} Target;

typedef struct LevelStats
{
	int64 pages;
	int64 entries;
	int64 free_bytes;
	int64 unsorted;
	int64 dead;
	int64 filters;
	int64 filter_bytes;
	int64 current_keys;
	int64 stale_keys;
} LevelStats;

static void __attribute__((noreturn)) refuse_relation(Oid relid)
{
	char *name = get_rel_name(relid);

	if (name == NULL)
		ereport(ERROR, errcode(ERRCODE_UNDEFINED_TABLE),
				errmsg("relation with OID %u does not exist", relid));
	if (get_rel_relkind(relid) == RELKIND_PARTITIONED_INDEX)
		ereport(ERROR, errcode(ERRCODE_WRONG_OBJECT_TYPE),
				errmsg("\"%s\" is a partitioned index", name),
				errhint("Name the index of each partition; pg_partition_tree() lists them."));
	ereport(ERROR, errcode(ERRCODE_WRONG_OBJECT_TYPE),
			errmsg("\"%s\" is not a bbtree index", name));
	pg_unreachable();
}

/* Verification runs the index's expressions, as the owner and on every row. */
static void
check_privileges(Oid heap, Purpose purpose)
{
	if (purpose == TO_MAINTAIN && compat_may_maintain(heap))
		return;
	if (purpose != TO_COUNT && !compat_owns_relation(heap))
		aclcheck_error(ACLCHECK_NOT_OWNER, OBJECT_TABLE, get_rel_name(heap));
	if (purpose == TO_COUNT && pg_class_aclcheck(heap, GetUserId(), ACL_SELECT) != ACLCHECK_OK &&
		!has_privs_of_role(GetUserId(), ROLE_PG_STAT_SCAN_TABLES))
		aclcheck_error(ACLCHECK_NO_PRIV, OBJECT_TABLE, get_rel_name(heap));
}

static void
check_usable(Relation index)
{
	const char *name = RelationGetRelationName(index);

	if (RELATION_IS_OTHER_TEMP(index))
		ereport(ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
				errmsg("cannot access temporary index \"%s\" of another session", name));
	if (!index->rd_index->indisvalid)
		ereport(ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				errmsg("index \"%s\" is not valid", name));
	if (!RelationIsPermanent(index) && RecoveryInProgress())
		ereport(ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
				errmsg("cannot access unlogged index \"%s\" during recovery", name));
}

/*
 * Privileges come before locks, and the table's lock before the index's.  No lock may conflict with
 * that of a concurrent index build, which waits for the caller's snapshot while it holds its own.
 *
 * The index's expressions are the owner's code, so they run as in a build.  Counting runs none, and
 * is open to other roles, whose settings must not apply to anything that runs as the owner.
 */
static Target
open_target(Oid relid, Purpose purpose)
{
	Target target = {.lock = purpose == TO_MAINTAIN ? RowExclusiveLock : AccessShareLock};
	Oid heap = get_rel_relkind(relid) == RELKIND_INDEX ? IndexGetRelation(relid, true) : InvalidOid;

	if (!OidIsValid(heap))
		refuse_relation(relid);
	check_privileges(heap, purpose);
	target.heap = relation_open(heap, target.lock);
	target.index = relation_open(relid, target.lock);
	if (target.index->rd_rel->relkind != RELKIND_INDEX ||
		target.index->rd_index->indrelid != heap || target.index->rd_indam->ambuild != bb_build)
		refuse_relation(relid);
	check_usable(target.index);

	GetUserIdAndSecContext(&target.caller, &target.caller_context);
	SetUserIdAndSecContext(purpose == TO_COUNT ? target.caller : target.heap->rd_rel->relowner,
						   target.caller_context | SECURITY_RESTRICTED_OPERATION);
	target.guc_level = NewGUCNestLevel();
	compat_restrict_search_path();
	return target;
}

static void
close_target(const Target *target)
{
	AtEOXact_GUC(false, target->guc_level);
	SetUserIdAndSecContext(target->caller, target->caller_context);
	relation_close(target->index, target->lock);
	relation_close(target->heap, target->lock);
}

Datum
bbtree_verify(PG_FUNCTION_ARGS)
{
	Target target = open_target(PG_GETARG_OID(0), TO_VERIFY);

	bb_verify(target.heap, target.index);
	close_target(&target);
	PG_RETURN_VOID();
}

Datum
bbtree_maintain(PG_FUNCTION_ARGS)
{
	Target target;

	PreventCommandDuringRecovery("bbtree_maintain()");
	target = open_target(PG_GETARG_OID(0), TO_MAINTAIN);
	bb_maintain(target.index);
	close_target(&target);
	PG_RETURN_VOID();
}

/* Counts the leaf below an entry, unless it has split since the entry was copied. */
static void
count_leaf(BBTree *tree, const BBEntry *entry, LevelStats *levels)
{
	Buffer buffer = bb_follow(tree, entry->child, 0, BUFFER_LOCK_SHARE);
	BBItem items[BB_MAX_LEAF_ITEMS];
	const char *leaf;
	int count;

	if (!BufferIsValid(buffer))
		return;
	leaf = BufferGetPage(buffer);
	count = bb_leaf_items(tree, leaf, items);
	levels[0].pages++;
	levels[0].entries += count;
	levels[0].free_bytes += bb_page_free_space(leaf);
	levels[0].unsorted += bb_leaf_count(tree, leaf) - bb_leaf_nsorted(leaf);
	for (int i = 0; i < count; i++)
		levels[0].dead += (bb_flags(&items[i].tid) & BB_ITEM_DEAD) != 0;
	if (entry->sealed_size > 0)
		levels[1].stale_keys += Max(entry->nsealed + entry->ncurrent - count, 0);
	UnlockReleaseBuffer(buffer);
}

static void
count_level(BBTree *tree, int level, LevelStats *levels)
{
	BBWalk *walk = bb_walk_begin(tree, level, NULL);
	LevelStats *stats = &levels[level];

	while (bb_walk_next(walk))
	{
		stats->pages++;
		stats->free_bytes += BB_PAGE_SPACE;
		for (int i = 0; i < bb_inner_count(walk->page); i++)
		{
			const BBEntry *entry = bb_inner_entry(tree, walk->page, i);

			stats->entries++;
			stats->free_bytes -=
				(int) sizeof(BBSlot) +
				bb_entry_size(entry->bound_size, entry->sealed_size, entry->ncurrent);
			stats->filters += entry->sealed_size > 0;
			stats->filter_bytes += entry->sealed_size + entry->ncurrent * (int64) sizeof(uint32);
			stats->current_keys += entry->ncurrent;
			if (level == 1)
				count_leaf(tree, entry, levels);
		}
	}
	pfree(walk);
}

static void
return_level(ReturnSetInfo *result, int level, const LevelStats *stats)
{
	double free_share = (double) stats->free_bytes / (double) Max(stats->pages * BB_PAGE_SPACE, 1);
	Datum values[] = {Int32GetDatum(level),
					  Int64GetDatum(stats->pages),
					  Int64GetDatum(stats->entries),
					  Int32GetDatum((int32) (100.5 - 100 * free_share)),
					  Int64GetDatum(stats->unsorted),
					  Int64GetDatum(stats->dead),
					  Int64GetDatum(stats->filters),
					  Int64GetDatum(stats->filter_bytes),
					  Int64GetDatum(stats->current_keys),
					  Int64GetDatum(stats->stale_keys)};
	bool isnull[lengthof(values)] = {0};

	tuplestore_putvalues(result->setResult, result->setDesc, values, isnull);
}

Datum
bbtree_stats(PG_FUNCTION_ARGS)
{
	Target target = open_target(PG_GETARG_OID(0), TO_COUNT);
	BBTree *tree = bb_open(target.index);
	LevelStats levels[BB_MAX_LEVEL + 1] = {0};
	int height = bb_height(tree);

	tree->strategy = GetAccessStrategy(BAS_BULKREAD);
	for (int level = 1; level <= height; level++)
		count_level(tree, level, levels);
	close_target(&target);

	InitMaterializedSRF(fcinfo, 0);
	for (int level = 0; level <= height; level++)
		return_level((ReturnSetInfo *) fcinfo->resultinfo, level, &levels[level]);
	return (Datum) 0;
}

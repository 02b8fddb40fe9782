/*
 * build.c
 *	  CREATE INDEX: scan, sort, load.
 */
#include "postgres.h"

#include "access/tableam.h"
#include "catalog/pg_am.h"
#include "commands/defrem.h"
#include "commands/progress.h"
#include "miscadmin.h"
#include "pgstat.h"
#include "utils/builtins.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"

#include "bbtree_am/build.h"
#include "bbtree_am/routines.h"

/* The server quietly indexes citext as text, and no query on citext could then use the index. */
static void
warn_of_borrowed_classes(Relation heap, Relation index)
{
	for (int i = 0; i < IndexRelationGetNumberOfKeyAttributes(index); i++)
	{
		AttrNumber column = index->rd_index->indkey.values[i];
		Oid type;
		Oid own_class;

		if (column <= 0)
			continue;
		type = getBaseType(TupleDescAttr(RelationGetDescr(heap), column - 1)->atttypid);
		own_class = GetDefaultOpClass(type, BTREE_AM_OID);
		if (OidIsValid(own_class) && get_opclass_input_type(own_class) == type &&
			index->rd_opcintype[i] != type)
			ereport(WARNING, errcode(ERRCODE_DATATYPE_MISMATCH),
					errmsg("index \"%s\" compares its column of type %s as type %s",
						   RelationGetRelationName(index), format_type_be_qualified(type),
						   format_type_be(index->rd_opcintype[i])),
					errhint("To compare it as %s, call bbtree_add_type() for that type and create "
							"the index again.",
							format_type_be_qualified(type)));
	}
}

/* Such a class orders by bytes, which parts values that the collation calls equal. */
static void
check_pattern_classes(Relation index)
{
	for (int i = 0; i < IndexRelationGetNumberOfKeyAttributes(index); i++)
	{
		Oid function = index_getprocid(index, (AttrNumber) (i + 1), BB_ORDER_PROC);
		Oid collation = index->rd_indcollation[i];

		if ((function == F_BTTEXT_PATTERN_CMP || function == F_BTBPCHAR_PATTERN_CMP) &&
			OidIsValid(collation) && !get_collation_isdeterministic(collation))
			ereport(ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
					errmsg("index \"%s\" cannot have a pattern operator class under a "
						   "nondeterministic collation",
						   RelationGetRelationName(index)));
	}
}

static void
enter_phase(int phase, double nitems)
{
	const int fields[] = {PROGRESS_CREATEIDX_SUBPHASE, PROGRESS_CREATEIDX_TUPLES_TOTAL,
						  PROGRESS_SCAN_BLOCKS_TOTAL, PROGRESS_SCAN_BLOCKS_DONE};
	const int64 values[] = {phase, (int64) nitems, 0, 0};

	pgstat_progress_update_multi_param(lengthof(fields), fields, values);
}

IndexBuildResult *
bb_build(Relation heap, Relation index, IndexInfo *info)
{
	IndexBuildResult *result = palloc(sizeof(IndexBuildResult));
	MemoryContext context =
		AllocSetContextCreate(CurrentMemoryContext, "bbtree build", ALLOCSET_DEFAULT_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(context);
	Size memory = (Size) maintenance_work_mem * 1024;
	BBWorkers *workers;
	BBSpool *spool;
	BBTree tree;

	if (RelationGetNumberOfBlocks(index) != 0)
		elog(ERROR, "index \"%s\" already contains data", RelationGetRelationName(index));
	check_pattern_classes(index);
	warn_of_borrowed_classes(heap, index);
	bb_describe(&tree, index);

	enter_phase(BB_PHASE_SCAN, 0);
	workers = bb_workers_begin(heap, index, info, &memory);
	spool = bb_spool_begin(&tree, memory);
	if (workers != NULL)
		*result = bb_workers_gather(workers, &tree, spool, heap, info);
	else
		*result = bb_spool_table(&tree, spool, heap, info, NULL, true);

	enter_phase(BB_PHASE_SORT, result->index_tuples);
	bb_spool_sort(spool);
	enter_phase(BB_PHASE_LOAD, result->index_tuples);
	bb_load(&tree, MAIN_FORKNUM, spool);
	bb_spool_end(spool);
	if (workers != NULL)
		bb_workers_end(workers);
	if (bb_wants_filters(&tree, 2))
		bb_summarize(&tree, false);

	MemoryContextSwitchTo(caller);
	MemoryContextDelete(context);
	return result;
}

void
bb_build_empty(Relation index)
{
	BBTree tree;

	bb_describe(&tree, index);
	bb_load(&tree, INIT_FORKNUM, NULL);
}

/*
 * build_parallel.c
 *	  Parallel builds: each process scans and sorts a share, and the leader merges them.
 */
#include "postgres.h"

#include "access/parallel.h"
#include "access/table.h"
#include "access/tableam.h"
#include "access/xact.h"
#include "catalog/index.h"
#include "executor/instrument.h"
#include "miscadmin.h"
#include "optimizer/optimizer.h"
#include "pgstat.h"
#include "storage/sharedfileset.h"
#include "tcop/tcopprot.h"
#include "utils/snapmgr.h"

#include "bbtree_am/build.h"

#define KEY_SHARED UINT64CONST(0xBB00000000000001)
#define KEY_SCAN UINT64CONST(0xBB00000000000002)
#define KEY_QUERY UINT64CONST(0xBB00000000000003)

#define MIN_MEMORY ((Size) 64 * 1024)

typedef struct WorkerReport
{
	IndexBuildResult result;
	bool broken_hot_chain;
	BufferUsage buffer_usage;
	WalUsage wal_usage;
} WorkerReport;

typedef struct Shared
{
	Oid heap;
	Oid index;
	bool concurrent;
	Size memory;
	SharedFileSet files;
	WorkerReport reports[FLEXIBLE_ARRAY_MEMBER];
} Shared;

struct BBWorkers
{
	ParallelContext *context;
	Shared *shared;
	ParallelTableScanDesc scan;
	Snapshot snapshot;
};

PGDLLEXPORT void bbtree_build_worker(dsm_segment *segment, shm_toc *toc);

void
bbtree_build_worker(dsm_segment *segment, shm_toc *toc)
{
	Shared *shared = shm_toc_lookup(toc, KEY_SHARED, false);
	WorkerReport *report = &shared->reports[ParallelWorkerNumber];
	LOCKMODE heap_lock = shared->concurrent ? ShareUpdateExclusiveLock : ShareLock;
	LOCKMODE index_lock = shared->concurrent ? RowExclusiveLock : AccessExclusiveLock;
	Relation heap = table_open(shared->heap, heap_lock);
	Relation index = index_open(shared->index, index_lock);
	IndexInfo *info = BuildIndexInfo(index);
	TableScanDesc scan;
	BBSpool *spool;
	BBTree tree;

	debug_query_string = shm_toc_lookup(toc, KEY_QUERY, false);
	pgstat_report_activity(STATE_RUNNING, debug_query_string);
	SharedFileSetAttach(&shared->files, segment);
	InstrStartParallelQuery();

	info->ii_Concurrent = shared->concurrent;
	bb_describe(&tree, index);
	spool = bb_spool_begin(&tree, shared->memory);
	bb_spool_share(spool, &shared->files.fs, ParallelWorkerNumber);
	scan = table_beginscan_parallel(heap, shm_toc_lookup(toc, KEY_SCAN, false));
	report->result = bb_spool_table(&tree, spool, heap, info, scan, false);
	report->broken_hot_chain = info->ii_BrokenHotChain;

	bb_spool_export(spool);
	bb_spool_end(spool);

	InstrEndParallelQuery(&report->buffer_usage, &report->wal_usage);
	index_close(index, index_lock);
	table_close(heap, heap_lock);
}

static void *
share(ParallelContext *context, uint64 key, Size size)
{
	void *chunk = shm_toc_allocate(context->toc, size);

	shm_toc_insert(context->toc, key, chunk);
	return memset(chunk, 0, size);
}

BBWorkers *
bb_workers_begin(Relation heap, Relation index, IndexInfo *info, Size *memory)
{
	int nworkers = ActiveSnapshotSet() ? compat_build_workers(heap, index, info) : 0;
	const char *query = debug_query_string != NULL ? debug_query_string : "";
	Size shared_size = sizeof(Shared) + nworkers * sizeof(WorkerReport);
	ParallelContext *context;
	BBWorkers *workers;
	Size scan_size;

	if (nworkers == 0)
		return NULL;

	EnterParallelMode();
	workers = palloc(sizeof(BBWorkers));
	workers->snapshot =
		info->ii_Concurrent ? RegisterSnapshot(GetTransactionSnapshot()) : SnapshotAny;
	workers->context = context =
		CreateParallelContext("$libdir/joinery", "bbtree_build_worker", nworkers);
	scan_size = table_parallelscan_estimate(heap, workers->snapshot);
	shm_toc_estimate_chunk(&context->estimator, shared_size);
	shm_toc_estimate_chunk(&context->estimator, scan_size);
	shm_toc_estimate_chunk(&context->estimator, strlen(query) + 1);
	shm_toc_estimate_keys(&context->estimator, 3);
	InitializeParallelDSM(context);

	if (context->seg != NULL)
	{
		workers->shared = share(context, KEY_SHARED, shared_size);
		workers->shared->heap = RelationGetRelid(heap);
		workers->shared->index = RelationGetRelid(index);
		workers->shared->concurrent = info->ii_Concurrent;
		workers->shared->memory = Max(*memory / (nworkers + 1), MIN_MEMORY);
		SharedFileSetInit(&workers->shared->files, context->seg);
		workers->scan = share(context, KEY_SCAN, scan_size);
		table_parallelscan_initialize(heap, workers->scan, workers->snapshot);
		memcpy(share(context, KEY_QUERY, strlen(query) + 1), query, strlen(query) + 1);
		LaunchParallelWorkers(context);
	}
	if (context->nworkers_launched == 0)
	{
		bb_workers_end(workers);
		return NULL;
	}
	ereport(DEBUG1, errmsg_internal("bbtree build of \"%s\" uses %d parallel workers",
									RelationGetRelationName(index), context->nworkers_launched));
	*memory = workers->shared->memory;
	return workers;
}

IndexBuildResult
bb_workers_gather(BBWorkers *workers, BBTree *tree, BBSpool *spool, Relation heap, IndexInfo *info)
{
	TableScanDesc scan = table_beginscan_parallel(heap, workers->scan);
	IndexBuildResult total = bb_spool_table(tree, spool, heap, info, scan, true);

	bb_spool_spill(spool);
	WaitForParallelWorkersToFinish(workers->context);
	for (int i = 0; i < workers->context->nworkers_launched; i++)
	{
		WorkerReport *report = &workers->shared->reports[i];

		total.heap_tuples += report->result.heap_tuples;
		total.index_tuples += report->result.index_tuples;
		info->ii_BrokenHotChain |= report->broken_hot_chain;
		InstrAccumParallelQuery(&report->buffer_usage, &report->wal_usage);
		bb_spool_import(spool, &workers->shared->files.fs, i);
	}
	return total;
}

void
bb_workers_end(BBWorkers *workers)
{
	if (IsMVCCSnapshot(workers->snapshot))
		UnregisterSnapshot(workers->snapshot);
	DestroyParallelContext(workers->context);
	ExitParallelMode();
}

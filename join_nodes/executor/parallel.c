/*
 * parallel.c
 *	  The shared memory of a partial join: the workers' counters, then the node's own part.
 */
#include "postgres.h"

#include "storage/shmem.h"
#include "storage/spin.h"

#include "join_nodes/executor/execution.h"

typedef struct JoinShared
{
	slock_t mutex;
	int64 counters[JOIN_MAX_COUNTERS];
	SharedUsage usage;
} JoinShared;

void
combine_counters(const JoinMethod *method, int64 *totals, const int64 *counters)
{
	for (int i = 0; method->counters != NULL && method->counters[i].label != NULL; i++)
	{
		JoinCounterKind kind = method->counters[i].kind;

		if (kind == COUNTER_MAX || kind == COUNTER_PEAK_BYTES)
			totals[i] = Max(totals[i], counters[i]);
		else
			totals[i] += counters[i];
	}
}

static void
attach(JoineryState *join, void *memory)
{
	join->parallel = memory;
	if (join->method->shared_size != NULL)
		join->shared = (char *) memory + MAXALIGN(sizeof(JoinShared));
}

Size
estimate_join_dsm(CustomScanState *node, ParallelContext *context)
{
	JoineryState *join = (JoineryState *) node;
	Size own = join->method->shared_size != NULL ? join->method->shared_size(join, context) : 0;

	return add_size(MAXALIGN(sizeof(JoinShared)), own);
}

void
initialize_join_dsm(CustomScanState *node, ParallelContext *context, void *memory)
{
	JoineryState *join = (JoineryState *) node;

	attach(join, memory);
	memset(join->parallel, 0, sizeof(JoinShared));
	SpinLockInit(&join->parallel->mutex);
	usage_init_shared(&join->parallel->usage);
	if (join->method->shared_init != NULL)
		join->method->shared_init(join, context);
}

void
reinitialize_join_dsm(CustomScanState *node, ParallelContext *context, void *memory)
{
	JoineryState *join = (JoineryState *) node;

	if (join->method->shared_reset != NULL)
		join->method->shared_reset(join, context);
}

void
initialize_join_worker(CustomScanState *node, shm_toc *toc, void *memory)
{
	JoineryState *join = (JoineryState *) node;

	attach(join, memory);
	if (join->method->shared_attach != NULL)
		join->method->shared_attach(join);
}

/* Under a LIMIT the leader gets here before its workers, whose counts are then missed. */
void
shut_down_join(CustomScanState *node)
{
	JoineryState *join = (JoineryState *) node;
	JoinShared *shared = join->parallel;

	if (shared == NULL)
		return;

	SpinLockAcquire(&shared->mutex);
	if (IsParallelWorker())
		combine_counters(join->method, shared->counters, join->counters);
	else
		combine_counters(join->method, join->worker_counters, shared->counters);
	SpinLockRelease(&shared->mutex);
	usage_pass_to_leader(usage_of_join(join), &shared->usage);
	join->parallel = NULL;
	join->shared = NULL;
}

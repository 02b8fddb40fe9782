/*
 * scan_parallel.c
 *	  The shared state of a parallel scan.
 *
 * It is a bound, not a block, so splits and merges between two turns do no harm.  A turn lasts
 * until its leaf is locked, since only then is that leaf's range certain.
 */
#include "postgres.h"

#include "access/relscan.h"
#include "storage/condition_variable.h"
#include "storage/spin.h"
#include "utils/wait_event.h"

#include "bbtree_am/routines.h"
#include "bbtree_am/scan_parallel.h"

typedef enum Progress
{
	NOT_STARTED,
	IN_A_TURN,
	BETWEEN_TURNS,
	FINISHED
} Progress;

typedef struct SharedScan
{
	slock_t mutex; /* guards "progress" */
	Progress progress;
	ConditionVariable turn_ended;
	BBBoundCopy reached; /* belongs to whoever has the turn */
} SharedScan;

Size
bb_parallel_scan_size(COMPAT_PARALLEL_SCAN_PARAMETERS)
{
	return sizeof(SharedScan);
}

void
bb_init_parallel_scan(void *memory)
{
	SharedScan *shared = memory;

	SpinLockInit(&shared->mutex);
	ConditionVariableInit(&shared->turn_ended);
	shared->progress = NOT_STARTED;
}

static void
set_progress(SharedScan *shared, Progress progress)
{
	SpinLockAcquire(&shared->mutex);
	shared->progress = progress;
	SpinLockRelease(&shared->mutex);
}

void
bb_parallel_rescan(IndexScanDesc desc)
{
	set_progress(compat_parallel_scan_state(desc), NOT_STARTED);
}

bool
bb_begin_turn(IndexScanDesc desc, const BBBound **reached)
{
	SharedScan *shared = compat_parallel_scan_state(desc);
	Progress found;

	for (;;)
	{
		SpinLockAcquire(&shared->mutex);
		found = shared->progress;
		if (found != FINISHED)
			shared->progress = IN_A_TURN;
		SpinLockRelease(&shared->mutex);
		if (found != IN_A_TURN)
			break;
		ConditionVariableSleep(&shared->turn_ended, PG_WAIT_EXTENSION);
	}
	ConditionVariableCancelSleep();
	*reached = found == BETWEEN_TURNS ? &shared->reached.bound : NULL;
	return found != FINISHED;
}

void
bb_end_turn(IndexScanDesc desc, const BBTree *tree, const BBBound *reached)
{
	SharedScan *shared = compat_parallel_scan_state(desc);

	if (reached == NULL)
	{
		set_progress(shared, FINISHED);
		ConditionVariableBroadcast(&shared->turn_ended);
		return;
	}
	bb_bound_copy(tree, &shared->reached, reached);
	set_progress(shared, BETWEEN_TURNS);
	ConditionVariableSignal(&shared->turn_ended);
}

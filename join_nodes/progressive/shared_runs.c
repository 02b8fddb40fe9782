/*
 * shared_runs.c
 *	  Lets the processes of a parallel join sort the inner input together.
 *
 * Each writes runs of the inner rows that it happens to read, waits for the others, and then joins
 * its part of the outer input with everyone's runs.  No row is output before the wait, so a full
 * tuple queue cannot hold it up.  A process that starts late finds the runs finished.
 */
#include "postgres.h"

#include "storage/barrier.h"
#include "storage/sharedfileset.h"
#include "storage/shmem.h"
#include "utils/wait_event.h"

#include "join_nodes/progressive/state.h"

#define PHASE_WRITING 0

typedef struct Writer
{
	int64 rows_read;
	bool has_tie_bits;
} Writer;

typedef struct SharedRuns
{
	dsm_handle segment; /* invalid if there is no shared memory, and so no worker */
	SharedFileSet files;
	Barrier barrier;
	int max_writers;
	pg_atomic_uint32 writer_count;
	Writer writers[FLEXIBLE_ARRAY_MEMBER];
} SharedRuns;

Size
shared_runs_size(JoineryState *join, ParallelContext *context)
{
	return add_size(offsetof(SharedRuns, writers), mul_size(sizeof(Writer), context->nworkers + 1));
}

void
shared_runs_init(JoineryState *join, ParallelContext *context)
{
	SharedRuns *shared = join->shared;

	shared->segment = context->seg ? dsm_segment_handle(context->seg) : DSM_HANDLE_INVALID;
	shared->max_writers = context->nworkers + 1;
	if (context->seg != NULL)
		SharedFileSetInit(&shared->files, context->seg);
	BarrierInit(&shared->barrier, 0);
	pg_atomic_init_u32(&shared->writer_count, 0);
}

void
shared_runs_reset(JoineryState *join, ParallelContext *context)
{
	SharedRuns *shared = join->shared;

	if (context->seg != NULL)
		SharedFileSetDeleteAll(&shared->files);
	BarrierInit(&shared->barrier, 0);
	pg_atomic_write_u32(&shared->writer_count, 0);
}

void
shared_runs_attach(JoineryState *join)
{
	SharedRuns *shared = join->shared;

	SharedFileSetAttach(&shared->files, dsm_find_mapping(shared->segment));
}

bool
shares_runs(const ProgressiveState *state)
{
	const SharedRuns *shared = state->join.shared;

	return state->shape.shared && shared != NULL && shared->segment != DSM_HANDLE_INVALID;
}

/* Points the inner side's run file at a shared one.  False if the runs are finished. */
bool
begin_shared_runs(ProgressiveState *state)
{
	SharedRuns *shared = state->join.shared;

	if (BarrierAttach(&shared->barrier) != PHASE_WRITING)
	{
		BarrierDetach(&shared->barrier);
		return false;
	}
	state->writer = (int) pg_atomic_fetch_add_u32(&shared->writer_count, 1);
	if (state->writer >= shared->max_writers)
		elog(ERROR, "more processes than planned in a parallel join");
	external_sort_share(&state->side[INNER_SIDE].sort, &shared->files.fs, state->writer);
	return true;
}

/* Hands this process's runs to all, and waits for theirs. */
void
publish_shared_runs(ProgressiveState *state)
{
	SharedRuns *shared = state->join.shared;
	ProgressiveSide *inner = &state->side[INNER_SIDE];
	int fan_in = run_merger_fan_in(MERGE_BUFFER_BYTES(state), inner->sort.widest_row);

	/* Half of the last merge's buffers are for inner runs, in equal parts for the writers. */
	external_sort_publish(&inner->sort, Max(fan_in / 2 / shared->max_writers, 1),
						  REDUCE_BYTES(state));
	note_resources(state);
	external_sort_reset(&inner->sort);
	shared->writers[state->writer] = (Writer){inner->rows_read, inner->reader.has_tie_bits};

	BarrierArriveAndWait(&shared->barrier, PG_WAIT_EXTENSION);
	BarrierDetach(&shared->barrier);
}

/* Makes everyone's runs those of the inner side.  Returns the memory that their rows would take. */
double
adopt_shared_runs(ProgressiveState *state)
{
	SharedRuns *shared = state->join.shared;
	ProgressiveSide *inner = &state->side[INNER_SIDE];
	int count = (int) pg_atomic_read_u32(&shared->writer_count);

	inner->rows_read = 0;
	inner->exhausted = true;
	for (int i = 0; i < count; i++)
	{
		external_sort_adopt(&inner->sort, &shared->files.fs, i);
		inner->rows_read += shared->writers[i].rows_read;
		inner->reader.has_tie_bits |= shared->writers[i].has_tie_bits;
	}
	return (double) (inner->sort.bytes +
					 inner->rows_read *
						 (sizeof(SortItem) + inner->block.span_bytes - SPILL_KEY_BYTES));
}

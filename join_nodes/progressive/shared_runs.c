/*
 * shared_runs.c
 *	  Lets the processes of a parallel join sort the inner input together.
 *
 * Each writes runs of the inner rows that it happens to read, waits for the others, and then joins
 * its part of the outer input with everyone's runs.  No row is output before the wait, so a full
 * tuple queue cannot hold it up.  A process that starts late finds the runs finished.
 */
#include "postgres.h"

#include <fcntl.h>

#include "storage/barrier.h"
#include "storage/sharedfileset.h"
#include "storage/shmem.h"
#include "utils/wait_event.h"

#include "join_nodes/progressive/state.h"

#define MAX_RUNS_PER_WRITER 256
#define PHASE_WRITING 0

typedef struct Writer
{
	uint64 file_bytes;
	uint64 rows;
	Size widest_row;
	bool has_tie_bits;
	int run_count;
	SpillRun runs[MAX_RUNS_PER_WRITER];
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

static char *
file_name(int writer, char name[NAMEDATALEN])
{
	snprintf(name, NAMEDATALEN, "inner%d", writer);
	return name;
}

/* Points the inner side's run file at a shared one.  False if the runs are finished. */
bool
begin_shared_runs(ProgressiveState *state)
{
	SharedRuns *shared = state->join.shared;
	char name[NAMEDATALEN];

	if (BarrierAttach(&shared->barrier) != PHASE_WRITING)
	{
		BarrierDetach(&shared->barrier);
		return false;
	}
	state->writer = (int) pg_atomic_fetch_add_u32(&shared->writer_count, 1);
	if (state->writer >= shared->max_writers)
		elog(ERROR, "more processes than planned in a parallel join");
	state->side[INNER_SIDE].run_file.file =
		(TempFile){true, FileSetCreate(&shared->files.fs, file_name(state->writer, name))};
	return true;
}

/* Hands this process's runs to all, and waits for theirs. */
void
publish_shared_runs(ProgressiveState *state)
{
	SharedRuns *shared = state->join.shared;
	ProgressiveSide *inner = &state->side[INNER_SIDE];
	Writer *writer = &shared->writers[state->writer];
	int fan_in = run_merger_fan_in(MERGE_BUFFER_BYTES(state), inner->widest_row);

	reduce_runs(state, inner, Min(Max(fan_in / 2 / shared->max_writers, 1), MAX_RUNS_PER_WRITER));
	spill_flush(&inner->run_file);
	writer->file_bytes = inner->run_file.flushed;
	writer->rows = inner->rows_read;
	writer->widest_row = inner->widest_row;
	writer->has_tie_bits = inner->reader.has_tie_bits;
	writer->run_count = inner->run_count;
	for (int i = 0; i < inner->run_count; i++)
		writer->runs[i] = inner->runs[i];
	discard_runs(inner);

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
	double bytes = 0;

	inner->shared_files = palloc0(count * sizeof(SharedRunFile));
	inner->rows_read = 0;
	inner->exhausted = true;
	for (int i = 0; i < count; i++)
	{
		const Writer *writer = &shared->writers[i];
		SharedRunFile *file = &inner->shared_files[inner->shared_file_count++];
		char name[NAMEDATALEN];

		spill_init(&file->spill);
		file->spill.file.handle = FileSetOpen(&shared->files.fs, file_name(i, name), O_RDONLY);
		if (file->spill.file.handle <= 0)
			ereport(ERROR, errcode_for_file_access(),
					errmsg("could not open shared temporary file \"%s\": %m", name));
		file->spill.file.is_open = true;
		file->spill.flushed = writer->file_bytes;
		file->run_count = writer->run_count;
		for (int run = 0; run < writer->run_count; run++)
		{
			add_sorted_run(inner, writer->runs[run]);
			bytes += (double) (writer->runs[run].end - writer->runs[run].start);
		}
		bytes += (double) writer->rows *
				 (double) (sizeof(SortItem) + inner->block.span_bytes - SPILL_KEY_BYTES);
		inner->rows_read += (int64) writer->rows;
		inner->widest_row = Max(inner->widest_row, writer->widest_row);
		inner->reader.has_tie_bits |= writer->has_tie_bits;
	}
	return bytes;
}

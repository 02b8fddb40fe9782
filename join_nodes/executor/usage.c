/*
 * usage.c
 *	  The figures of the view joinery_stats.
 *
 * The totals are in shared memory if the postmaster loaded the library, and in the connection's own
 * memory otherwise.  They are atomic counters, so a statement's end takes no lock.
 */
#include "postgres.h"

#include "access/parallel.h"
#include "funcapi.h"
#include "miscadmin.h"
#include "port/atomics.h"
#include "storage/ipc.h"
#include "storage/lwlock.h"
#include "storage/shmem.h"
#include "utils/builtins.h"
#include "utils/timestamp.h"

#include "join_nodes/executor/usage.h"

#define MAX_NODES 8

/* In the order of the view's columns, between the node's name and the scope. */
typedef enum Figure
{
	FIGURE_RUNS,
	FIGURE_ROWS,
	FIGURE_SPILLS,
	FIGURE_SWITCHES,
	FIGURE_COUNT
} Figure;

typedef struct Totals
{
	pg_atomic_uint64 reset_time;
	pg_atomic_uint64 figures[MAX_NODES][FIGURE_COUNT];
} Totals;

static const char *node_names[MAX_NODES];
static int node_count;

static Totals connection_totals;
static Totals *totals = &connection_totals;

static shmem_request_hook_type previous_request_hook;
static shmem_startup_hook_type previous_startup_hook;

void
usage_add_node(const char *name)
{
	Assert(node_count < MAX_NODES);
	node_names[node_count++] = name;
}

static void
clear_totals(void (*set)(volatile pg_atomic_uint64 *, uint64))
{
	for (int node = 0; node < node_count; node++)
		for (Figure figure = 0; figure < FIGURE_COUNT; figure++)
			set(&totals->figures[node][figure], 0);
	set(&totals->reset_time, (uint64) GetCurrentTimestamp());
}

static void
request_memory(void)
{
	if (previous_request_hook != NULL)
		previous_request_hook();
	RequestAddinShmemSpace(sizeof(Totals));
}

static void
attach_memory(void)
{
	bool found;

	if (previous_startup_hook != NULL)
		previous_startup_hook();
	LWLockAcquire(AddinShmemInitLock, LW_EXCLUSIVE);
	totals = ShmemInitStruct("joinery_stats", sizeof(Totals), &found);
	if (!found)
		clear_totals(pg_atomic_init_u64);
	LWLockRelease(AddinShmemInitLock);
}

void
install_usage_totals(void)
{
	clear_totals(pg_atomic_init_u64);
	if (!process_shared_preload_libraries_in_progress)
		return;
	previous_request_hook = shmem_request_hook;
	shmem_request_hook = request_memory;
	previous_startup_hook = shmem_startup_hook;
	shmem_startup_hook = attach_memory;
}

void
usage_init_shared(SharedUsage *shared)
{
	*shared = (SharedUsage){0};
	SpinLockInit(&shared->mutex);
}

static void
move_usage(NodeUsage *to, NodeUsage *from)
{
	to->ran |= from->ran;
	to->spilled |= from->spilled;
	to->rows += from->rows;
	to->switches += from->switches;
	*from = (NodeUsage){0};
}

static bool
has_run(const NodeUsage *usage)
{
	return usage->ran || usage->rows > 0;
}

/*
 * Under a LIMIT the leader may leave first.  Its workers then add their rows to the totals alone.
 */
void
usage_pass_to_leader(NodeUsage *own, SharedUsage *shared)
{
	SpinLockAcquire(&shared->mutex);
	if (!IsParallelWorker())
	{
		move_usage(own, &shared->of_workers);
		shared->leader_has_left = true;
	}
	if (shared->leader_has_left)
	{
		own->is_part = shared->is_counted;
		shared->is_counted |= has_run(own);
	}
	else
	{
		move_usage(&shared->of_workers, own);
		own->is_part = true;
	}
	SpinLockRelease(&shared->mutex);
}

void
usage_record(const char *name, const NodeUsage *usage)
{
	int64 figures[FIGURE_COUNT] = {[FIGURE_RUNS] = !usage->is_part && has_run(usage),
								   [FIGURE_ROWS] = usage->rows,
								   [FIGURE_SPILLS] = !usage->is_part && usage->spilled,
								   [FIGURE_SWITCHES] = usage->switches};

	for (int node = 0; node < node_count; node++)
		if (strcmp(node_names[node], name) == 0)
			for (Figure figure = 0; figure < FIGURE_COUNT; figure++)
				if (figures[figure] > 0)
					pg_atomic_fetch_add_u64(&totals->figures[node][figure], figures[figure]);
}

PG_FUNCTION_INFO_V1(joinery_stats);

Datum
joinery_stats(PG_FUNCTION_ARGS)
{
	ReturnSetInfo *result = (ReturnSetInfo *) fcinfo->resultinfo;

	InitMaterializedSRF(fcinfo, 0);
	for (int node = 0; node < node_count; node++)
	{
		Datum values[FIGURE_COUNT + 3];
		bool nulls[lengthof(values)] = {false};
		int column = 0;

		values[column++] = CStringGetTextDatum(node_names[node]);
		for (Figure figure = 0; figure < FIGURE_COUNT; figure++)
			values[column++] = UInt64GetDatum(pg_atomic_read_u64(&totals->figures[node][figure]));
		values[column++] =
			CStringGetTextDatum(totals == &connection_totals ? "connection" : "server");
		values[column] = TimestampTzGetDatum((TimestampTz) pg_atomic_read_u64(&totals->reset_time));
		tuplestore_putvalues(result->setResult, result->setDesc, values, nulls);
	}
	return (Datum) 0;
}

PG_FUNCTION_INFO_V1(joinery_stats_reset);

Datum
joinery_stats_reset(PG_FUNCTION_ARGS)
{
	clear_totals(pg_atomic_write_u64);
	PG_RETURN_VOID();
}

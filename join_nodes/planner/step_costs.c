/*
 * step_costs.c
 *	  Costs of the steps that several nodes take.
 */
#include "postgres.h"

#include <math.h>

#include "join_nodes/planner/step_costs.h"
#include "join_nodes/rows/row.h"
#include "support/spill.h"

/* The share of effective_cache_size that a temporary file can count on. */
#define CACHE_SHARE 0.5

Cost
cost_of_temp_read(double bytes)
{
	double cached = Min(bytes, (double) effective_cache_size * BLCKSZ * CACHE_SHARE);

	return cost_of_nanoseconds(cached * CACHED_READ_BYTE_NS) + cost_of_temp_write(bytes - cached);
}

Cost
cost_of_spilling(double rows, double row_bytes)
{
	double bytes = rows * (SPILL_KEY_BYTES + row_bytes);

	return cost_of_temp_write(bytes) + cost_of_temp_read(bytes) +
		   cost_of_nanoseconds(rows * SPILL_ROW_NS);
}

double
packed_row_bytes(const Path *path)
{
	return MAXALIGN(sizeof(JoinRow) + path->pathtarget->width);
}

Cost
cost_of_packing(const Path *path)
{
	return cost_of_nanoseconds(path->rows * (PACK_ROW_NS + PACK_BYTE_NS * packed_row_bytes(path)));
}

Cost
cost_of_sorting(double rows, bool exact_keys)
{
	double comparisons = exact_keys ? 0 : log2(Max(rows, 2));

	return cost_of_nanoseconds(rows * (RADIX_SORT_ROW_NS + COMPARE_NS * comparisons));
}

/* The server's own rule: the leader works too, but spends 30% of its time on each worker. */
double
parallel_share(int workers)
{
	if (!parallel_leader_participation)
		return Max(workers, 1);
	return workers + Max(1.0 - 0.3 * workers, 0);
}

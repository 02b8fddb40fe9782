/*
 * step_costs.c
 *	  Costs of the steps that several nodes take.
 */
#include "postgres.h"

#include <math.h>

#include "join_nodes/planner/step_costs.h"
#include "join_nodes/rows/row.h"

#define PACK_ROW_NS 6.0
#define PACK_BYTE_NS 0.15
#define RADIX_SORT_ROW_NS 14.0
#define COMPARE_NS 12.0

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

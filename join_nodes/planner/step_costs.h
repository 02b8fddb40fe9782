/*
 * step_costs.h
 *	  The cost model that the nodes share: measured CPU time, and pages and bytes moved.
 */
#ifndef JOINERY_PLANNER_STEP_COSTS_H
#define JOINERY_PLANNER_STEP_COSTS_H

#include "nodes/pathnodes.h"
#include "optimizer/optimizer.h"

/* What one cpu_operator_cost buys in stock's own joins, as bench/choice.py measures it. */
#define NANOSECONDS_PER_OPERATOR 10.0

/* A hash join is hard to beat while its table has fewer rows, and so fits in the cache. */
#define LARGE_HASH_TABLE_ROWS 100000.0

/* Within one server, a filter pays on an input this large, if no more than this share passes. */
#define MIN_FILTERED_ROWS 10000
#define MAX_PASSING_SHARE 0.5

/* CPU time, as measured, in the planner's units. */
static inline Cost
cost_of_nanoseconds(double nanoseconds)
{
	return nanoseconds * cpu_operator_cost / NANOSECONDS_PER_OPERATOR;
}

/* Writing or reading temporary files in sequence. */
static inline Cost
cost_of_temp_bytes(double bytes)
{
	return seq_page_cost * bytes / BLCKSZ;
}

/* The size of a path's row when packed, with all of its columns. */
extern double packed_row_bytes(const Path *path);

/* Reading all of a path's rows, and packing them in memory; without the path's own cost. */
extern Cost cost_of_packing(const Path *path);

/* Sorting by normalised keys in memory. */
extern Cost cost_of_sorting(double rows, bool exact_keys);

/* The processes' worth of work that a partial path with so many workers gets. */
extern double parallel_share(int workers);

#endif

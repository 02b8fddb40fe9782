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

/*
 * The steps that several nodes take, in nanoseconds; "make bench ONLY=steps" times them again.  A
 * step that only one node takes is priced in that node's cost.c.
 */
#define PACK_ROW_NS 6.0
#define PACK_BYTE_NS 0.15
#define RADIX_SORT_ROW_NS 14.0
#define COMPARE_NS 12.0			 /* a call of a comparator */
#define HASH_KEY_NS 12.0		 /* hashing a key that has no exact code */
#define PAIR_NS 4.0				 /* loading the columns of a pair */
#define SPILL_ROW_NS 25.0		 /* putting a row in a run, and taking it out again */
#define CACHED_READ_BYTE_NS 0.11 /* reading a temporary file that the system has in its cache */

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

/* Temporary files are written in sequence, at the price of any other page. */
static inline Cost
cost_of_temp_write(double bytes)
{
	return seq_page_cost * bytes / BLCKSZ;
}

/* Reading a whole file of this size once. */
extern Cost cost_of_temp_read(double bytes);

/* Writing rows as records of a spill file, and reading them once. */
extern Cost cost_of_spilling(double rows, double row_bytes);

/* The size of a path's row when packed, with all of its columns. */
extern double packed_row_bytes(const Path *path);

/* Reading all of a path's rows, and packing them in memory; without the path's own cost. */
extern Cost cost_of_packing(const Path *path);

/* Sorting by normalised keys in memory. */
extern Cost cost_of_sorting(double rows, bool exact_keys);

/* The processes' worth of work that a partial path with so many workers gets. */
extern double parallel_share(int workers);

#endif

/*
 * takeover.h
 *	  What Bloom Join changes in a finished plan.
 */
#ifndef JOINERY_BLOOM_TAKEOVER_H
#define JOINERY_BLOOM_TAKEOVER_H

#include "join_nodes/planner/finished_plan.h"

extern void bloom_finish_plan(PlannedStmt *statement, const Query *query);

/* Might a join of inputs of so many rows and bytes fail on temp_file_limit where stock's does not?
 */
extern bool bloom_may_exceed_temp_file_limit(double build_rows, int build_width, double probe_rows,
											 int probe_width);

/* jit.c */
extern void bloom_reconsider_jit(PlannedStmt *statement);

#endif

/*
 * execution.h
 *	  What the files of the shared executor know of each other.  Methods do not include this.
 */
#ifndef JOINERY_EXECUTOR_EXECUTION_H
#define JOINERY_EXECUTOR_EXECUTION_H

#include "nodes/extensible.h"

#include "join_nodes/executor/join_state.h"
#include "join_nodes/executor/plan_format.h"

static inline CustomScan *
join_plan(const JoineryState *join)
{
	return (CustomScan *) join->base.ss.ps.plan;
}

/* lifecycle.c */
extern void register_join_executor(const JoinMethod *method);
extern void register_our_scan(const CustomScanMethods *methods);
extern bool is_our_plan(const CustomScan *plan);
extern NodeUsage *usage_of_join(JoineryState *join);

/* output.c */
extern void init_output(JoineryState *join);
extern TupleTableSlot *exec_join(CustomScanState *node);

/* input.c */
extern int init_input(JoineryState *join, JoinSide side, int first_computed, int key_count);
extern void init_input_layout(JoineryState *join, JoinSide side);
extern JoinEvent start_inputs(JoineryState *join);

/* postponed.c */
extern struct Postponed *postponed_create(JoineryState *join, List *doubts, List *conditions);
extern bool postpone_if_doubtful(JoineryState *join);
extern TupleTableSlot *next_postponed_match(JoineryState *join);
extern void forget_postponed(JoineryState *join);

/* join_keys.c */
extern void init_join_keys(JoineryState *join);
extern void find_key_fields(JoineryState *join);

/* recheck.c */
extern bool is_recheck_of_direct_join(const JoineryState *join);
extern JoinEvent next_in_recheck(JoineryState *join);
extern void reset_recheck(JoineryState *join);

/* parallel.c */
extern Size estimate_join_dsm(CustomScanState *node, ParallelContext *context);
extern void initialize_join_dsm(CustomScanState *node, ParallelContext *context, void *memory);
extern void reinitialize_join_dsm(CustomScanState *node, ParallelContext *context, void *memory);
extern void initialize_join_worker(CustomScanState *node, shm_toc *toc, void *memory);
extern void shut_down_join(CustomScanState *node);
extern void combine_counters(const JoinMethod *method, int64 *totals, const int64 *counters);

/* explain.c */
extern void explain_join(CustomScanState *node, List *ancestors, ExplainState *es);

#endif

/*
 * gather.h
 *	  Takes the filters of joins above a Gather to its workers.
 */
#ifndef JOINERY_BLOOM_GATHER_H
#define JOINERY_BLOOM_GATHER_H

#include "join_nodes/bloom/filter_test.h"

extern void register_filter_carrier(void);

/* Puts a carrier under each Gather that a column of this plan, counted from 0, comes through. */
extern void add_filter_carriers(PlannedStmt *statement, Plan *plan, int column);

extern bool is_filter_carrier(const PlanState *node);

/* Has the workers repeat a test that is placed below the carrier. */
extern void carrier_add_test(PlanState *node, FilterTest *test);

/* Gives running workers the filters that have been built since they started. */
extern void carrier_send_filters(PlanState *node);

#endif

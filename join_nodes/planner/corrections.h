/*
 * corrections.h
 *	  The corrections of stock's costs and estimates that a method may ask for.
 */
#ifndef JOINERY_PLANNER_CORRECTIONS_H
#define JOINERY_PLANNER_CORRECTIONS_H

#include "join_nodes/planner/request.h"

/* Replaces the join's row estimate, in the paths that already exist too. */
extern void join_correct_rows(const JoinRequest *request, double rows);

/* Sets a join condition's selectivity, before any join is sized. */
extern void correct_selectivity(PlannerInfo *root, RestrictInfo *rinfo, Selectivity selectivity);

/* For loops that search an index by a condition that is no equality, and find so many pairs. */
extern void correct_index_loops(const JoinRequest *request, double pairs);

/* The factor for a node's visits to tables, where stock's merge of two indexes would make none. */
extern double index_merge_handicap(const JoinRequest *request, const JoinKeyClause *key);

/* For a node whose merit is that it does not write its outer input. */
extern bool loses_to_ordered_merge(const JoinRequest *request, const JoinOffer *offer);

extern void undercut_failing_plan(JoinOffer *offer, Cost failing_cost);
extern void apply_remote_saving(JoinOffer *offer, Cost saved_cost, Cost hidden_cost);

#endif

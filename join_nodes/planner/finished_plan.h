/*
 * finished_plan.h
 *	  Reading and changing a plan after the server has finished it.
 *
 * By then a Var names a column of the node's scanned table, or of an input (OUTER_VAR, INNER_VAR),
 * an outer query's column is a Param, and a subquery is a SubPlan.
 */
#ifndef JOINERY_PLANNER_FINISHED_PLAN_H
#define JOINERY_PLANNER_FINISHED_PLAN_H

#include "nodes/parsenodes.h"
#include "nodes/plannodes.h"

typedef void (*PlanFinisher)(PlannedStmt *statement, const Query *query);

/* Runs these, up to a NULL, on every plan that is made while joinery is enabled. */
extern void install_plan_finishers(const PlanFinisher *finishers);

/* Where a node keeps its inputs: a list of "Plan **". */
extern List *plan_input_slots(Plan *plan);

/* All that the node itself evaluates, but for its InitPlans. */
extern List *plan_expressions(const Plan *plan);

/* The SubPlans in some expressions. */
extern List *find_subplans(Node *exprs);

/* Run again with the same parameters, does the plan give the same rows and do nothing else? */
extern bool plan_is_repeatable(const PlannedStmt *statement, Plan *plan);
extern bool expr_is_repeatable(const PlannedStmt *statement, Node *expr);

/* Does the node read all of its input before it gives a row? */
extern bool plan_reads_input_at_once(const Plan *plan);

/* If not, reading further than stock would raises no new error. */
extern bool plan_may_fail_after_first_row(Plan *plan);

/* The numbers of the columns that a node reads of one of its inputs. */
extern Bitmapset *plan_columns_read(const Plan *plan, int varno);

/* The results of InitPlans that are not repeatable, or that may make such a one run. */
extern Bitmapset *unrepeatable_params(const PlannedStmt *statement);

/* The parameters that a subquery reads beside its own arguments. */
extern Bitmapset *subplan_outer_params(const PlannedStmt *statement, const SubPlan *subplan);

/* The greatest plan_node_id in use. */
extern int last_plan_node_id(const PlannedStmt *statement);

#endif

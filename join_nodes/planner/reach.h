/*
 * reach.h
 *	  Which rows and pairs stock's plan is sure to reach.
 *
 * Our nodes read whole inputs, and try pairs in an order of their own.  Stock may read less: under
 * a LIMIT, up to the first match of an EXISTS, or through an index.  A row that it never reaches
 * must not make our plan fail.
 */
#ifndef JOINERY_PLANNER_REACH_H
#define JOINERY_PLANNER_REACH_H

#include "join_nodes/planner/ahead.h"
#include "join_nodes/planner/request.h"

/* expr_risk() of a condition, remembered. */
extern ExprRisk condition_risk(PlannerInfo *root, RestrictInfo *rinfo);

/* May the query be done before the join is, as under a LIMIT? */
extern bool join_is_cut_short(const JoinRequest *request);

/* That, or a semi or anti join: stock then tries only some of the pairs. */
extern bool join_stops_early(const JoinRequest *request);

/* Would stock read all of a side's rows, if the other side has any? */
extern bool stock_reads_all(const JoinRequest *request, JoinSide side);

/*
 * Would stock then also compute this operand for each of them?  "conditions" are those that hold
 * the operand outside of any CASE or OR.  A join that stock cannot run at all counts too.
 */
extern bool stock_computes_operand(const JoinRequest *request, JoinSide side, List *conditions);

/* The query level that a subquery or a WITH query was planned as; NULL for other relations. */
extern PlannerInfo *root_of_subquery(PlannerInfo *root, const RelOptInfo *rel);

/* Could reading a side fail, at its start or at some row? */
extern bool input_may_fail(const JoinRequest *request, JoinSide side);

/* Why any node, or this offer, might fail or never end where stock's plan succeeds; or NULL. */
extern const char *input_hazard(const JoinRequest *request);
extern const char *offer_hazard(const JoinRequest *request, const JoinOffer *offer);

#endif

/*
 * decisions.h
 *	  Why each join of a plan has its method, for joinery_advise() and for the log.
 */
#ifndef JOINERY_PLANNER_DECISIONS_H
#define JOINERY_PLANNER_DECISIONS_H

#include "optimizer/planner.h"

#include "join_nodes/planner/request.h"

/* The texts have an item on each line, and may be empty. */
typedef struct Decision
{
	const Path *path;
	char *relations;
	const char *method;
	const JoinOffer *offer; /* NULL unless the path is ours */
	bool is_replaced;		/* the path is stock's, but a node of ours runs in its place */
	char *reasons;			/* why our methods declined */
	char *remedies;
	char *corrections;

	/* The cheapest of stock's joins that an offer was weighed against; NULL if there was none. */
	const char *rival;
	Cost rival_cost;
} Decision;

/*
 * Plans a query, and lists the Decisions of its joins from the bottom up.  With "advising" the
 * methods look further than they otherwise would; without, the plan is the usual one.
 */
extern PlannedStmt *plan_with_decisions(planner_hook_type plan, Query *query, const char *source,
										int options, ParamListInfo parameters, bool advising,
										List **decisions);

extern void install_decision_hook(void);
extern bool decisions_are_wanted(void);
extern bool advice_is_wanted(void);

/* These do nothing unless decisions are wanted. */
extern void note_rival(const JoinRequest *request);
extern void note_replacement(const HashJoin *join, const char *method);
extern void note_correction(PlannerInfo *root, Relids relids, const char *format, ...)
	pg_attribute_printf(3, 4);

/*
 * The same for the correction of a condition, which belongs to the lowest join that has its tables.
 */
extern void note_selectivity(PlannerInfo *root, const RestrictInfo *rinfo);

extern const char *path_method_name(const Path *path);

/* decision_log.c: plans a query, and obeys joinery.log_decisions. */
extern PlannedStmt *plan_and_log(planner_hook_type plan, Query *query, const char *source,
								 int options, ParamListInfo parameters);

#endif

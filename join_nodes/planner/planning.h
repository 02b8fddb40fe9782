/*
 * planning.h
 *	  What the files of the shared planner know of each other.  Methods do not include this.
 */
#ifndef JOINERY_PLANNER_PLANNING_H
#define JOINERY_PLANNER_PLANNING_H

#include "nodes/extensible.h"

#include "join_nodes/executor/plan_format.h"
#include "join_nodes/planner/request.h"

typedef struct OfferedPath
{
	CustomPath path;
	CustomPathMethods methods;
	JoinRequest request;
	JoinOffer offer;
} OfferedPath;

/* hook.c */
extern void install_join_hook(const JoinMethod *const *methods);

/* pairings.c */
extern bool is_best_left_to_stock(const JoinRequest *request);
extern bool pairing_is_promising(const JoinRequest *request);

/* first_match.c */
extern void estimate_tries(JoinRequest *request);

/* index_loops.c */
extern const char lost_to_index_loop[];
extern bool index_loop_stays(const JoinRequest *request);
extern bool index_loop_is_trivial(const JoinRequest *request);
extern bool search_is_narrow(const JoinRequest *request, Path *path);

/* corrections.c */
extern void correct_loops_over_joins(const JoinRequest *request);
extern void correct_first_match_costs(const JoinRequest *request);
extern bool loses_to_index_merge(const JoinRequest *request, const JoinOffer *offer);

/* create_plan.c */
extern Plan *create_join_plan(PlannerInfo *root, RelOptInfo *rel, CustomPath *path, List *tlist,
							  List *clauses, List *input_plans);
extern bool output_marks_conflict(const JoinRequest *request);
extern bool is_offered_path(const Path *path);
extern ConditionRole condition_role(const JoinOffer *offer, RestrictInfo *condition);

/* row_identity.c */
extern Path *wrap_for_row_identity(PlannerInfo *root, Path *path);
extern void rename_row_identity(PlannerInfo *root, CustomScan *plan);

#endif

/*
 * plumbing.h
 *	  What the files of the shared plumbing know of each other.  Nodes do not include this.
 */
#ifndef JOINERY_PLUMBING_H
#define JOINERY_PLUMBING_H

#include "nodes/extensible.h"

#include "join_nodes/planner/request.h"
#include "join_nodes/executor/join_state.h"

/* A method as the server knows it: the server's method tables carry the node's name. */
typedef struct RegisteredMethod
{
	const JoinMethod *method;
	bool enabled;
	CustomPathMethods path_methods;
	CustomScanMethods scan_methods;
	CustomExecMethods exec_methods;
} RegisteredMethod;

#define JOIN_METHOD_COUNT 5

extern RegisteredMethod join_methods[JOIN_METHOD_COUNT];
extern bool joinery_force;

typedef struct OfferedPath
{
	CustomPath path;
	JoinRequest request;
	JoinOffer offer;
} OfferedPath;

/* A plan's custom_exprs is a list of these lists. */
typedef enum PlanExprs
{
	EXPRS_OUTER = OUTER_SIDE, /* the offer's exprs, then the keys' */
	EXPRS_INNER = INNER_SIDE,
	EXPRS_CONSTANTS,
	EXPRS_CONDITIONS /* in the order of evaluation */
} PlanExprs;

/* A plan's custom_private is a list of these lists. */
typedef enum PlanPrivate
{
	PRIVATE_SETTINGS, /* integers, by PlanSetting */
	PRIVATE_ROLES,	  /* the ConditionRole of each condition */
	PRIVATE_KEYS,	  /* for each key a list of OIDs, by PlanKeyItem */
	PRIVATE_NODE	  /* the offer's private_data */
} PlanPrivate;

typedef enum PlanSetting
{
	SETTING_DIRECT_OUTER = OUTER_SIDE,
	SETTING_DIRECT_INNER = INNER_SIDE,
	SETTING_JOINTYPE,
	SETTING_KEY_USE
} PlanSetting;

typedef enum PlanKeyItem
{
	KEY_ITEM_OPERATOR,
	KEY_ITEM_COLLATION,
	KEY_ITEM_OPFAMILY,
	KEY_ITEM_LEFT_SIDE
} PlanKeyItem;

typedef enum ConditionRole
{
	ROLE_KEY,
	ROLE_DECIDED,
	ROLE_NARROWED,
	ROLE_RESIDUAL
} ConditionRole;

#define ROLE_BIT(role) (1 << (role))

static inline CustomScan *
join_plan(const JoineryState *join)
{
	return (CustomScan *) join->base.ss.ps.plan;
}

static inline int
plan_setting(const CustomScan *plan, int setting)
{
	return list_nth_int(list_nth(plan->custom_private, PRIVATE_SETTINGS), setting);
}

/* methods.c */
extern const RegisteredMethod *registered_method(const JoinMethod *method);
extern bool is_offered_path(const Path *path);

/* hook.c */
extern void install_join_hook(void);

/* first_match.c */
extern void estimate_tries(JoinRequest *request);

/* rivals.c */
extern bool is_best_left_to_stock(const JoinRequest *request);
extern bool loses_to_index_merge(const JoinRequest *request, const JoinOffer *offer);
extern void weigh_hash_join(JoinRequest *request);
extern double large_hash_join_discount(const JoinRequest *request, Cost cost);

/* offer.c */
extern ConditionRole condition_role(const JoinOffer *offer, RestrictInfo *condition);

/* create_plan.c */
extern Plan *create_join_plan(PlannerInfo *root, RelOptInfo *rel, CustomPath *path, List *tlist,
							  List *clauses, List *input_plans);
extern List *plan_conditions(const CustomScan *plan, int role_bits);

/* row_identity.c */
extern Path *wrap_for_row_identity(PlannerInfo *root, Path *path);
extern void rename_row_identity(PlannerInfo *root, CustomScan *plan);

/* lifecycle.c */
extern Node *create_join_state(CustomScan *plan);
extern void begin_join(CustomScanState *node, EState *estate, int eflags);
extern void rescan_join(CustomScanState *node);
extern void end_join(CustomScanState *node);

/* output.c */
extern void init_output(JoineryState *join);
extern TupleTableSlot *exec_join(CustomScanState *node);

/* input.c */
extern int init_input(JoineryState *join, JoinSide side, int first_computed, int key_count);
extern void init_input_layout(JoineryState *join, JoinSide side);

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

/* advise.c */
extern void install_advice_hook(void);
extern bool advice_is_wanted(void);
extern void note_for_advice(const JoinRequest *request, const char *reason, const char *remedy);

#endif

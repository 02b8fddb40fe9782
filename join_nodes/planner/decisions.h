/*
 * decisions.h
 *	  Notes on why each join gets its method, for joinery_advise() and for the log.
 */
#ifndef JOINERY_PLANNER_DECISIONS_H
#define JOINERY_PLANNER_DECISIONS_H

#include "optimizer/planner.h"

#include "join_nodes/planner/request.h"

/* Why a node, or with no "method" any node, offered nothing or may have offered in vain. */
typedef struct Refusal
{
	const JoinMethod *method;
	const char *reason;
	const char *remedy;
} Refusal;

/* One call of the join hook. */
typedef struct NotedPairing
{
	PlannerInfo *root;
	RelOptInfo *joinrel;
	RelOptInfo *rel[2];
	JoinType jointype;
	List *conditions; /* RestrictInfos */
	List *refusals;
} NotedPairing;

typedef enum CostNoteKind
{
	NOTE_CORRECTION,
	NOTE_SELECTIVITY, /* it belongs to the lowest join that has its tables */
	NOTE_OFFER,
	NOTE_RIVAL /* the cheapest of stock's joins when an offer was made */
} CostNoteKind;

typedef struct CostNote
{
	CostNoteKind kind;
	PlannerInfo *root;
	Relids relids;
	const char *text; /* a sentence; for an offer or a rival, the name of its method */
	Cost cost;
	bool partial;
	const char *remark; /* JoinOffer.cost_remark */
} CostNote;

/* Start from all zeros, but for what is to be supposed. */
typedef struct Listener
{
	MemoryContext context; /* in which the statement is planned */
	List *pairings;
	List *cost_notes;

	bool advising;
	List *supposed_remedies; /* statements that count as run */
	List *supposed_indexes;

	/* The share of all pairs that have equal keys in those indexes, or 0 if it is unknown. */
	double supposed_selectivity;
} Listener;

/* Makes the plan that would be made anyway, unless something is supposed, and takes notes. */
extern PlannedStmt *plan_with_listener(planner_hook_type plan, Query *query, const char *source,
									   int options, ParamListInfo parameters, Listener *own);

extern bool advice_is_wanted(void);

/* NULL if there is none, or if "root" is that of a query which a function runs during planning. */
extern const Listener *listener_of(const PlannerInfo *root);

/* Is this remedy, as given to join_decline(), to count as applied? */
extern bool remedy_is_supposed(const char *remedy);

/* The reason that is given for an offer which was made, or could have been. */
extern const char lost_by_cost[];

/* These do nothing without a listener.  The first sets request->explaining and ->advising. */
extern void note_pairing(JoinRequest *request);
extern void note_offer(const JoinRequest *request, const JoinOffer *offer, Cost cost);
extern void note_correction(PlannerInfo *root, Relids relids, const char *format, ...)
	pg_attribute_printf(3, 4);
extern void note_selectivity(PlannerInfo *root, const RestrictInfo *rinfo);

extern const char *path_method_name(const Path *path);

#endif

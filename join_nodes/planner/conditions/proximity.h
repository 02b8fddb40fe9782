/*
 * proximity.h
 *	  Recognises the conditions that say which extents meet.  See lookup/extents/shape.h.
 */
#ifndef JOINERY_CONDITIONS_PROXIMITY_H
#define JOINERY_CONDITIONS_PROXIMITY_H

#include "join_nodes/executor/known_calls.h"
#include "join_nodes/lookup/extents/shape.h"
#include "join_nodes/planner/request.h"

/* Choosing among conditions takes cubic time, and more would hardly narrow the sweep. */
#define MAX_CANDIDATES 16

/* What one or two conditions say about the rows that meet. */
typedef struct Proximity
{
	List *conditions; /* RestrictInfos */
	bool exact;		  /* rows that meet need no recheck */
	bool loose_rows;  /* unless one of them says so */
	bool one_sided;	  /* a lone inequality */
	List *halves;	  /* of two inequalities, a Proximity for each alone */
	double share;	  /* of all pairs, roughly; set only to choose among several */
	int axis_count;
	Axis axis[MAX_AXES];
} Proximity;

/* The proximities to sweep on, with their operands bound to the expressions of an offer. */
typedef struct Extents
{
	List *proximities; /* none, one, or two that make a plane together */
	int axis_count;
	Axis axis[MAX_AXES];
	List *exprs[2]; /* these four as in JoinOffer */
	List *constants;
	List *decided;
	List *narrowed;
	Cost operand_cost; /* for one row of each side */
	bool may_fail;	   /* an operand is computed only because stock computes it too */
	double share;	   /* of all pairs, by the statistics; or NAN */
} Extents;

/* inequalities.c */
extern List *proximities_from_inequalities(const JoinRequest *request);
extern Proximity *proximity_in_order(const JoinRequest *request, const LookupOrder *order);
extern Proximity *proximity_from_key(const JoinKeyClause *key);

/* operators.c */
extern Proximity *make_proximity(RestrictInfo *rinfo, int axis_count, bool exact);
extern Proximity *proximity_from_operator(const JoinRequest *request, RestrictInfo *rinfo);
extern Proximity *proximity_from_distance(const JoinRequest *request, RestrictInfo *rinfo,
										  Expr *distance, Expr *limit);

/* proximity.c */
extern bool axis_compares_safely(const Axis *axis);
extern const Extents *choose_extents(const JoinRequest *request);
extern const Extents *extents_in_order(const JoinRequest *request, const LookupOrder *order);
extern Extents *bind_proximities(const JoinRequest *request, List *proximities);

/* extent_share.c */
extern double proximity_share(PlannerInfo *root, const Proximity *proximity);
extern double known_share(PlannerInfo *root, List *proximities);
extern double estimate_pairs(const JoinRequest *request, List *key_conditions,
							 const Extents *extents);

#endif

/*
 * equalities.h
 *	  Recognises the equalities by which stock cannot hash: those in which NULL is a value, and
 *	  alternatives under OR.
 */
#ifndef JOINERY_CONDITIONS_EQUALITIES_H
#define JOINERY_CONDITIONS_EQUALITIES_H

#include "join_nodes/planner/conditions/set_clause.h"
#include "join_nodes/planner/request.h"

/*
 * The keys for JOIN_KEYS_GROUPED, with those whose NULLs match.  Only for a node that leaves the
 * meaning of a NULL key to join_keys_encode().
 */
extern List *keys_with_matching_nulls(const JoinRequest *request);

/* "a.x = b.x OR a.y = b.y" as two sets that intersect, of which the first is the outer row's. */
extern bool alternatives_as_sets(const JoinRequest *request, Expr *condition, SetClause *clause);

#endif

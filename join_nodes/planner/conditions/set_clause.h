/*
 * set_clause.h
 *	  Recognises the conditions that compare two sets.
 */
#ifndef JOINERY_CONDITIONS_SET_CLAUSE_H
#define JOINERY_CONDITIONS_SET_CLAUSE_H

#include "nodes/primnodes.h"

#include "join_nodes/lookup/sets/condition.h"

/* A condition as it was written. In a containment, the first set is the contained one. */
typedef struct SetClause
{
	SetTest test;
	Expr *set[2];
	Oid collation;
	Oid member_operator; /* of "set[0] = ANY (set[1])", where set[0] is a scalar */
	bool forbids_nulls;
	Expr *threshold;
	Oid threshold_type;
	bool threshold_is_excluded;
} SetClause;

extern bool set_clause_recognise(Expr *expr, SetClause *clause);
extern bool set_clause_operands(const SetClause *clause, int outer_set, SetOperand operand[2]);
extern bool is_set_function(const Node *node, SetTest *function);

#endif

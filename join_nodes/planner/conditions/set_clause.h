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
	SetSource source[2];
	Oid collation;
	Oid member_operator; /* of "set[0] = ANY (set[1])" */
	bool forbids_nulls;
	bool is_loose;	  /* the sets may pass the test where the condition fails */
	int alternatives; /* if the sets stand for the arms of an OR; see equalities.h */
	Expr *threshold;
	Oid threshold_type;
	bool threshold_is_excluded;

	/* As in SetCondition. */
	Oid show_trgm;
	bool threshold_is_setting;
	bool threshold_is_distance;
} SetClause;

extern bool set_clause_recognise(Expr *expr, SetClause *clause);
extern bool set_clause_operands(const SetClause *clause, int outer_set, SetOperand operand[2]);
extern SetCondition set_clause_condition(const SetClause *clause);
extern bool is_set_function(Node *node, SetTest *function);

#endif

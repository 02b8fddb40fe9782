/*
 * ahead.h
 *	  May an expression be computed ahead of stock?
 *
 * A node that sorts or hashes on an operand computes it for every row, where stock's plan might
 * never have reached that row.  An error cannot be caught and forgotten, so it must not happen.
 */
#ifndef JOINERY_PLANNER_AHEAD_H
#define JOINERY_PLANNER_AHEAD_H

#include "nodes/pathnodes.h"

typedef enum ExprRisk
{
	RISK_NONE,	  /* it cannot fail, and has no side effect */
	RISK_CHECKED, /* it may fail, but checked.h can compute it without raising the error */
	RISK_ANY
} ExprRisk;

/* "expr" may be a list, also of RestrictInfos, or NULL. */
extern ExprRisk expr_risk(PlannerInfo *root, Node *expr);

/*
 * Could some rows of these relations make a condition fail, and others not?  Operands that do not
 * depend on those rows are left out: they fail for whichever row is tested first.
 */
extern bool condition_fails_by_row(PlannerInfo *root, Node *condition, Relids relids);

/* The value that an expression is likely to have at run time; NULL if it is not safe to ask. */
extern Const *value_while_planning(PlannerInfo *root, Expr *expr);

#endif

/*
 * exprs.h
 *	  Looking into expression trees.
 */
#ifndef JOINERY_EXPRS_H
#define JOINERY_EXPRS_H

#include "nodes/primnodes.h"

/* The expression's type, or that which underlies its domain. */
extern Oid expr_base_type(Expr *expr);

/* The function behind an operator or a call, or InvalidOid. */
extern Oid called_function(Expr *expr, List **arguments);

/* The numbers of the PARAM_EXEC parameters in an expression. */
extern Bitmapset *executor_params(Node *expr);

/* Looks through a cast of a number to bigint, numeric or float8. */
extern Expr *without_widening(Expr *expr);

/* Looks through the casts that leave a value's bytes as they are. */
static inline Expr *
without_relabeling(Expr *expr)
{
	while (IsA(expr, RelabelType))
		expr = ((RelabelType *) expr)->arg;
	return expr;
}

#endif

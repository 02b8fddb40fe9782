/*
 * checked.h
 *	  Computes an expression of RISK_CHECKED (ahead.h) without raising its errors.
 */
#ifndef JOINERY_EXECUTOR_CHECKED_H
#define JOINERY_EXECUTOR_CHECKED_H

#include "nodes/execnodes.h"

typedef struct CheckedExpr CheckedExpr;

extern CheckedExpr *checked_expr_create(Expr *expr, PlanState *parent);

/*
 * False if the expression might fail for this row; it need not be sure to.  Otherwise the result
 * is that of ExecEvalExprSwitchContext().
 */
extern bool checked_expr_evaluate(CheckedExpr *expr, ExprContext *context, Datum *value,
								  bool *isnull);

#endif

/*
 * exprs.c
 *	  Looking into expression trees.
 */
#include "postgres.h"

#include "nodes/nodeFuncs.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"

#include "support/exprs.h"

Oid
expr_base_type(Expr *expr)
{
	return getBaseType(exprType((Node *) expr));
}

Oid
called_function(Expr *expr, List **arguments)
{
	*arguments = NIL;
	if (IsA(expr, OpExpr))
	{
		set_opfuncid((OpExpr *) expr);
		*arguments = ((OpExpr *) expr)->args;
		return ((OpExpr *) expr)->opfuncid;
	}
	if (IsA(expr, FuncExpr))
	{
		*arguments = ((FuncExpr *) expr)->args;
		return ((FuncExpr *) expr)->funcid;
	}
	return InvalidOid;
}

Expr *
without_widening(Expr *expr)
{
	List *arguments;

	switch (called_function(expr, &arguments))
	{
		case F_INT8_INT4:
		case F_NUMERIC_INT2:
		case F_NUMERIC_INT4:
		case F_NUMERIC_INT8:
		case F_FLOAT8_INT2:
		case F_FLOAT8_INT4:
		case F_FLOAT8_INT8:
		case F_FLOAT8_FLOAT4:
		case F_FLOAT8_NUMERIC:
			return linitial(arguments);
		default:
			return expr;
	}
}

static bool
collect_params(Node *node, Bitmapset **params)
{
	if (node == NULL)
		return false;
	if (IsA(node, Param) && ((Param *) node)->paramkind == PARAM_EXEC)
		*params = bms_add_member(*params, ((Param *) node)->paramid);
	return expression_tree_walker(node, collect_params, params);
}

Bitmapset *
executor_params(Node *expr)
{
	Bitmapset *params = NULL;

	collect_params(expr, &params);
	return params;
}

/*
 * checked.c
 *	  Computes an expression without raising its errors, by testing the arguments of each call that
 *	  can fail.
 *
 * Each such call is cut out of the expression, and a parameter put in its place.  The server
 * compiles the rest as usual, and asks for that parameter through a callback, so CASE and COALESCE
 * still skip the arms that they do not take.
 */
#include "postgres.h"

#include <float.h>
#include <math.h>

#include "executor/execExpr.h"
#include "executor/executor.h"
#include "nodes/nodeFuncs.h"
#include "utils/array.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/numeric.h"
#include "utils/typcache.h"

#include "support/numbers.h"
#include "join_nodes/executor/checked.h"
#include "join_nodes/executor/known_calls.h"
#include "join_nodes/lookup/extents/geometry.h"

#define MAX_ARGUMENTS 7 /* of make_interval() */

/* A little less than 2^63, so that the rounding of doubles does not matter. */
#define GREATEST_INT64 9.2e18

/* A time zone or date_trunc() moves a timestamp by less than this. */
#define CALENDAR_MARGIN (400.0 * USECS_PER_DAY)

/* What stands behind a parameter: a call, or with no "call" a parameter of the statement. */
typedef struct Cutout
{
	CheckedExpr *whole;
	CallKind kind;
	Oid result_type;
	Oid types[MAX_ARGUMENTS];
	ExprState *arguments[MAX_ARGUMENTS];
	FmgrInfo function;
	FunctionCallInfo call;
} Cutout;

struct CheckedExpr
{
	PlanState *parent;
	ParamListInfo parameters;
	List *cutouts;
	ExprState *state;
	bool doubtful;
};

static double
argument_value(const Cutout *cutout, int index)
{
	return value_as_double(cutout->call->args[index].value, cutout->types[index]);
}

/* The fields of an interval overflow one by one, so they may not cancel each other here. */
static double
interval_reach(Datum value)
{
	const Interval *interval = DatumGetIntervalP(value);

	return (fabs((double) interval->month) * 31 + fabs((double) interval->day)) * USECS_PER_DAY +
		   fabs((double) interval->time);
}

/* False for NaN. */
static bool
fits(Oid type, double value)
{
	double size = fabs(value);

	switch (type)
	{
		case INT2OID:
			return size <= PG_INT16_MAX;
		case INT4OID:
			return size <= PG_INT32_MAX;
		case FLOAT4OID:
			return size < FLT_MAX / 2 && (size == 0 || size > FLT_MIN * 2);
		case FLOAT8OID:
			return size <= DBL_MAX && (size == 0 || size > DBL_MIN);
		case DATEOID:
		case TIMESTAMPOID:
		case TIMESTAMPTZOID:
			return value > (double) MIN_TIMESTAMP + CALENDAR_MARGIN &&
				   value < (double) END_TIMESTAMP - CALENDAR_MARGIN;
		default:
			return size < GREATEST_INT64;
	}
}

static bool
numeric_arithmetic_fits(const Cutout *cutout)
{
	static Numeric (*const operations[])(Numeric, Numeric, bool *) = {
		[CALL_ADD] = numeric_add_opt_error,		 [CALL_SUBTRACT] = numeric_sub_opt_error,
		[CALL_MULTIPLY] = numeric_mul_opt_error, [CALL_DIVIDE] = numeric_div_opt_error,
		[CALL_MODULO] = numeric_mod_opt_error,
	};
	bool failed = false;

	operations[cutout->kind](DatumGetNumeric(cutout->call->args[0].value),
							 DatumGetNumeric(cutout->call->args[1].value), &failed);
	return !failed;
}

static bool
number_arithmetic_fits(CallKind kind, Oid type, double x, double y)
{
	if (kind >= CALL_DIVIDE && y == 0)
		return false;
	if (!isfinite(x) || !isfinite(y))
		return type_is_float(type);
	switch (kind)
	{
		case CALL_ADD:
			return fits(type, x + y);
		case CALL_SUBTRACT:
			return fits(type, x - y);
		case CALL_MULTIPLY:
			return fits(type, x * y) && (x * y != 0 || x == 0 || y == 0);
		case CALL_DIVIDE:
			return fits(type, x / y) && (x / y != 0 || x == 0);
		default:
			return true;
	}
}

/* How far an operand can move a date or a time, or how large an interval it can make. */
static double
reach_of(const Cutout *cutout, int index)
{
	if (cutout->types[index] == INTERVALOID)
		return interval_reach(cutout->call->args[index].value);
	return fabs(argument_value(cutout, index)) *
		   (cutout->result_type == DATEOID ? (double) USECS_PER_DAY : 1);
}

static bool
arithmetic_fits(const Cutout *cutout)
{
	Oid type = cutout->result_type;

	if (type == NUMERICOID)
		return numeric_arithmetic_fits(cutout);
	if (type_is_moment(type))
	{
		int moved = type_is_moment(cutout->types[0]) ? 0 : 1;
		double moment = argument_value(cutout, moved);
		double reach = reach_of(cutout, 1 - moved);

		return isinf(moment) ? reach < GREATEST_INT64
							 : fits(type, moment - reach) && fits(type, moment + reach);
	}
	if (type_is_moment(cutout->types[0]))
		return fits(INTERVALOID, argument_value(cutout, 0) - argument_value(cutout, 1));
	if (type_is_number(type))
		return number_arithmetic_fits(cutout->kind, type, argument_value(cutout, 0),
									  argument_value(cutout, 1));
	return fits(type, reach_of(cutout, 0)) && fits(type, reach_of(cutout, 1)) &&
		   number_arithmetic_fits(cutout->kind == CALL_SUBTRACT ? CALL_ADD : cutout->kind, type,
								  reach_of(cutout, 0), reach_of(cutout, 1));
}

static bool
conversion_fits(const Cutout *cutout)
{
	int last = cutout->call->nargs - 1;
	Oid type = cutout->result_type;
	double value = type == INTERVALOID ? reach_of(cutout, last) : argument_value(cutout, last);

	/* A numeric that is too great or too small for a double has become infinity or zero. */
	if (cutout->types[last] == NUMERICOID && value == 0)
		return argument_value(cutout, last) ==
			   value_as_double(DirectFunctionCall1(numeric_sign, cutout->call->args[last].value),
							   NUMERICOID);
	if (cutout->types[last] != NUMERICOID && !isfinite(value))
		return !type_is_integer(type);
	return fits(type, value);
}

static bool
interval_parts_fit(const Cutout *cutout)
{
	static const double days[MAX_ARGUMENTS] = {
		366, 31, 7, 1, 1.0 / HOURS_PER_DAY, 60.0 / SECS_PER_DAY, 1.0 / SECS_PER_DAY};
	double reach = 0;

	for (int i = 0; i < MAX_ARGUMENTS; i++)
		reach += fabs(argument_value(cutout, i)) * days[i] * USECS_PER_DAY;
	return fits(INTERVALOID, reach);
}

static bool
range_bounds_fit(const Cutout *cutout)
{
	const NullableDatum *bounds = cutout->call->args;
	Oid type = cutout->types[0];

	/* A discrete range with other ends than "[)" adds one to them. */
	for (int i = 0; i < 2 && cutout->call->nargs > 2 && type != NUMERICOID; i++)
		if (!bounds[i].isnull && isfinite(argument_value(cutout, i)) &&
			!fits(type, argument_value(cutout, i) + 1))
			return false;
	if (bounds[0].isnull || bounds[1].isnull)
		return true;
	return DatumGetInt32(
			   FunctionCall2(&lookup_type_cache(type, TYPECACHE_CMP_PROC_FINFO)->cmp_proc_finfo,
							 bounds[0].value, bounds[1].value)) <= 0;
}

static bool
pattern_is_whole(Datum pattern)
{
	const bytea *bytes = DatumGetByteaPP(pattern);
	const char *at = VARDATA_ANY(bytes);
	const char *end = at + VARSIZE_ANY_EXHDR(bytes);

	while (at < end)
		at += *at == '\\' ? 2 : 1;
	return at == end;
}

static bool
geometries_agree(const Cutout *cutout)
{
	const NullableDatum *arguments = cutout->call->args;

	return geometry_srid(arguments[0].value) == geometry_srid(arguments[1].value) &&
		   (cutout->call->nargs == 2 || argument_value(cutout, 2) >= 0);
}

static bool
call_succeeds(const Cutout *cutout)
{
	switch (cutout->kind)
	{
		case CALL_CONVERT:
			return conversion_fits(cutout);
		case CALL_FROM_EPOCH:
			return fits(TIMESTAMPTZOID,
						argument_value(cutout, 0) * USECS_PER_SEC -
							(double) (POSTGRES_EPOCH_JDATE - UNIX_EPOCH_JDATE) * USECS_PER_DAY);
		case CALL_MAKE_INTERVAL:
			return interval_parts_fit(cutout);
		case CALL_FORBIDS_NULLS:
			return !array_contains_nulls(DatumGetArrayTypeP(cutout->call->args[0].value)) &&
				   !array_contains_nulls(DatumGetArrayTypeP(cutout->call->args[1].value));
		case CALL_LIKE:
			return pattern_is_whole(cutout->call->args[1].value);
		case CALL_ON_GEOMETRIES:
			return geometries_agree(cutout);
		case CALL_MAKE_RANGE:
			return range_bounds_fit(cutout);
		default:
			Assert(cutout->kind >= CALL_ADD && cutout->kind <= CALL_MODULO);
			return arithmetic_fits(cutout);
	}
}

/* A doubtful call gives NULL, which the rest of the expression takes as safely as any value. */
static void
evaluate_cutout(ExprState *state, ExprEvalStep *step, ExprContext *context)
{
	Cutout *cutout = step->d.cparam.paramarg;
	FunctionCallInfo call = cutout->call;
	bool has_null = false;

	if (call == NULL)
	{
		*step->resvalue = ExecEvalExpr(cutout->arguments[0], context, step->resnull);
		return;
	}
	for (int i = 0; i < call->nargs; i++)
	{
		call->args[i].value = ExecEvalExpr(cutout->arguments[i], context, &call->args[i].isnull);
		has_null |= call->args[i].isnull;
	}
	*step->resvalue = (Datum) 0;
	*step->resnull = true;
	if (has_null && cutout->function.fn_strict)
		return;
	if (!call_succeeds(cutout))
	{
		cutout->whole->doubtful = true;
		return;
	}

	/* Such a call may still fail.  Only its doubts are ever asked for, and not its value. */
	if (cutout->kind == CALL_ON_GEOMETRIES)
		return;
	call->isnull = false;
	*step->resvalue = FunctionCallInvoke(call);
	*step->resnull = call->isnull;
}

static void
compile_cutout(ParamListInfo parameters, Param *param, ExprState *state, Datum *value, bool *isnull)
{
	CheckedExpr *whole = parameters->paramCompileArg;
	ExprEvalStep step = {.opcode = EEOP_PARAM_CALLBACK, .resvalue = value, .resnull = isnull};

	step.d.cparam.paramfunc = evaluate_cutout;
	step.d.cparam.paramarg = list_nth(whole->cutouts, param->paramid - 1);
	ExprEvalPushStep(state, &step);
}

static ExprState *compile(CheckedExpr *whole, Expr *expr);

static void
prepare_call(Cutout *cutout, Expr *expr)
{
	List *arguments;
	ListCell *cell;

	fmgr_info(called_function(expr, &arguments), &cutout->function);
	fmgr_info_set_expr((Node *) expr, &cutout->function);
	Assert(list_length(arguments) <= MAX_ARGUMENTS);
	cutout->call = palloc0(SizeForFunctionCallInfo(list_length(arguments)));
	InitFunctionCallInfoData(*cutout->call, &cutout->function, (short) list_length(arguments),
							 exprInputCollation((Node *) expr), NULL, NULL);
	foreach(cell, arguments)
	{
		cutout->types[foreach_current_index(cell)] = getBaseType(exprType(lfirst(cell)));
		cutout->arguments[foreach_current_index(cell)] = compile(cutout->whole, lfirst(cell));
	}
}

static Node *
cut_out_calls(Node *node, CheckedExpr *whole)
{
	if (node == NULL)
		return NULL;

	CallKind kind = call_kind((Expr *) node);
	bool is_parameter = IsA(node, Param) && ((Param *) node)->paramkind == PARAM_EXTERN;

	if (kind <= CALL_SAFE && !is_parameter)
		return expression_tree_mutator(node, cut_out_calls, whole);

	Cutout *cutout = palloc(sizeof(Cutout));
	Param *param = makeNode(Param);

	*cutout = (Cutout){.whole = whole, .kind = kind, .result_type = exprType(node)};
	if (is_parameter)
		cutout->arguments[0] = ExecInitExpr((Expr *) node, whole->parent);
	else
		prepare_call(cutout, (Expr *) node);
	whole->cutouts = lappend(whole->cutouts, cutout);
	param->paramkind = PARAM_EXTERN;
	param->paramid = list_length(whole->cutouts);
	param->paramtype = exprType(node);
	param->paramtypmod = exprTypmod(node);
	param->paramcollid = exprCollation(node);
	return (Node *) param;
}

static ExprState *
compile(CheckedExpr *whole, Expr *expr)
{
	return ExecInitExprWithParams((Expr *) cut_out_calls((Node *) expr, whole), whole->parameters);
}

CheckedExpr *
checked_expr_create(Expr *expr, PlanState *parent)
{
	CheckedExpr *whole = palloc0(sizeof(CheckedExpr));

	whole->parent = parent;
	whole->parameters = makeParamList(0);
	whole->parameters->paramCompile = compile_cutout;
	whole->parameters->paramCompileArg = whole;
	whole->state = compile(whole, expr);
	return whole;
}

bool
checked_expr_evaluate(CheckedExpr *expr, ExprContext *context, Datum *value, bool *isnull)
{
	expr->doubtful = false;
	*value = ExecEvalExprSwitchContext(expr->state, context, isnull);
	return !expr->doubtful;
}

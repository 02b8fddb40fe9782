/*
 * differences.c
 *	  Turns a bound on a difference, such as "abs(extract(epoch FROM a - b)) / 60 <= 5", into
 *	  inequalities between its two operands.
 */
#include "postgres.h"

#include <math.h>

#include "catalog/pg_type.h"
#include "nodes/makefuncs.h"
#include "utils/builtins.h"
#include "utils/fmgroids.h"
#include "utils/numeric.h"
#include "utils/typcache.h"

#include "join_nodes/planner/conditions/inequality.h"

/* Below this, no rounding of a numeric or a float8 can hide one microsecond. */
#define MAX_EXACT_SECONDS 1e8

#define MAX_FACTOR 1e12

/* An expression that is "x - y" in some unit. */
typedef struct Difference
{
	List *operands;
	bool absolute;
	bool in_seconds;
	double divisor;		/* 0 if there is none */
	bool divides_whole; /* by a whole number, or by none */
} Difference;

/* 1 for an addition that the sweep can do on codes, -1 for such a subtraction, and otherwise 0. */
int
shift_sign(Oid function)
{
	switch (function)
	{
		case F_INT2PL:
		case F_INT24PL:
		case F_INT28PL:
		case F_INT42PL:
		case F_INT4PL:
		case F_INT48PL:
		case F_INT82PL:
		case F_INT84PL:
		case F_INT8PL:
		case F_DATE_PLI:
		case F_TIMESTAMP_PL_INTERVAL:
		case F_TIMESTAMPTZ_PL_INTERVAL:
			return 1;
		case F_INT2MI:
		case F_INT24MI:
		case F_INT28MI:
		case F_INT42MI:
		case F_INT4MI:
		case F_INT48MI:
		case F_INT82MI:
		case F_INT84MI:
		case F_INT8MI:
		case F_DATE_MII:
		case F_TIMESTAMP_MI_INTERVAL:
		case F_TIMESTAMPTZ_MI_INTERVAL:
			return -1;
		default:
			return 0;
	}
}

/* The argument of abs(), or NULL. */
Expr *
absolute_value_of(Expr *expr)
{
	List *arguments;

	switch (called_function(expr, &arguments))
	{
		case F_ABS_INT2:
		case F_ABS_INT4:
		case F_ABS_INT8:
		case F_ABS_FLOAT4:
		case F_ABS_FLOAT8:
		case F_ABS_NUMERIC:
		case F_INT2ABS:
		case F_INT4ABS:
		case F_INT8ABS:
		case F_FLOAT4ABS:
		case F_FLOAT8ABS:
		case F_NUMERIC_ABS:
			return linitial(arguments);
		default:
			return NULL;
	}
}

bool
is_difference_of_numbers(Expr *expr, List **operands)
{
	Oid function = called_function(expr, operands);

	return (shift_sign(function) == -1 && type_is_integer(expr_base_type(expr))) ||
		   function == F_FLOAT4MI || function == F_FLOAT8MI || function == F_FLOAT48MI ||
		   function == F_FLOAT84MI || function == F_NUMERIC_SUB;
}

/* NAN unless the expression is a constant number. */
static double
constant_number(Expr *expr)
{
	const Const *constant = (const Const *) expr;

	return IsA(expr, Const) && !constant->constisnull && type_is_number(constant->consttype)
			   ? value_as_double(constant->constvalue, constant->consttype)
			   : NAN;
}

static bool
is_small_whole_number(Expr *expr)
{
	double number = constant_number(expr);

	if (number != rint(number) || fabs(number) > MAX_EXACT_SECONDS)
		return false;
	return ((Const *) expr)->consttype != NUMERICOID ||
		   DatumGetBool(DirectFunctionCall2(numeric_eq, ((Const *) expr)->constvalue,
											NumericGetDatum(int64_to_numeric((int64) number))));
}

/* Looks through a division or multiplication by a positive constant, or returns NULL. */
static Expr *
without_factor(Expr *expr, Difference *difference)
{
	List *arguments;
	Oid function = called_function(expr, &arguments);
	bool divides = function == F_NUMERIC_DIV || function == F_FLOAT8DIV;

	if (difference->divisor != 0 ||
		(!divides && function != F_NUMERIC_MUL && function != F_FLOAT8MUL))
		return NULL;

	int place = divides || IsA(lsecond(arguments), Const) ? 1 : 0;
	double factor = constant_number(list_nth(arguments, place));

	if (!(factor > 1 / MAX_FACTOR && factor < MAX_FACTOR))
		return NULL;
	difference->divisor = divides ? factor : 1 / factor;
	difference->divides_whole = divides && is_small_whole_number(lsecond(arguments));
	return list_nth(arguments, 1 - place);
}

/* The interval in extract(epoch FROM interval), or NULL. */
static Expr *
epoch_of(Expr *expr)
{
	List *arguments;
	Oid function = called_function(expr, &arguments);

	if (function != F_EXTRACT_TEXT_INTERVAL && function != F_DATE_PART_TEXT_INTERVAL)
		return NULL;

	const Const *field = linitial(arguments);

	return IsA(field, Const) && !field->constisnull &&
				   pg_strcasecmp(TextDatumGetCString(field->constvalue), "epoch") == 0
			   ? lsecond(arguments)
			   : NULL;
}

static bool
parse_difference(Expr *expr, Difference *difference)
{
	Expr *inner;

	*difference = (Difference){.divides_whole = true};
	for (;; expr = inner)
	{
		if ((inner = absolute_value_of(expr)) != NULL)
			difference->absolute = true;
		else if ((inner = without_widening(expr)) == expr &&
				 (inner = without_factor(expr, difference)) == NULL)
			break;
	}
	if ((inner = epoch_of(expr)) != NULL)
	{
		difference->in_seconds = true;
		expr = inner;
	}

	Oid function = called_function(expr, &difference->operands);

	return function == F_TIMESTAMP_MI || function == F_TIMESTAMPTZ_MI || function == F_DATE_MI ||
		   function == F_TIME_MI_TIME || is_difference_of_numbers(expr, &difference->operands);
}

static Expr *
int8_constant(int64 value)
{
	return (Expr *) makeConst(INT8OID, -1, InvalidOid, sizeof(int64), Int64GetDatum(value), false,
							  FLOAT8PASSBYVAL);
}

/* The limit as a whole number of the operands' own steps, or NULL. */
static Expr *
exact_limit(Expr *measure, const Difference *difference, Expr *limit)
{
	int64 microseconds;

	if (type_is_integer(expr_base_type(measure)))
		return type_is_integer(expr_base_type(limit)) ? limit : NULL;
	if (expr_base_type(limit) == INTERVALOID)
		return IsA(limit, Const) && !((Const *) limit)->constisnull &&
					   count_microseconds(DatumGetIntervalP(((Const *) limit)->constvalue),
										  &microseconds)
				   ? int8_constant(microseconds)
				   : NULL;
	if (!difference->in_seconds || !difference->divides_whole || !is_small_whole_number(limit))
		return NULL;

	double seconds = constant_number(limit) * Max(difference->divisor, 1);

	return fabs(seconds) <= MAX_EXACT_SECONDS ? int8_constant((int64) seconds * USECS_PER_SEC)
											  : NULL;
}

/* Makes the ends doubles.  A shift counts in "unit" times the operands' own steps. */
void
make_approximate(Inequality *inequality, double unit)
{
	if (expr_base_type(inequality->lesser.value.expr) == DATEOID)
		unit *= USECS_PER_DAY;
	inequality->lesser.scale = inequality->greater.scale = unit;
	inequality->strict = inequality->exact = false;
	inequality->opfamily = inequality->collation = InvalidOid;
}

/*
 * Turns "x - y <= limit", or "limit <= x - y" if "at_most" is false, into an inequality between x
 * and y.  With "negated", the difference is read as y - x.
 */
static bool
bound_operands(const JoinRequest *request, const Difference *difference, bool negated, Expr *limit,
			   bool at_most, Inequality *result)
{
	JoinExprSide limit_side = join_expr_side(request, limit);
	bool first_is_lesser = at_most != negated;

	result->lesser = (End){.value.expr = list_nth(difference->operands, first_is_lesser ? 0 : 1)};
	result->greater = (End){.value.expr = list_nth(difference->operands, first_is_lesser ? 1 : 0)};
	if (limit_side > EXPR_OF_NEITHER ||
		!on_opposite_sides(request, result->lesser.value.expr, result->greater.value.expr,
						   &result->lesser_side))
		return false;
	result->lesser.type = result->greater.other_type = expr_base_type(result->lesser.value.expr);
	result->greater.type = result->lesser.other_type = expr_base_type(result->greater.value.expr);
	result->opfamily = lookup_type_cache(result->lesser.type, TYPECACHE_BTREE_OPFAMILY)->btree_opf;

	if (limit_side == EXPR_OF_NEITHER)
		limit_side = EXPR_OF_OUTER;

	End *shifted =
		(JoinSide) limit_side == result->lesser_side ? &result->lesser : &result->greater;

	shifted->shift.expr = limit;
	shifted->shift_sign = (shifted == &result->greater) == at_most ? 1 : -1;
	return true;
}

static int
bound_measure(const JoinRequest *request, const Inequality *comparison, bool at_most,
			  Inequality parts[2])
{
	Expr *measure = at_most ? comparison->lesser.value.expr : comparison->greater.value.expr;
	Expr *limit = at_most ? comparison->greater.value.expr : comparison->lesser.value.expr;
	bool is_interval = expr_base_type(limit) == INTERVALOID;
	Difference difference;

	if (!(is_interval || type_is_number(expr_base_type(limit))) ||
		!parse_difference(measure, &difference) || (difference.absolute && !at_most))
		return 0;

	Expr *steps = exact_limit(measure, &difference, limit);
	int count = difference.absolute ? 2 : 1;

	for (int i = 0; i < count; i++)
	{
		parts[i] = *comparison;
		if (!bound_operands(request, &difference, i == 1, steps != NULL ? steps : limit, at_most,
							&parts[i]))
			return 0;

		/* An interval may be too long to count, and then bounds nothing. */
		parts[i].exact &= steps != NULL;
		if (steps == NULL && !is_interval)
			make_approximate(&parts[i], (difference.in_seconds ? USECS_PER_SEC : 1) *
											(difference.divisor != 0 ? difference.divisor : 1));
	}
	return count;
}

/* Returns how many inequalities the comparison comes to: none, one, or two for an absolute value.
 */
int
split_difference(const JoinRequest *request, const Inequality *comparison, Inequality parts[2])
{
	int count = bound_measure(request, comparison, true, parts);

	return count > 0 ? count : bound_measure(request, comparison, false, parts);
}

/*
 * ahead.c
 *	  The allow-list of expressions that may be computed ahead of stock.
 */
#include "postgres.h"

#include <math.h>

#include "access/transam.h"
#include "catalog/pg_class.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/optimizer.h"
#include "utils/array.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"

#include "support/numbers.h"
#include "support/type_parts.h"
#include "join_nodes/planner/ahead.h"
#include "join_nodes/executor/known_calls.h"

/* Products of constants that are no nearer to zero than this cannot underflow in practice. */
#define LEAST_FACTOR 1e-6

/* Every call in an expression asks for its arguments' magnitudes, so each looks only so far. */
#define MAGNITUDE_DEPTH 8

typedef struct RiskWalk
{
	PlannerInfo *root;
	ExprRisk risk;
	bool is_in_checked_call;
} RiskWalk;

static double
greatest_of_type(Oid type)
{
	switch (type)
	{
		case INT2OID:
			return PG_INT16_MAX;
		case INT4OID:
			return PG_INT32_MAX;
		case INT8OID:
			return 9e18;
		case FLOAT8OID:
		case NUMERICOID:
			return 1e100;
		default:
			return 0;
	}
}

static double
constant_magnitude(const Expr *expr)
{
	const Const *constant = (const Const *) expr;

	return IsA(expr, Const) && !constant->constisnull && type_is_number(constant->consttype)
			   ? fabs(value_as_double(constant->constvalue, constant->consttype))
			   : NAN;
}

static double magnitude(Expr *expr, int depth);

/* An upper bound on the absolute value of a call's result, however large; NAN if there is none. */
static double
result_magnitude(CallKind kind, List *arguments, int depth)
{
	double divisor;

	switch (kind)
	{
		case CALL_ADD:
		case CALL_SUBTRACT:
			return magnitude(linitial(arguments), depth + 1) +
				   magnitude(lsecond(arguments), depth + 1);
		case CALL_MULTIPLY:
			return magnitude(linitial(arguments), depth + 1) *
				   magnitude(lsecond(arguments), depth + 1);
		case CALL_DIVIDE:
			divisor = constant_magnitude(lsecond(arguments));
			return divisor < 1 / LEAST_FACTOR ? magnitude(linitial(arguments), depth + 1) / divisor
											  : NAN;
		case CALL_MODULO:
			divisor = constant_magnitude(lsecond(arguments));
			return divisor >= 1 && type_is_integer(exprType(linitial(arguments))) ? divisor - 1
																				  : NAN;
		case CALL_CONVERT:
			return magnitude(llast(arguments), depth + 1) + 1;
		default:
			return NAN;
	}
}

/* The same for any expression.  It shows that "cardinality(s) - 1" cannot overflow. */
static double
magnitude(Expr *expr, int depth)
{
	Oid type = exprType((Node *) expr);
	double bound = constant_magnitude(expr);
	List *arguments = NIL;

	if (IsA(expr, Const))
		return bound == 0 || bound >= LEAST_FACTOR ? bound : NAN;
	switch (depth < MAGNITUDE_DEPTH ? called_function(expr, &arguments) : InvalidOid)
	{
		case InvalidOid:
			break;
		case F_CARDINALITY:
		case F_ARRAY_LENGTH:
			return MaxAllocSize;
		case F_INT4_INT2:
		case F_INT8_INT2:
		case F_INT8_INT4:
		case F_NUMERIC_INT2:
		case F_NUMERIC_INT4:
		case F_NUMERIC_INT8:
		case F_FLOAT8_INT2:
		case F_FLOAT8_INT4:
		case F_FLOAT8_INT8:
		case F_CEIL_NUMERIC:
		case F_CEIL_FLOAT8:
		case F_FLOOR_NUMERIC:
		case F_FLOOR_FLOAT8:
			return magnitude(linitial(arguments), depth + 1) + 1;
		default:
			bound =
				type_is_number(type) ? result_magnitude(call_kind(expr), arguments, depth) : NAN;
			break;
	}
	return type_is_integer(type) ? fmin(bound, greatest_of_type(type) * 1.03) : bound;
}

static ExprRisk
call_risk(const RiskWalk *walk, Expr *expr)
{
	CallKind kind = call_kind(expr);
	List *arguments;

	if (kind == CALL_UNKNOWN || kind == CALL_SAFE || kind == CALL_ON_GEOMETRIES)
		return kind == CALL_SAFE ? RISK_NONE : RISK_ANY;
	if (walk->is_in_checked_call)
		return RISK_CHECKED;
	called_function(expr, &arguments);
	return result_magnitude(kind, arguments, 0) < greatest_of_type(exprType((Node *) expr))
			   ? RISK_NONE
			   : RISK_CHECKED;
}

static bool
is_harmless_aggregate(Node *node)
{
	const Aggref *aggregate = (const Aggref *) node;

	if (!IsA(node, Aggref) || aggregate->aggfnoid >= FirstGenbkiObjectId)
		return false;

	const char *name = get_func_name(aggregate->aggfnoid);

	return aggregate->aggstar || ((strcmp(name, "min") == 0 || strcmp(name, "max") == 0) &&
								  type_compares_safely(aggregate->aggtype, aggregate->inputcollid));
}

/* Does the plan of a scalar subquery, such as "(SELECT max(w) FROM t)", run without fail? */
static bool
subquery_is_safe(PlannerInfo *root, const SubPlan *subplan)
{
	PlannerInfo *subroot = list_nth(root->glob->subroots, subplan->plan_id - 1);
	const Query *query = subroot->parse;
	const RangeTblEntry *table = list_length(query->rtable) == 1 ? linitial(query->rtable) : NULL;
	Node *result;

	if (subplan->subLinkType != EXPR_SUBLINK || table == NULL || query->groupClause != NIL ||
		query->groupingSets != NIL || query->havingQual != NULL || query->limitCount != NULL ||
		query->limitOffset != NULL || query->rowMarks != NIL || list_length(query->targetList) != 1)
		return false;
	result = (Node *) linitial_node(TargetEntry, query->targetList)->expr;
	if (table->rtekind != RTE_RESULT)
	{
		if (table->rtekind != RTE_RELATION || table->relkind != RELKIND_RELATION || table->inh ||
			table->securityQuals != NIL || table->tablesample != NULL ||
			!is_harmless_aggregate(result))
			return false;
		result = (Node *) list_make2(((Aggref *) result)->args, ((Aggref *) result)->aggfilter);
	}
	return expr_risk(subroot, (Node *) list_make2(result, query->jointree->quals)) == RISK_NONE;
}

/* Reading the result of an InitPlan runs that plan, if it has not run yet. */
static bool
parameter_is_safe(PlannerInfo *root, const Param *param)
{
	if (param->paramkind != PARAM_EXEC)
		return param->paramkind == PARAM_EXTERN;
	for (PlannerInfo *level = root; level != NULL; level = level->parent_root)
	{
		ListCell *cell;

		foreach(cell, level->init_plans)
			if (list_member_int(lfirst_node(SubPlan, cell)->setParam, param->paramid))
				return subquery_is_safe(root, lfirst(cell));
	}
	return true;
}

static bool
is_array_fetch(const SubscriptingRef *reference)
{
	return reference->refassgnexpr == NULL && type_is_array(reference->refcontainertype);
}

/* Every value of a built-in type that is no container can be printed. */
static bool
prints_as_text(const CoerceViaIO *cast)
{
	Oid type = getBaseType(exprType((Node *) cast->arg));

	return (cast->resulttype == TEXTOID || cast->resulttype == VARCHAROID) &&
		   type < FirstGenbkiObjectId && get_typtype(type) == TYPTYPE_BASE;
}

/* The functions in FROM that give rows for any arguments. */
static bool
lists_safely(const RangeTblFunction *source)
{
	const FuncExpr *call = (const FuncExpr *) source->funcexpr;

	return IsA(call, FuncExpr) && call->funcresulttype != RECORDOID &&
		   (call->funcid == F_UNNEST_ANYARRAY || call->funcid == F_GENERATE_SERIES_INT4_INT4 ||
			call->funcid == F_GENERATE_SERIES_INT8_INT8);
}

/* The risk of the node itself, without that of its arguments. */
static ExprRisk
node_risk(const RiskWalk *walk, Node *node)
{
	bool safe;

	switch (nodeTag(node))
	{
		case T_ArrayCoerceExpr:
		case T_BoolExpr:
		case T_BooleanTest:
		case T_CaseExpr:
		case T_CoalesceExpr:
		case T_Const:
		case T_FieldSelect:
		case T_List:
		case T_NullTest:
		case T_RelabelType:
		case T_RowExpr:
		case T_SQLValueFunction:
		case T_TargetEntry:
		case T_Var:
			return RISK_NONE;
		case T_ArrayExpr:
			safe = !((ArrayExpr *) node)->multidims;
			break;
		case T_CaseTestExpr:
			/* A checked call's arguments are compiled apart from the CASE or the cast around it. */
			safe = !walk->is_in_checked_call;
			break;
		case T_CoerceViaIO:
			safe = prints_as_text((CoerceViaIO *) node);
			break;
		case T_MinMaxExpr:
			safe = type_compares_safely(exprType(node), exprInputCollation(node));
			break;
		case T_Param:
			safe = parameter_is_safe(walk->root, (Param *) node);
			break;
		case T_SubscriptingRef:
			safe = is_array_fetch((SubscriptingRef *) node);
			break;
		default:
			return call_risk(walk, (Expr *) node);
	}
	return safe ? RISK_NONE : RISK_ANY;
}

static bool
add_risks(Node *node, RiskWalk *walk)
{
	/* A placeholder has been computed by the time that anything reads it. */
	if (node == NULL || IsA(node, PlaceHolderVar))
		return false;
	if (IsA(node, RestrictInfo))
		return add_risks((Node *) ((RestrictInfo *) node)->clause, walk);
	if (IsA(node, RangeTblFunction) && lists_safely((RangeTblFunction *) node))
		return add_risks((Node *) ((FuncExpr *) ((RangeTblFunction *) node)->funcexpr)->args, walk);

	ExprRisk risk = node_risk(walk, node);
	bool was_in_checked_call = walk->is_in_checked_call;

	walk->risk = Max(walk->risk, risk);
	walk->is_in_checked_call |= risk == RISK_CHECKED;
	if (risk == RISK_ANY || expression_tree_walker(node, add_risks, walk))
		return true;
	walk->is_in_checked_call = was_in_checked_call;
	return false;
}

ExprRisk
expr_risk(PlannerInfo *root, Node *expr)
{
	RiskWalk walk = {root, RISK_NONE};

	add_risks(expr, &walk);
	return walk.risk;
}

bool
condition_fails_by_row(PlannerInfo *root, Node *condition, Relids relids)
{
	List *operands;
	ListCell *cell;

	if (IsA(condition, RestrictInfo))
		condition = (Node *) ((RestrictInfo *) condition)->clause;
	if (!bms_overlap(pull_varnos(root, condition), relids))
		return contain_volatile_functions(condition);
	if (IsA(condition, ScalarArrayOpExpr))
		operands = ((ScalarArrayOpExpr *) condition)->args;
	else if (!OidIsValid(called_function((Expr *) condition, &operands)))
		return expr_risk(root, condition) != RISK_NONE;

	if (node_risk(&(RiskWalk){root}, condition) != RISK_NONE)
		return true;
	foreach(cell, operands)
		if (condition_fails_by_row(root, lfirst(cell), relids))
			return true;
	return false;
}

/* The server's estimate calls stable functions, also in an arm that no row will take. */
Const *
value_while_planning(PlannerInfo *root, Expr *expr)
{
	Node *value = (Node *) expr;

	if (!IsA(value, Const) && !contain_var_clause(value) && expr_risk(root, value) == RISK_NONE)
		value = estimate_expression_value(root, value);
	return IsA(value, Const) ? (Const *) value : NULL;
}

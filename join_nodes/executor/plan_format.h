/*
 * plan_format.h
 *	  What a join's CustomScan holds, as the planner writes it and the executor reads it.
 */
#ifndef JOINERY_EXECUTOR_PLAN_FORMAT_H
#define JOINERY_EXECUTOR_PLAN_FORMAT_H

#include "catalog/pg_type.h"
#include "nodes/makefuncs.h"

#include "join_nodes/executor/method.h"

/* A plan's custom_exprs is a list of these lists. */
typedef enum PlanExprs
{
	EXPRS_OUTER = OUTER_SIDE, /* the offer's exprs, then the keys' */
	EXPRS_INNER = INNER_SIDE,
	EXPRS_CONSTANTS,
	EXPRS_CONDITIONS, /* in the order of evaluation */
	EXPRS_DOUBTS	  /* see postponed.c */
} PlanExprs;

/* A plan's custom_private is a list of these lists. */
typedef enum PlanPrivate
{
	PRIVATE_SETTINGS, /* integers, by PlanSetting */
	PRIVATE_ROLES,	  /* the ConditionRole of each condition */
	PRIVATE_KEYS,	  /* for each key a list of OIDs, by PlanKeyItem */
	PRIVATE_SPEC	  /* not a list, but a bytea Const: the offer's spec */
} PlanPrivate;

typedef enum PlanSetting
{
	SETTING_DIRECT_OUTER = OUTER_SIDE,
	SETTING_DIRECT_INNER = INNER_SIDE,
	SETTING_JOINTYPE,
	SETTING_KEY_USE,
	SETTING_PEEKS /* a PeekOrder */
} PlanSetting;

/* See start_inputs(). */
typedef enum PeekOrder
{
	PEEK_NEVER,
	PEEK_OUTER_FIRST,
	PEEK_INNER_FIRST
} PeekOrder;

typedef enum PlanKeyItem
{
	KEY_ITEM_OPERATOR,
	KEY_ITEM_COLLATION,
	KEY_ITEM_OPFAMILY,
	KEY_ITEM_LEFT_SIDE,
	KEY_ITEM_NULLS_MATCH
} PlanKeyItem;

typedef enum ConditionRole
{
	ROLE_KEY,
	ROLE_DECIDED,
	ROLE_NARROWED,
	ROLE_RESIDUAL
} ConditionRole;

#define ROLE_BIT(role) (1 << (role))

/* Plans are copied and sent to workers, so all that they hold must be nodes. */
static inline Const *
spec_as_node(const void *spec, Size size)
{
	bytea *bytes = palloc(VARHDRSZ + size);

	Assert((spec != NULL) == (size > 0));
	SET_VARSIZE(bytes, VARHDRSZ + size);
	if (size > 0)
		memcpy(VARDATA(bytes), spec, size);
	return makeConst(BYTEAOID, -1, InvalidOid, -1, PointerGetDatum(bytes), false, false);
}

/* The copy is aligned, which the node's bytes are not. */
static inline void *
spec_from_node(const Const *node, void *spec, Size size)
{
	Assert(VARSIZE(DatumGetPointer(node->constvalue)) == VARHDRSZ + size);
	return memcpy(spec, VARDATA(DatumGetPointer(node->constvalue)), size);
}

static inline int
plan_setting(const CustomScan *plan, int setting)
{
	return list_nth_int(list_nth(plan->custom_private, PRIVATE_SETTINGS), setting);
}

static inline List *
plan_conditions(const CustomScan *plan, int role_bits)
{
	List *chosen = NIL;
	ListCell *condition;
	ListCell *role;

	forboth(condition, (List *) list_nth(plan->custom_exprs, EXPRS_CONDITIONS), role,
			(List *) list_nth(plan->custom_private, PRIVATE_ROLES))
		if (role_bits & ROLE_BIT(lfirst_int(role)))
			chosen = lappend(chosen, lfirst(condition));
	return chosen;
}

#endif

/*
 * aggregates.c
 *	  What an aggregation makes of the order of its rows.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/nbtree.h"
#include "catalog/pg_aggregate.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/optimizer.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"
#include "utils/typcache.h"

#include "join_nodes/automatic_index/site.h"
#include "join_nodes/planner/finished_plan.h"
#include "support/compat.h"
#include "support/exprs.h"

static bool
collect_aggregates(Node *node, List **aggregates)
{
	if (node == NULL)
		return false;
	if (!IsA(node, Aggref))
		return expression_tree_walker(node, collect_aggregates, aggregates);
	*aggregates = list_append_unique(*aggregates, node);
	return false;
}

List *
aggregates_of(const Plan *plan)
{
	List *aggregates = NIL;

	collect_aggregates((Node *) plan_expressions(plan), &aggregates);
	return aggregates;
}

/* Such as 1.0 and 1.00.  Which of them min() returns depends on the order of its input. */
bool
equal_values_may_differ(const Aggref *aggregate)
{
	const TypeCacheEntry *type = lookup_type_cache(aggregate->aggtype, TYPECACHE_BTREE_OPFAMILY);
	Oid test = get_opfamily_proc(type->btree_opf, type->btree_opintype, type->btree_opintype,
								 BTEQUALIMAGE_PROC);

	if (!OidIsValid(test) ||
		(type_is_collatable(aggregate->aggtype) && !OidIsValid(aggregate->inputcollid)))
		return true;
	return !DatumGetBool(
		OidFunctionCall1Coll(test, aggregate->inputcollid, ObjectIdGetDatum(type->btree_opintype)));
}

/* Sums of floats are not among them: rounding depends on the order. */
static bool
ignores_order(const Aggref *aggregate)
{
	static const char *const names[] = {"count", "bool_and", "bool_or", "every"};
	const char *name =
		aggregate->aggfnoid < FirstGenbkiObjectId ? get_func_name(aggregate->aggfnoid) : "";

	if (strcmp(name, "min") == 0 || strcmp(name, "max") == 0)
		return !equal_values_may_differ(aggregate);
	if (strcmp(name, "sum") == 0 || strcmp(name, "avg") == 0 ||
		strncmp(name, "stddev", strlen("stddev")) == 0 || strncmp(name, "var", strlen("var")) == 0)
		return !type_is_float(get_func_rettype(aggregate->aggfnoid));
	for (size_t i = 0; i < lengthof(names); i++)
		if (strcmp(name, names[i]) == 0)
			return true;
	return false;
}

/* Even without groups, count(DISTINCT x) may compare each value with just the one before. */
bool
aggregation_needs_sorted_input(const Agg *agg)
{
	ListCell *cell;

	foreach(cell, aggregates_of(&agg->plan))
		if (compat_is_presorted(lfirst_node(Aggref, cell)))
			return true;
	return !plan_reads_input_at_once(&agg->plan);
}

/* Beyond wanting its input sorted. */
bool
aggregation_sees_order(const Agg *agg)
{
	ListCell *cell;

	foreach(cell, aggregates_of(&agg->plan))
		if (!ignores_order(lfirst(cell)))
			return true;
	return contain_volatile_functions((Node *) plan_expressions(&agg->plan));
}

bool
order_decides_aggregate(const Agg *agg)
{
	ListCell *cell;

	foreach(cell, aggregates_of(&agg->plan))
	{
		const Aggref *aggregate = lfirst(cell);

		if (aggregate->aggorder == NIL && aggregate->aggdistinct == NIL &&
			!ignores_order(aggregate))
			return true;
	}
	return false;
}

/* The operator by which an aggregate such as min() or max() picks a row; or InvalidOid. */
Oid
sort_operator_of(const Aggref *aggregate)
{
	return GetSysCacheOid1(AGGFNOID, Anum_pg_aggregate_aggsortop,
						   ObjectIdGetDatum(aggregate->aggfnoid));
}

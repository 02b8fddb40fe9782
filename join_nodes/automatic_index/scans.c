/*
 * scans.c
 *	  What stock's scans test, and in which order they give their rows.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/nbtree.h"
#include "miscadmin.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "rewrite/rewriteManip.h"
#include "utils/lsyscache.h"
#include "utils/rel.h"
#include "utils/syscache.h"

#include "join_nodes/automatic_index/site.h"

/* The fields that an index scan and an index-only scan have in common. */
typedef struct IndexUse
{
	Oid index;
	List *conditions; /* on the index's own columns */
	ScanDirection direction;
	bool by_distance;
} IndexUse;

static IndexUse
index_use(const Plan *plan)
{
	const IndexScan *scan = (const IndexScan *) plan;
	const IndexOnlyScan *only = (const IndexOnlyScan *) plan;

	if (IsA(plan, IndexScan))
		return (IndexUse){scan->indexid, scan->indexqual, scan->indexorderdir,
						  scan->indexorderby != NIL};
	if (IsA(plan, IndexOnlyScan))
		return (IndexUse){only->indexid, only->indexqual, only->indexorderdir,
						  only->indexorderby != NIL};
	return (IndexUse){InvalidOid};
}

/* HypoPG puts indexes into plans that do not exist. */
static bool
index_is_real(Oid index)
{
	return SearchSysCacheExists1(INDEXRELID, ObjectIdGetDatum(index));
}

bool
is_searchable_scan(const Plan *plan)
{
	IndexUse use = index_use(plan);

	if (plan->parallel_aware)
		return false;
	if (OidIsValid(use.index))
		return !use.by_distance && index_is_real(use.index);
	return IsA(plan, SeqScan) || IsA(plan, BitmapHeapScan) || IsA(plan, CteScan) ||
		   IsA(plan, SubqueryScan);
}

/* A parallel worker holds no lock on the index until its scan has begun, nor ever under EXPLAIN. */
static Relation
open_index(Oid index)
{
	return index_open(index, AccessShareLock);
}

/* The catalog numbers an index's table 1. */
static Node *
over_scanned_table(Node *expr, const Plan *scan)
{
	ChangeVarNodes(expr, 1, (int) ((const Scan *) scan)->scanrelid, 0);
	fix_opfuncids(expr);
	return expr;
}

static List *
index_predicate(Oid index_id, const Plan *scan)
{
	if (!index_is_real(index_id))
		return NIL;

	Relation index = open_index(index_id);
	List *predicate = RelationGetIndexPredicate(index);

	index_close(index, NoLock);
	return (List *) over_scanned_table((Node *) predicate, scan);
}

/* The scan's own list will not do: it has predicates last, and lacks what lossy tests gave. */
static List *
bitmap_conditions(const Plan *bitmap)
{
	const BitmapIndexScan *scan = (const BitmapIndexScan *) bitmap;
	List *conditions = NIL;
	ListCell *cell;

	check_stack_depth();
	if (IsA(bitmap, BitmapIndexScan))
		return list_concat(index_predicate(scan->indexid, bitmap), scan->indexqualorig);
	if (IsA(bitmap, BitmapAnd))
	{
		foreach(cell, ((const BitmapAnd *) bitmap)->bitmapplans)
			conditions = list_concat(conditions, bitmap_conditions(lfirst(cell)));
		return conditions;
	}
	foreach(cell, ((const BitmapOr *) bitmap)->bitmapplans)
		conditions = lappend(conditions, make_ands_explicit(bitmap_conditions(lfirst(cell))));
	return list_length(conditions) > 1 ? list_make1(make_orclause(conditions)) : conditions;
}

static Node *
with_table_columns(Node *node, List *index_columns)
{
	if (node != NULL && IsA(node, Var) && ((Var *) node)->varno == INDEX_VAR)
		return (Node *) copyObject(
			list_nth_node(TargetEntry, index_columns, ((Var *) node)->varattno - 1)->expr);
	return expression_tree_mutator(node, with_table_columns, index_columns);
}

ScanConditions
scan_conditions(const Plan *scan)
{
	ScanConditions result = {.filter = scan->qual, .output = scan->targetlist};

	if (IsA(scan, BitmapHeapScan))
		result.of_index = bitmap_conditions(scan->lefttree);
	else if (IsA(scan, IndexScan))
		result.of_index = list_concat(index_predicate(index_use(scan).index, scan),
									  ((const IndexScan *) scan)->indexqualorig);
	else if (IsA(scan, IndexOnlyScan))
	{
		const IndexOnlyScan *only = (const IndexOnlyScan *) scan;

		result.of_index =
			list_concat(index_predicate(only->indexid, scan),
						(List *) with_table_columns((Node *) only->recheckqual, only->indextlist));
		result.filter = (List *) with_table_columns((Node *) scan->qual, only->indextlist);
		result.output = (List *) with_table_columns((Node *) scan->targetlist, only->indextlist);
	}
	return result;
}

static bool
has_equality(Relation index, List *conditions, int column)
{
	ListCell *cell;

	foreach(cell, conditions)
	{
		const OpExpr *test = lfirst(cell);
		const Var *key = IsA(test, OpExpr) ? linitial(test->args) : NULL;

		if (key != NULL && IsA(key, Var) && key->varattno == column + 1 &&
			get_op_opfamily_strategy(test->opno, index->rd_opfamily[column]) ==
				BTEqualStrategyNumber)
			return true;
	}
	return false;
}

static Expr *
index_column(Relation index, int column, const Plan *scan)
{
	AttrNumber number = index->rd_index->indkey.values[column];
	int position = 0;
	Oid type;
	int32 typmod;
	Oid collation;

	if (number != InvalidAttrNumber)
	{
		get_atttypetypmodcoll(index->rd_index->indrelid, number, &type, &typmod, &collation);
		return (Expr *) makeVar((int) ((const Scan *) scan)->scanrelid, number, type, typmod,
								collation, 0);
	}
	for (int i = 0; i < column; i++)
		position += index->rd_index->indkey.values[i] == InvalidAttrNumber;
	return (Expr *) over_scanned_table(list_nth(RelationGetIndexExpressions(index), position),
									   scan);
}

bool
index_is_ordered(Oid oid)
{
	if (!index_is_real(oid))
		return false;

	Relation index = open_index(oid);
	bool is_ordered = index->rd_indam->amcanorder;

	index_close(index, NoLock);
	return is_ordered;
}

ScanOrder
scan_order(const Plan *scan)
{
	IndexUse use = index_use(scan);
	ScanOrder order = {.is_backward = ScanDirectionIsBackward(use.direction)};
	int fixed = 0;

	if (!OidIsValid(use.index) || !index_is_real(use.index))
		return order;

	Relation index = open_index(use.index);
	int columns = IndexRelationGetNumberOfKeyAttributes(index);

	order.is_ordered = index->rd_indam->amcanorder;
	order.is_haphazard = !order.is_ordered;
	while (order.is_ordered && fixed < columns && has_equality(index, use.conditions, fixed))
		fixed++;
	order.open_columns = columns - fixed;
	order.is_unique = order.open_columns == 0 && index->rd_index->indisunique;
	if (order.is_ordered && fixed < columns)
		order.first = (LookupOrder){.value = index_column(index, fixed, scan),
									.opfamily = index->rd_opfamily[fixed],
									.type = index->rd_opcintype[fixed],
									.collation = index->rd_indcollation[fixed],
									.descending = ((index->rd_indoption[fixed] & INDOPTION_DESC) !=
												   0) != order.is_backward};
	index_close(index, NoLock);
	return order;
}

/* A scan of the whole index, with no conditions and no output yet. */
Plan *
scan_in_index_order(const Plan *scan)
{
	IndexScan *whole = makeNode(IndexScan);

	whole->scan.scanrelid = ((const Scan *) scan)->scanrelid;
	whole->indexid = index_use(scan).index;
	whole->indexorderdir = index_use(scan).direction;
	return &whole->scan.plan;
}

/* A target list that hands on all of a plan's columns. */
List *
passed_columns(const Plan *input, int varno)
{
	List *columns = NIL;
	ListCell *cell;

	foreach(cell, input->targetlist)
	{
		TargetEntry *column = flatCopyTargetEntry(lfirst(cell));

		column->expr = (Expr *) makeVarFromTargetEntry(varno, column);
		columns = lappend(columns, column);
	}
	return columns;
}

/*
 * statistics.c
 *	  Finds the tables of a join or a subquery that want an ANALYZE.
 */
#include "postgres.h"

#include "access/table.h"
#include "catalog/pg_statistic.h"
#include "optimizer/optimizer.h"
#include "optimizer/restrictinfo.h"
#include "parser/parsetree.h"
#include "storage/bufmgr.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/rel.h"
#include "utils/syscache.h"

#include "join_nodes/adviser/adviser.h"

char *
qualified_table_name(Oid table)
{
	return quote_qualified_identifier(get_namespace_name_or_temp(get_rel_namespace(table)),
									  get_rel_name(table));
}

/* ANALYZE stores nothing for such a table. */
static bool
is_empty(Relation table, bool with_children)
{
	if (with_children || !RELKIND_HAS_STORAGE(table->rd_rel->relkind))
		return table->rd_rel->reltuples == 0 && table->rd_rel->relkind != RELKIND_RELATION;

	BlockNumber pages = RelationGetNumberOfBlocks(table);

	return pages == 0 ||
		   (table->rd_rel->reltuples == 0 && pages == (BlockNumber) table->rd_rel->relpages);
}

/* False also for a column that is dropped, or has been told to have none. */
static bool
wants_statistics(Oid table, AttrNumber column)
{
	HeapTuple tuple = SearchSysCacheAttNum(table, column);
	bool is_default;
	bool wants;

	if (!HeapTupleIsValid(tuple))
		return false;
	wants = DatumGetInt16(SysCacheGetAttr(ATTNUM, tuple, Anum_pg_attribute_attstattarget,
										  &is_default)) != 0 ||
			is_default;
	ReleaseSysCache(tuple);
	return wants;
}

/* With no "column", any column's statistics will do. */
static List *
append_if_lacking(List *tables, const RangeTblEntry *entry, AttrNumber column)
{
	if (entry->rtekind != RTE_RELATION || entry->relkind == RELKIND_SEQUENCE ||
		entry->relid == StatisticRelationId)
		return tables;

	Relation table = table_open(entry->relid, AccessShareLock);
	bool wants = false;
	bool has = is_empty(table, entry->inh);

	for (AttrNumber number = 1; number <= RelationGetNumberOfAttributes(table) && !has; number++)
		if (column == InvalidAttrNumber || column == number)
		{
			wants |= wants_statistics(entry->relid, number);
			has = SearchSysCacheExists3(STATRELATTINH, ObjectIdGetDatum(entry->relid),
										Int16GetDatum(number), BoolGetDatum(entry->inh));
		}
	table_close(table, NoLock);
	return wants && !has ? list_append_unique_oid(tables, entry->relid) : tables;
}

/* OIDs.  For a join, the columns that its conditions compare count. */
List *
tables_without_statistics(const Finding *finding)
{
	const NotedPairing *pairing = finding->pairing;
	List *tables = NIL;
	ListCell *cell;

	foreach(cell, finding->tables)
		tables = append_if_lacking(tables, lfirst(cell), InvalidAttrNumber);
	if (pairing == NULL)
		return tables;
	foreach(cell, pull_var_clause((Node *) extract_actual_clauses(pairing->conditions, false),
								  PVC_RECURSE_PLACEHOLDERS))
	{
		const Var *column = lfirst(cell);

		tables = append_if_lacking(tables, planner_rt_fetch(column->varno, pairing->root),
								   Max(column->varattno, InvalidAttrNumber));
	}
	return tables;
}

/*
 * link.c
 *	  What a remote scan can do for a join.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "catalog/pg_statistic.h"
#include "executor/execPartition.h"
#include "executor/executor.h"
#include "mb/pg_wchar.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"

#include "join_nodes/bloom/remote/remote_cursor.h"
#include "join_nodes/bloom/remote/facts.h"
#include "join_nodes/bloom/remote/link.h"
#include "join_nodes/bloom/remote/servers.h"

/* The protocol's bytes for each row and each value, and a guess at a value of unknown width. */
#define ROW_OVERHEAD 7
#define VALUE_OVERHEAD 4
#define DEFAULT_VALUE_BYTES 16
#define SAMPLED_VALUES 16

/* The share of a table's rows that meet conditions of which nothing is known. */
#define UNKNOWN_SELECTIVITY 0.1

/* postgres_fdw may have pushed down a join, a grouping or a limit. A false alarm costs a fence. */
static bool
reads_one_table(const BloomSite *site)
{
	return site->plan->scan.scanrelid > 0 && strstr(site->sql, " LIMIT ") == NULL &&
		   strstr(site->sql, " OFFSET ") == NULL;
}

BloomLink *
bloom_link_create(BloomTarget *target, const Oid *classes)
{
	BloomSite *site = bloom_site(target->node);
	BloomLink link = {.site = site, .target = target};
	BloomLink *made;

	if (site == NULL || bloom_has_side_effects(target->node))
		return NULL;
	link.format.encoding = GetDatabaseEncoding();
	link.format.ncolumns = link.condition.count = target->key.count;
	for (int i = 0; i < target->key.count; i++)
	{
		int column = bloom_site_column(site, target->key.position[i]);
		Var *origin = column > 0 ? bloom_site_column_origin(site, column, &link.local_table) : NULL;

		if (origin == NULL || (i > 0 && (Index) origin->varno != link.range_index))
			return NULL;
		link.condition.columns[i] = column;
		link.range_index = origin->varno;
		link.local_columns[i] = origin->varattno;
		link.format.columns[i] = bloom_key_type(origin->vartype, origin->vartypmod);
		if (bloom_key_class(link.format.columns[i].type) != classes[i])
			return NULL;
	}
	link.excluded = bloom_server_is_excluded(site->plan->fs_server);
	link.lists_joinery = !link.excluded && bloom_server_lists_joinery(site->plan->fs_server);
	link.was_analysed = bloom_is_analysed(link.local_table);
	link.rows = site->plan->scan.plan.plan_rows;

	made = palloc(sizeof(BloomLink));
	*made = link;
	site->conditions = lappend(site->conditions, &made->condition);
	return made;
}

/* The mean length as text of some values from the column's statistics; 0 if there are none. */
static double
sampled_text_bytes(HeapTuple statistics)
{
	AttStatsSlot slot;
	Oid output;
	bool is_varlena;
	int count;
	double bytes = 0;

	if (!get_attstatsslot(&slot, statistics, STATISTIC_KIND_HISTOGRAM, InvalidOid,
						  ATTSTATSSLOT_VALUES) &&
		!get_attstatsslot(&slot, statistics, STATISTIC_KIND_MCV, InvalidOid, ATTSTATSSLOT_VALUES))
		return 0;
	getTypeOutputInfo(slot.valuetype, &output, &is_varlena);
	count = Min(slot.nvalues, SAMPLED_VALUES);
	for (int i = 0; i < count; i++)
		bytes += (double) strlen(
			OidOutputFunctionCall(output, slot.values[(2 * i + 1) * slot.nvalues / (2 * count)]));
	free_attstatsslot(&slot);
	return bytes / Max(count, 1);
}

static double
value_bytes(const BloomSite *site, int column)
{
	Oid table;
	Var *origin = bloom_site_column_origin(site, column, &table);
	HeapTuple tuple;
	Form_pg_statistic statistics;
	double bytes;

	if (origin == NULL)
		return DEFAULT_VALUE_BYTES;
	tuple = SearchSysCache3(STATRELATTINH, ObjectIdGetDatum(table), Int16GetDatum(origin->varattno),
							BoolGetDatum(false));
	if (!HeapTupleIsValid(tuple))
		return DEFAULT_VALUE_BYTES;
	statistics = (Form_pg_statistic) GETSTRUCT(tuple);
	bytes = sampled_text_bytes(tuple);
	bytes = (bytes > 0 ? bytes : statistics->stawidth) * (1 - statistics->stanullfrac);
	ReleaseSysCache(tuple);
	return bytes;
}

/* Returns the remote numbers of the key's columns; NIL if one is missing. */
static List *
learn_columns(BloomLink *link, const BloomTableFacts *table)
{
	List *numbers = NIL;

	for (int i = 0; i < link->condition.count; i++)
	{
		const char *name = bloom_remote_column_name(link->local_table, link->local_columns[i]);
		const BloomField *field = table->fields;
		const BloomField *end = field + table->field_count;

		while (field < end && strncmp(field->name, name, NAMEDATALEN - 1) != 0)
			field++;
		if (field == end)
			return NIL;
		link->condition.table = field->table;
		link->condition.actual[i] = (BloomKeyType){field->type, field->typmod};
		numbers = lappend_int(numbers, field->number);
	}
	return numbers;
}

static bool
leads_to_key(const BloomRemoteIndex *index, List *key)
{
	List *leading = list_truncate(list_copy(index->columns), list_length(key));

	return list_difference_int(key, leading) == NIL ||
		   (index->unique && list_difference_int(index->columns, key) == NIL);
}

/* A partitioned table's index stands for one on each partition. An inherited table's does not. */
static void
learn_indexes(BloomLink *link, const BloomTableFacts *table, List *key)
{
	bool prunes =
		table->partition_key != NIL && list_difference_int(table->partition_key, key) == NIL;
	ListCell *cell;

	link->indexed_column = -1;
	link->index_has_key = false;
	foreach(cell, table->indexes)
	{
		const BloomRemoteIndex *index = lfirst(cell);

		for (int i = 0; i < list_length(key); i++)
			if (list_nth_int(key, i) == linitial_int(index->columns) &&
				(link->indexed_column < 0 || i < link->indexed_column))
				link->indexed_column = i;
		link->index_has_key |=
			leads_to_key(index, key) && (table->parts == 1 || table->partition_key != NIL);
	}

	link->table.lookups_per_key = 0;
	if (link->as_lookups || (!link->fenced && (link->index_has_key || link->indexed_column == 0)))
		link->table.lookups_per_key = prunes ? 1 : link->parts;
}

static void
learn_size(BloomLink *link, const BloomTableFacts *table)
{
	const ForeignScan *plan = link->site->plan;
	double planned = plan->scan.plan.plan_rows;

	if (!link->was_analysed)
		link->rows = table->rows * (plan->fdw_recheck_quals != NIL ? UNKNOWN_SELECTIVITY : 1);
	else if (link->rereadable && plan->fdw_recheck_quals == NIL)
		link->rows = Max(planned, table->rows);
	link->table.stored_rows = table->is_stored ? Max(table->rows, link->rows) : link->rows;
	link->table.fetch_size = link->site->fetch_size;

	link->row_bytes = ROW_OVERHEAD;
	for (int column = 1; column <= list_length(link->site->fetched); column++)
		link->row_bytes += VALUE_OVERHEAD + value_bytes(link->site, column);
}

static void
learn(BloomLink *link, const BloomInquiry *inquiry)
{
	const BloomTableFacts *table = inquiry->table;
	const char *encoding = PQparameterStatus(inquiry->connection, "server_encoding");
	List *key = table ? learn_columns(link, table) : NIL;

	link->usable = key != NIL;
	if (!link->usable)
		return;
	if (link->lists_joinery && inquiry->server->schema != NULL)
		link->schema = MemoryContextStrdup(link->site->scan->ss.ps.state->es_query_cxt,
										   inquiry->server->schema);
	link->same_encoding = encoding != NULL && strcmp(encoding, GetDatabaseEncodingName()) == 0;
	link->hashes_arrays = PQserverVersion(inquiry->connection) >= 140000;
	link->rereadable = table->is_stored && reads_one_table(link->site);
	link->fenced |= !link->rereadable;
	link->parts = Max(table->parts, 1);
	link->table.work_bytes = inquiry->server->work_bytes;
	link->table.timeout_seconds = inquiry->server->timeout_seconds;
	learn_indexes(link, table, key);
	learn_size(link, table);
}

void
bloom_links_inquire(List *links)
{
	List *asking = NIL;
	List *inquiries = NIL;
	ListCell *link_cell;
	ListCell *inquiry_cell;

	foreach(link_cell, links)
	{
		BloomLink *link = lfirst(link_cell);
		BloomInquiry *inquiry;
		PGconn *connection;

		if (link->excluded || (link->inquired && !link->condition.refused))
			continue;
		link->inquired = true;
		link->usable = link->condition.refused = false;
		link->schema = NULL;
		if ((connection = bloom_site_connection(link->site)) == NULL)
			continue;
		inquiry = palloc(sizeof(BloomInquiry));
		*inquiry = (BloomInquiry){connection, link->site->state->mapping, link->local_table,
								  bloom_remote_table_name(link->local_table), link->lists_joinery};
		asking = lappend(asking, link);
		inquiries = lappend(inquiries, inquiry);
	}
	if (inquiries != NIL)
		bloom_inquire(inquiries);
	forboth(link_cell, asking, inquiry_cell, inquiries)
		learn(lfirst(link_cell), lfirst(inquiry_cell));
}

static bool
may_leave_input_unread(const PlanState *node)
{
	if (IsA(node, ResultState))
		return ((const Result *) node->plan)->resconstantqual != NULL;
	if (IsA(node, AppendState))
		return ((const AppendState *) node)->as_prune_state != NULL &&
			   ((const AppendState *) node)->as_prune_state->do_exec_prune;
	if (IsA(node, MergeAppendState))
		return ((const MergeAppendState *) node)->ms_prune_state != NULL &&
			   ((const MergeAppendState *) node)->ms_prune_state->do_exec_prune;
	return false;
}

bool
bloom_link_is_unread(BloomLink *link)
{
	MemoryContext caller = MemoryContextSwitchTo(link->target->node->state->es_query_cxt);
	ListCell *cell;

	foreach(cell, link->target->route)
		if (((PlanState *) lfirst(cell))->chgParam != NULL)
			ExecReScan(lfirst(cell));
	MemoryContextSwitchTo(caller);
	return !link->site->was_read;
}

bool
bloom_link_is_ready(BloomLink *link)
{
	const ParamExecData *values = link->target->node->state->es_param_exec_vals;
	ListCell *cell;

	/* This comes first: until the nodes above are rescanned, an InitPlan seems up to date. */
	if (!bloom_link_is_unread(link))
		return false;
	foreach(cell, link->target->route)
		if (may_leave_input_unread(lfirst(cell)))
			return false;
	for (int id = -1; (id = bms_next_member(link->site->executor_parameters, id)) >= 0;)
		if (values[id].execPlan != NULL)
			return false;
	return true;
}

/*
 * site.c
 *	  A postgres_fdw scan whose remote query can be given further conditions.
 *
 * Whether a filter, a key list or nothing is best is known only once the keys are counted and the
 * remote server has been asked what it has. So the planned query is left alone, and wrapped when
 * the join runs:
 *
 *	  SELECT * FROM (planned query) s(c1, c2, ...) WHERE condition
 *
 * The remote planner flattens that. postgres_fdw does the rest, through the FDW interface: the
 * connection, user mapping, transaction, errors and cancels are its own. This file alone knows one
 * thing more, which is checked before use: the first three items of its plans' private list.
 */
#include "postgres.h"

#include "catalog/pg_collation.h"
#include "catalog/pg_type.h"
#include "executor/executor.h"
#include "foreign/fdwapi.h"
#include "foreign/foreign.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"

#include "join_nodes/bloom/remote/site.h"
#include "join_nodes/bloom/tap.h"

enum
{
	PRIVATE_SQL,
	PRIVATE_FETCHED,
	PRIVATE_FETCH_SIZE
};

bool
bloom_is_postgres_fdw(Oid server)
{
	char *handler =
		get_func_name(GetForeignDataWrapper(GetForeignServer(server)->fdwid)->fdwhandler);

	return handler != NULL && strcmp(handler, "postgres_fdw_handler") == 0;
}

static bool
has_known_layout(const ForeignScan *plan)
{
	List *private = plan->fdw_private;

	return list_length(private) > PRIVATE_FETCH_SIZE && list_nth(private, PRIVATE_SQL) &&
		   IsA(list_nth(private, PRIVATE_SQL), String) && list_nth(private, PRIVATE_FETCHED) &&
		   IsA(list_nth(private, PRIVATE_FETCHED), IntList) &&
		   list_nth(private, PRIVATE_FETCH_SIZE) &&
		   IsA(list_nth(private, PRIVATE_FETCH_SIZE), Integer);
}

BloomSite *
bloom_site(PlanState *node)
{
	ForeignScan *plan = (ForeignScan *) node->plan;
	BloomTap *tap;

	if (!IsA(node, ForeignScanState) || plan->operation != CMD_SELECT ||
		!bloom_is_postgres_fdw(plan->fs_server) || !has_known_layout(plan))
		return NULL;

	tap = bloom_tap(node);
	if (tap->site == NULL)
	{
		BloomSite *site = palloc0(sizeof(BloomSite));

		site->scan = (ForeignScanState *) node;
		site->plan = plan;
		site->sql = strVal(list_nth(plan->fdw_private, PRIVATE_SQL));
		site->fetched = list_nth(plan->fdw_private, PRIVATE_FETCHED);
		site->parameters = ExecInitExprList(plan->fdw_exprs, node);
		tap->site = site;
	}
	return tap->site;
}

int
bloom_site_column(const BloomSite *site, int position)
{
	Expr *expr = list_nth_node(TargetEntry, site->plan->scan.plan.targetlist, position)->expr;
	ListCell *cell;

	while (IsA(expr, RelabelType))
		expr = ((RelabelType *) expr)->arg;
	if (!IsA(expr, Var) || ((Var *) expr)->varattno <= 0)
		return 0;
	foreach(cell, site->fetched)
		if (lfirst_int(cell) == ((Var *) expr)->varattno)
			return foreach_current_index(cell) + 1;
	return 0;
}

Var *
bloom_site_column_origin(const BloomSite *site, int column, Oid *table)
{
	int number = list_nth_int(site->fetched, column - 1);
	int relid = (int) site->plan->scan.scanrelid;
	Var *origin;

	if (number <= 0)
		return NULL;
	if (relid > 0)
	{
		Form_pg_attribute attribute =
			TupleDescAttr(site->scan->ss.ss_ScanTupleSlot->tts_tupleDescriptor, number - 1);

		origin = makeVar(relid, (AttrNumber) number, attribute->atttypid, attribute->atttypmod,
						 attribute->attcollation, 0);
	}
	else
		origin = (Var *) list_nth_node(TargetEntry, site->plan->fdw_scan_tlist, number - 1)->expr;
	if (!IsA(origin, Var) || origin->varattno <= 0)
		return NULL;
	*table = exec_rt_fetch(origin->varno, site->scan->ss.ps.state)->relid;
	return origin;
}

Const *
bloom_text_parameter(const char *string)
{
	return makeConst(TEXTOID, -1, DEFAULT_COLLATION_OID, -1, CStringGetTextDatum(string), false,
					 false);
}

static void
append_fragment(StringInfo sql, List **parameters, const BloomCondition *fragment)
{
	*parameters = lappend(*parameters, fragment->parameter);
	appendStringInfo(sql, "%s$%d%s", fragment->before, list_length(*parameters), fragment->after);
}

/* Appends FROM and WHERE. The list starts with the planned query's parameters. */
static void
append_source(StringInfo sql, List **parameters, const BloomSite *site, List *conditions)
{
	const char *keyword = " WHERE ";
	ListCell *cell;

	appendStringInfo(sql, " FROM (%s) s(", site->sql);
	for (int column = 1; column <= list_length(site->fetched); column++)
		appendStringInfo(sql, "%sc%d", column > 1 ? ", " : "", column);
	appendStringInfoChar(sql, ')');
	foreach(cell, conditions)
	{
		const BloomCondition *condition = lfirst(cell);

		if (condition->parameter == NULL)
			continue;
		appendStringInfoString(sql, keyword);
		append_fragment(sql, parameters, condition);
		keyword = " AND ";
	}
}

/* The query's plan may be cached and shared, so it is never changed. */
static ForeignScan *
copy_plan(const BloomSite *site)
{
	ForeignScan *plan = palloc(sizeof(ForeignScan));

	*plan = *site->plan;
	plan->fdw_private = list_copy(plan->fdw_private);
	return plan;
}

static ForeignScan *
restricted_plan(const BloomSite *site)
{
	ForeignScan *plan = copy_plan(site);
	StringInfoData sql;

	initStringInfo(&sql);
	appendStringInfoString(&sql, "SELECT *");
	plan->fdw_exprs = list_copy(plan->fdw_exprs);
	append_source(&sql, &plan->fdw_exprs, site, site->conditions);
	if (list_length(plan->fdw_exprs) > list_length(site->plan->fdw_exprs))
		lfirst(list_nth_cell(plan->fdw_private, PRIVATE_SQL)) = makeString(sql.data);
	return plan;
}

void
bloom_site_restart(BloomSite *site)
{
	ForeignScanState *scan = site->scan;
	EState *estate = scan->ss.ps.state;
	MemoryContext query_context = estate->es_query_cxt;
	int jit_flags = estate->es_jit_flags;
	MemoryContext caller;

	scan->fdwroutine->EndForeignScan(scan);
	ExecClearTuple(scan->ss.ss_ScanTupleSlot);
	scan->fdw_state = NULL;
	scan->ss.ps.plan = &site->plan->scan.plan;

	if (site->context == NULL)
		site->context =
			AllocSetContextCreate(query_context, "Bloom Join site", ALLOCSET_SMALL_SIZES);
	MemoryContextReset(site->context);

	/* A scan expects to begin once a query: its memory and compiled code would pile up. */
	caller = MemoryContextSwitchTo(site->context);
	scan->ss.ps.plan = &restricted_plan(site)->scan.plan;
	estate->es_query_cxt = site->context;
	estate->es_jit_flags = 0;
	PG_TRY();
	{
		scan->fdwroutine->BeginForeignScan(scan, 0);
	}
	PG_FINALLY();
	{
		estate->es_query_cxt = query_context;
		estate->es_jit_flags = jit_flags;
	}
	PG_END_TRY();
	MemoryContextSwitchTo(caller);
}

/* Such a plan as postgres_fdw makes for an aggregate that it has pushed down. */
static ForeignScan *
question_plan(const BloomSite *site, const char *sql, List *parameters, int column_count)
{
	ForeignScan *plan = copy_plan(site);
	List *fetched = NIL;

	plan->scan = (Scan){.plan.type = T_ForeignScan};
	plan->fdw_scan_tlist = NIL;
	plan->fdw_recheck_quals = NIL;
	plan->fdw_exprs = parameters;
	plan->fsSystemCol = false;
	for (AttrNumber column = 1; column <= (AttrNumber) column_count; column++)
	{
		Expr *value = (Expr *) makeNullConst(TEXTOID, -1, DEFAULT_COLLATION_OID);
		Expr *output = (Expr *) makeVar(INDEX_VAR, column, TEXTOID, -1, DEFAULT_COLLATION_OID, 0);

		plan->fdw_scan_tlist =
			lappend(plan->fdw_scan_tlist, makeTargetEntry(value, column, NULL, false));
		plan->scan.plan.targetlist =
			lappend(plan->scan.plan.targetlist, makeTargetEntry(output, column, NULL, false));
		fetched = lappend_int(fetched, column);
	}
	plan->fdw_private = list_make3(makeString(pstrdup(sql)), fetched, makeInteger(2));
	return plan;
}

char **
bloom_site_ask(BloomSite *site, const char *sql, List *parameters, int column_count)
{
	EState *query = site->scan->ss.ps.state;
	EState *estate = CreateExecutorState();
	char **answer = palloc0(column_count * sizeof(char *));
	MemoryContext caller = MemoryContextSwitchTo(estate->es_query_cxt);
	PlanState *scan;
	TupleTableSlot *row;

	/* postgres_fdw finds the user mapping through the range table. */
	estate->es_range_table = query->es_range_table;
	estate->es_range_table_size = query->es_range_table_size;
	estate->es_snapshot = query->es_snapshot;
	scan = ExecInitNode(&question_plan(site, sql, parameters, column_count)->scan.plan, estate, 0);
	row = ExecProcNode(scan);
	if (TupIsNull(row))
		ereport(ERROR, errcode(ERRCODE_FDW_ERROR),
				errmsg("server \"%s\" returned no row to Bloom Join",
					   GetForeignServer(site->plan->fs_server)->servername));
	slot_getallattrs(row);

	MemoryContextSwitchTo(caller);
	for (int i = 0; i < column_count; i++)
		if (!row->tts_isnull[i])
			answer[i] = TextDatumGetCString(row->tts_values[i]);
	ExecEndNode(scan);
	ExecResetTupleTable(estate->es_tupleTable, false);
	FreeExecutorState(estate);
	return answer;
}

/* The planned query's parameters, with the values that they have now. */
static List *
current_parameters(const BloomSite *site)
{
	List *values = NIL;
	ListCell *cell;

	foreach(cell, site->parameters)
	{
		ExprState *state = lfirst(cell);
		Node *expr = (Node *) state->expr;
		bool isnull;
		Datum value = ExecEvalExprSwitchContext(state, site->scan->ss.ps.ps_ExprContext, &isnull);
		int16 length;
		bool by_value;

		get_typlenbyval(exprType(expr), &length, &by_value);
		values = lappend(values, makeConst(exprType(expr), exprTypmod(expr), exprCollation(expr),
										   length, value, isnull, by_value));
	}
	return values;
}

char *
bloom_site_aggregate(BloomSite *site, const BloomCondition *aggregate,
					 const BloomCondition *condition)
{
	List *parameters = current_parameters(site);
	StringInfoData sql;

	initStringInfo(&sql);
	appendStringInfoString(&sql, "SELECT ");
	append_fragment(&sql, &parameters, aggregate);
	append_source(&sql, &parameters, site, list_make1(unconstify(BloomCondition *, condition)));
	return bloom_site_ask(site, sql.data, parameters, 1)[0];
}

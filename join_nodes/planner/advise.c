/*
 * advise.c
 *	  joinery_advise(): which node serves each join of a query, or why none does.
 */
#include "postgres.h"

#include "executor/executor.h"
#include "funcapi.h"
#include "tcop/tcopprot.h"
#include "utils/builtins.h"
#include "utils/snapmgr.h"

#include "join_nodes/planner/decisions.h"

typedef enum AdviceColumn
{
	ADVICE_RELATIONS,
	ADVICE_METHOD,
	ADVICE_SERVED,
	ADVICE_REASON,
	ADVICE_REMEDY,
	ADVICE_COLUMNS
} AdviceColumn;

static void
report_join(const Decision *decision, ReturnSetInfo *result)
{
	Datum values[ADVICE_COLUMNS];
	bool nulls[ADVICE_COLUMNS] = {false};
	bool served = decision->offer != NULL || decision->is_replaced;

	values[ADVICE_RELATIONS] = CStringGetTextDatum(decision->relations);
	values[ADVICE_METHOD] = CStringGetTextDatum(decision->method);
	values[ADVICE_SERVED] = BoolGetDatum(served);
	values[ADVICE_REASON] = CStringGetTextDatum(decision->reasons);
	values[ADVICE_REMEDY] = CStringGetTextDatum(decision->remedies);
	nulls[ADVICE_REASON] = served;
	nulls[ADVICE_REMEDY] = decision->remedies[0] == '\0';
	tuplestore_putvalues(result->setResult, result->setDesc, values, nulls);
}

/* Starting the executor as EXPLAIN does checks the privileges, and runs nothing. */
static void
check_privileges(PlannedStmt *plan, const char *source)
{
	QueryDesc *query = CreateQueryDesc(plan, source, GetActiveSnapshot(), InvalidSnapshot,
									   None_Receiver, NULL, NULL, 0);

	ExecutorStart(query, EXEC_FLAG_EXPLAIN_ONLY);
	ExecutorEnd(query);
	FreeQueryDesc(query);
}

static void
advise_on(Query *query, const char *source, ReturnSetInfo *result)
{
	List *decisions;
	ListCell *cell;

	check_privileges(plan_with_decisions(pg_plan_query, query, source, CURSOR_OPT_PARALLEL_OK, NULL,
										 true, &decisions),
					 source);
	foreach(cell, decisions)
		report_join(lfirst(cell), result);
}

static RawStmt *
parse_one_query(const char *source)
{
	List *statements = pg_parse_query(source);
	Node *statement;

	if (list_length(statements) != 1)
		ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("joinery_advise takes exactly one statement"));

	statement = linitial_node(RawStmt, statements)->stmt;
	if (!(IsA(statement, SelectStmt) && ((SelectStmt *) statement)->intoClause == NULL) &&
		!IsA(statement, InsertStmt) && !IsA(statement, UpdateStmt) && !IsA(statement, DeleteStmt) &&
		!IsA(statement, MergeStmt))
		ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("joinery_advise takes a SELECT, INSERT, UPDATE, DELETE or MERGE statement"));
	return linitial(statements);
}

/* Makes an error's position refer to the advised query, not to the call. */
static void
point_into_query(void *source)
{
	int position = geterrposition();

	if (position > 0)
	{
		errposition(0);
		internalerrposition(position);
		internalerrquery(source);
	}
}

PG_FUNCTION_INFO_V1(joinery_advise);

Datum
joinery_advise(PG_FUNCTION_ARGS)
{
	char *source = text_to_cstring(PG_GETARG_TEXT_PP(0));
	ErrorContextCallback on_error = {error_context_stack, point_into_query, source};
	ListCell *cell;

	InitMaterializedSRF(fcinfo, 0);
	error_context_stack = &on_error;
	foreach(cell,
			pg_analyze_and_rewrite_fixedparams(parse_one_query(source), source, NULL, 0, NULL))
		if (lfirst_node(Query, cell)->commandType != CMD_UTILITY)
			advise_on(lfirst(cell), source, (ReturnSetInfo *) fcinfo->resultinfo);
	error_context_stack = on_error.previous;
	return (Datum) 0;
}

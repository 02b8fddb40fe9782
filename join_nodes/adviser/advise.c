/*
 * advise.c
 *	  joinery_advise(): which node serves each join and subquery of a statement, or why none does.
 *
 * The statement is planned as it would be for running, while the nodes' reasons for declining are
 * collected.  The finished plan says what to report on.  Each remedy is then checked by planning
 * again as if it had been applied.
 */
#include "postgres.h"

#include "executor/executor.h"
#include "funcapi.h"
#include "tcop/tcopprot.h"
#include "utils/builtins.h"
#include "utils/snapmgr.h"

#include "join_nodes/adviser/adviser.h"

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
put_row(ReturnSetInfo *result, const Finding *finding, List *reasons, List *remedies)
{
	Datum values[ADVICE_COLUMNS] = {[ADVICE_RELATIONS] = CStringGetTextDatum(finding->relations),
									[ADVICE_METHOD] = CStringGetTextDatum(finding->method),
									[ADVICE_SERVED] = BoolGetDatum(finding->served),
									[ADVICE_REASON] = CStringGetTextDatum(join_lines(reasons)),
									[ADVICE_REMEDY] = CStringGetTextDatum(join_lines(remedies))};
	bool nulls[ADVICE_COLUMNS] = {
		[ADVICE_REASON] = reasons == NIL, [ADVICE_REMEDY] = remedies == NIL};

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
advise_on(const Query *query, const char *source, ReturnSetInfo *result)
{
	Listener listener = {0};
	PlannedStmt *statement = plan_supposing(query, source, NIL, &listener);
	List *findings;
	ListCell *cell;

	check_privileges(statement, source);
	findings = examine_plan(statement, listener.pairings);
	foreach(cell, findings)
	{
		const Finding *finding = lfirst(cell);
		const char *lateral = finding->pairing != NULL ? lateral_form_of(finding->pairing) : NULL;
		List *reasons = list_copy(finding->reasons);
		List *remedies = NIL;
		ListCell *table;

		foreach(table, tables_without_statistics(finding))
		{
			const char *name = qualified_table_name(lfirst_oid(table));

			if (!finding->served)
				reasons = lappend(reasons,
								  psprintf("%s lacks statistics, so estimates are guesses", name));
			remedies = lappend(remedies, psprintf("ANALYZE %s;", name));
		}
		remedies =
			list_concat(remedies, checked_remedies(query, source, statement, findings, finding));
		if (lateral != NULL)
		{
			reasons =
				lappend(reasons, "the join makes many pairs for each row, of which the query "
								 "keeps the nearest; a LATERAL subquery would find just that");
			remedies = lappend(remedies, psprintf("-- %s", lateral));
		}
		put_row(result, finding, reasons, remedies);
	}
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

/*
 * postponed.c
 *	  Puts off the pairs whose test might fail, in a join that may never need them.
 *
 * Stock stops at the first match of an EXISTS, or when a LIMIT is full, and so may never reach a
 * row with a zero divisor.  We meet pairs in another order.  But if such pairs come after all
 * others, we need one only where stock did too.
 *
 * An inner join keeps those pairs for its end.  A semi or anti join keeps their inner rows, and
 * tries them for each outer row that has found no other match.
 */
#include "postgres.h"

#include "executor/executor.h"
#include "miscadmin.h"
#include "utils/tuplestore.h"

#include "join_nodes/executor/checked.h"
#include "join_nodes/executor/execution.h"

/* Hardly any pair is put off, so they get the least that work_mem can be. */
#define POSTPONED_KB 64

typedef struct Postponed
{
	List *doubts;		   /* CheckedExprs */
	ExprState *conditions; /* all of the join's */
	Tuplestorestate *store;
	TupleTableSlot *stored;
	TupleTableSlot *pair;
	bool *nulls;
} Postponed;

Postponed *
postponed_create(JoineryState *join, List *doubts, List *conditions)
{
	PlanState *node = &join->base.ss.ps;
	Postponed *postponed = palloc0(sizeof(Postponed));
	ListCell *cell;

	foreach(cell, doubts)
		postponed->doubts = lappend(postponed->doubts, checked_expr_create(lfirst(cell), node));
	postponed->conditions = ExecInitQual(conditions, node);
	postponed->stored = ExecInitExtraTupleSlot(node->state, join->columns, &TTSOpsMinimalTuple);
	postponed->pair =
		ExecStoreAllNullTuple(ExecInitExtraTupleSlot(node->state, join->columns, &TTSOpsVirtual));
	postponed->nulls = palloc(join->columns->natts * sizeof(bool));
	return postponed;
}

static bool
is_doubtful(JoineryState *join)
{
	ExprContext *context = join->base.ss.ps.ps_ExprContext;
	ListCell *cell;
	Datum value;
	bool isnull;

	ResetExprContext(context);
	context->ecxt_scantuple = join->base.ss.ss_ScanTupleSlot;
	foreach(cell, join->postponed->doubts)
		if (!checked_expr_evaluate(lfirst(cell), context, &value, &isnull))
			return true;
	return false;
}

static bool
is_column_of(const JoinInput *input, int column)
{
	return column >= input->first_column && column < input->first_column + input->column_count;
}

bool
postpone_if_doubtful(JoineryState *join)
{
	Postponed *postponed = join->postponed;
	JoinInput *inner = &join->side[INNER_SIDE];

	if (!is_doubtful(join))
		return false;

	/* A semi or anti join has no other use for this flag, and it saves keeping a row twice. */
	if (join->first_match_only)
	{
		if (*inner->matched)
			return true;
		*inner->matched = true;
	}
	if (postponed->store == NULL)
		postponed->store = tuplestore_begin_heap(false, false, POSTPONED_KB);
	for (int i = 0; i < join->columns->natts; i++)
		postponed->nulls[i] =
			join->nulls[i] || !join->kept[i] ||
			!(is_column_of(inner, i) ||
			  (!join->first_match_only && is_column_of(&join->side[OUTER_SIDE], i)));
	tuplestore_putvalues(postponed->store, join->columns, join->values, postponed->nulls);
	return true;
}

TupleTableSlot *
next_postponed_match(JoineryState *join)
{
	Postponed *postponed = join->postponed;
	ExprContext *context = join->base.ss.ps.ps_ExprContext;
	TupleTableSlot *pair = postponed->pair;

	if (postponed->store == NULL)
		return NULL;
	if (join->first_match_only)
		tuplestore_rescan(postponed->store);
	while (tuplestore_gettupleslot(postponed->store, true, false, postponed->stored))
	{
		CHECK_FOR_INTERRUPTS();
		slot_getallattrs(postponed->stored);
		for (int i = 0; i < join->columns->natts; i++)
		{
			bool is_loaded = join->first_match_only && is_column_of(&join->side[OUTER_SIDE], i);

			pair->tts_values[i] = is_loaded ? join->values[i] : postponed->stored->tts_values[i];
			pair->tts_isnull[i] = is_loaded ? join->nulls[i] : postponed->stored->tts_isnull[i];
		}
		ResetExprContext(context);
		context->ecxt_scantuple = pair;
		if (ExecQual(postponed->conditions, context))
			return pair;
	}
	return NULL;
}

void
forget_postponed(JoineryState *join)
{
	if (join->postponed == NULL || join->postponed->store == NULL)
		return;
	ExecClearTuple(join->postponed->stored);
	tuplestore_end(join->postponed->store);
	join->postponed->store = NULL;
}

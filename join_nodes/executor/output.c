/*
 * output.c
 *	  Turns a node's events into the rows of an inner, outer, semi or anti join.
 */
#include "postgres.h"

#include "executor/executor.h"
#include "miscadmin.h"

#include "join_nodes/executor/execution.h"
#include "join_nodes/executor/lookup_method.h"

/* The column of each entry of a target list; NULL if one of them is an expression. */
static int *
plain_columns(List *targetlist)
{
	int *columns = palloc(list_length(targetlist) * sizeof(int));
	ListCell *cell;

	foreach(cell, targetlist)
	{
		Expr *expr = lfirst_node(TargetEntry, cell)->expr;

		if (!IsA(expr, Var))
			return NULL;
		columns[foreach_current_index(cell)] = ((Var *) expr)->varattno - 1;
	}
	return columns;
}

void
init_output(JoineryState *join)
{
	PlanState *node = &join->base.ss.ps;

	join->result_columns = plain_columns(node->plan->targetlist);
	join->result_slot = node->ps_ResultTupleSlot;
	if (join->result_slot == NULL)
		join->result_slot =
			ExecInitExtraTupleSlot(node->state, ExecGetResultType(node), &TTSOpsVirtual);
	if (join->side[OUTER_SIDE].preserved || join->side[INNER_SIDE].preserved)
		join->padded_slot = ExecStoreAllNullTuple(
			ExecInitExtraTupleSlot(node->state, join->columns, &TTSOpsVirtual));
}

/* Not inlined, nor is compute_row(): their variables would cost every row a check of the stack. */
static pg_noinline bool
passes(JoineryState *join, ExprState *qual, TupleTableSlot *source)
{
	ExprContext *context = join->base.ss.ps.ps_ExprContext;

	ResetExprContext(context);
	context->ecxt_scantuple = source;
	return ExecQual(qual, context);
}

bool
join_pair_passes(JoineryState *join)
{
	return !join->has_residual ||
		   passes(join, join->residual[false], join->base.ss.ss_ScanTupleSlot);
}

/* The row that the loaded pair gives, if any. */
static inline TupleTableSlot *
row_for_pair(JoineryState *join)
{
	TupleTableSlot *pair = join->base.ss.ss_ScanTupleSlot;
	ExprState *residual = join->residual[join->pair_is_sure];

	if (join->first_match_only && *join->side[OUTER_SIDE].matched)
		return NULL;
	if (unlikely(join->postponed != NULL) && postpone_if_doubtful(join))
		return NULL;
	if (residual != NULL && !passes(join, residual, pair))
	{
		InstrCountFiltered2(join, 1);
		return NULL;
	}
	if (join->jointype == JOIN_INNER)
		return pair;
	*join->side[OUTER_SIDE].matched = true;
	if (!join->first_match_only)
		*join->side[INNER_SIDE].matched = true;
	return join->jointype == JOIN_ANTI ? NULL : pair;
}

/* The row that a finished row gives, if any: a copy, so that the other side stays loaded. */
static TupleTableSlot *
row_for_finished(JoineryState *join, const JoinInput *input)
{
	TupleTableSlot *padded = join->padded_slot;

	if (!input->preserved || *input->matched)
		return NULL;
	if (unlikely(join->postponed != NULL))
	{
		TupleTableSlot *pair = next_postponed_match(join);

		Assert(join->first_match_only);
		if (join->jointype == JOIN_SEMI)
			return pair;
		if (pair != NULL)
			return NULL;
	}
	memset(padded->tts_isnull, true, join->columns->natts * sizeof(bool));
	for (int i = input->first_column; i < input->first_column + input->column_count; i++)
	{
		padded->tts_values[i] = join->values[i];
		padded->tts_isnull[i] = join->nulls[i];
	}
	return padded;
}

static pg_noinline TupleTableSlot *
compute_row(JoineryState *join, TupleTableSlot *source)
{
	ExprContext *context = join->base.ss.ps.ps_ExprContext;

	ResetExprContext(context);
	context->ecxt_scantuple = source;
	return ExecProject(join->base.ss.ps.ps_ProjInfo);
}

static inline TupleTableSlot *
project(JoineryState *join, TupleTableSlot *source)
{
	TupleTableSlot *result = join->result_slot;
	const int *columns = join->result_columns;

	join->usage.rows++;
	if (columns == NULL)
		return compute_row(join, source);

	/* A virtual slot that owns no memory can be overwritten in place. */
	if (unlikely(TTS_SHOULDFREE(result) || TTS_EMPTY(result)))
		ExecStoreVirtualTuple(ExecClearTuple(result));

	const Datum *source_values = source->tts_values;
	const bool *source_nulls = source->tts_isnull;
	Datum *values = result->tts_values;
	bool *nulls = result->tts_isnull;

	for (int i = 0, count = result->tts_nvalid; i < count; i++)
	{
		int column = columns[i];

		values[i] = source_values[column];
		nulls[i] = source_nulls[column];
	}
	return result;
}

TupleTableSlot *
exec_join(CustomScanState *node)
{
	JoineryState *join = (JoineryState *) node;

	while (!join->finished)
	{
		MemoryContext context PG_USED_FOR_ASSERTS_ONLY = CurrentMemoryContext;
		JoinEvent event = join->next(join);
		TupleTableSlot *row = NULL;

		Assert(CurrentMemoryContext == context);
		if (likely(event == JOIN_EVENT_PAIR))
			row = row_for_pair(join);
		else if (event == JOIN_EVENT_END)
			join->finished = join->usage.ran = true;
		else
			row = row_for_finished(
				join, &join->side[event == JOIN_EVENT_OUTER_DONE ? OUTER_SIDE : INNER_SIDE]);

		if (row != NULL)
		{
			if (node->ss.ps.qual == NULL || passes(join, node->ss.ps.qual, row))
				return project(join, row);
			InstrCountFiltered1(join, 1);
		}
		CHECK_FOR_INTERRUPTS();
	}
	if (join->postponed != NULL && !join->first_match_only)
	{
		TupleTableSlot *pair = next_postponed_match(join);

		return pair != NULL ? project(join, pair) : NULL;
	}
	return NULL;
}

TupleTableSlot *
lookup_output(JoineryState *join, JoinRow *row)
{
	TupleTableSlot *pair = join->base.ss.ss_ScanTupleSlot;
	ExprState *residual = join->residual[join->pair_is_sure];

	CHECK_FOR_INTERRUPTS();
	join_load(join, INNER_SIDE, row);
	return residual == NULL || passes(join, residual, pair) ? project(join, pair) : NULL;
}

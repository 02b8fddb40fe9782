/*
 * input.c
 *	  Reading a join's inputs into its columns.
 */
#include "postgres.h"

#include "executor/executor.h"

#include "join_nodes/executor/execution.h"
#include "support/exprs.h"
#include "join_nodes/executor/lookup_method.h"

typedef struct ComputedColumn
{
	int column;
	ExprState *expr;

	/* If one of so many keys is NULL, stock's hash join does not compute this one. */
	int keys_before;
} ComputedColumn;

/* Returns the first column after this side's computed ones. */
int
init_input(JoineryState *join, JoinSide side, int first_computed, int key_count)
{
	JoinInput *input = &join->side[side];
	PlanState *node = &join->base.ss.ps;
	List *exprs = list_nth(join_plan(join)->custom_exprs, side);
	ListCell *cell;

	input->matched = &input->own_matched;
	input->expr_count = list_length(exprs) - key_count;
	input->expr_columns = palloc(list_length(exprs) * sizeof(int));
	input->computed = palloc(list_length(exprs) * sizeof(ComputedColumn));
	foreach(cell, exprs)
	{
		Expr *expr = without_relabeling(lfirst(cell));
		int column = first_computed + foreach_current_index(cell);

		if (IsA(expr, Var))
			column = ((Var *) expr)->varattno - 1;
		else if (!join->rechecking)
			input->computed[input->computed_count++] = (ComputedColumn){
				column, ExecInitExpr(expr, node),
				join->method->compares_keys ? foreach_current_index(cell) - input->expr_count : 0};
		input->expr_columns[foreach_current_index(cell)] = column;
	}

	if (input->computed_count > 0)
	{
		input->context = CreateExprContext(node->state);
		input->context->ecxt_scantuple = join->base.ss.ss_ScanTupleSlot;
	}
	if (input->state != NULL)
		input->reader = page_scan_create(input->state);
	return first_computed + list_length(exprs);
}

void
init_input_layout(JoineryState *join, JoinSide side)
{
	JoinInput *input = &join->side[side];
	bool *wanted = palloc0(join->columns->natts * sizeof(bool));

	memcpy(wanted + input->first_column, join->kept + input->first_column,
		   input->column_count * sizeof(bool));
	for (int i = 0; i < input->computed_count; i++)
		wanted[input->computed[i].column] = join->kept[input->computed[i].column];
	row_layout_init(&input->layout, join->columns, wanted, input->extra_bytes);
	pfree(wanted);
}

static void
compute_columns(JoineryState *join, JoinInput *input)
{
	ResetExprContext(input->context);
	for (int i = 0; i < input->computed_count; i++)
	{
		int column = input->computed[i].column;

		join->nulls[column] = false;
		for (int key = 0; key < input->computed[i].keys_before; key++)
			join->nulls[column] |= join->nulls[input->expr_columns[input->expr_count + key]];
		if (!join->nulls[column])
			join->values[column] = ExecEvalExprSwitchContext(input->computed[i].expr,
															 input->context, &join->nulls[column]);
	}
}

static inline void
finish_read(JoineryState *join, JoinSide side)
{
	JoinInput *input = &join->side[side];

	input->own_matched = false;
	input->matched = &input->own_matched;
	if (input->computed_count > 0)
		compute_columns(join, input);
}

static bool
turn_page(JoineryState *join, JoinInput *input)
{
	input->next_in_page = 0;
	while (page_scan_next_page(input->reader))
	{
		if (input->page_filter != NULL)
			input->page_filter(join, input->reader);
		if (input->reader->count > 0)
			return true;
	}
	return false;
}

static inline bool
read_from_page(JoineryState *join, JoinInput *input)
{
	do
	{
		if (unlikely(input->next_in_page >= input->reader->count) && !turn_page(join, input))
			return false;
	} while (!page_scan_accepts(input->reader, input->next_in_page++));
	page_scan_row(input->reader, input->next_in_page - 1, join->values + input->first_column,
				  join->nulls + input->first_column);
	return true;
}

static inline bool
read_from_plan(JoineryState *join, JoinInput *input)
{
	TupleTableSlot *slot = ExecProcNode(input->state);
	Datum *values = join->values + input->first_column;
	bool *nulls = join->nulls + input->first_column;

	if (TupIsNull(slot))
		return false;
	slot_getsomeattrs(slot, input->column_count);
	for (int i = 0, count = input->column_count; i < count; i++)
	{
		values[i] = slot->tts_values[i];
		nulls[i] = slot->tts_isnull[i];
	}
	return true;
}

static pg_noinline void
load_peeked(JoineryState *join, JoinInput *input)
{
	for (int i = 0; i < input->column_count; i++)
	{
		join->values[input->first_column + i] = input->peeked[i].value;
		join->nulls[input->first_column + i] = input->peeked[i].isnull;
	}
	pfree(input->peeked);
	input->peeked = NULL;
}

static inline bool
read_columns(JoineryState *join, JoinInput *input)
{
	/* A scan that is called after its end would start again. */
	if (unlikely(input->exhausted) ||
		!(input->reader != NULL ? read_from_page(join, input) : read_from_plan(join, input)))
		input->exhausted = true;
	return !input->exhausted;
}

bool
join_read(JoineryState *join, JoinSide side)
{
	JoinInput *input = &join->side[side];

	Assert((join->begun || join->rechecking) && input->state != NULL);
	if (unlikely(input->peeked != NULL))
		load_peeked(join, input);
	else if (!read_columns(join, input))
		return false;
	finish_read(join, side);
	return true;
}

/* Reads a side's first row, for join_read() to load later.  False if it has none. */
static bool
peek(JoineryState *join, JoinInput *input)
{
	/* A node may keep its inner rows over a rescan. */
	if (input->has_rows)
		return true;
	if (!read_columns(join, input))
		return false;
	input->peeked = palloc(Max(input->column_count, 1) * sizeof(NullableDatum));
	for (int i = 0; i < input->column_count; i++)
		input->peeked[i] = (NullableDatum){join->values[input->first_column + i],
										   join->nulls[input->first_column + i]};
	return input->has_rows = true;
}

bool
join_peek(JoineryState *join, JoinSide side)
{
	return peek(join, &join->side[side]);
}

/* The rest of the page on which peeking found a row meets the filters that have come since. */
static void
resume_page(JoineryState *join, JoinInput *input)
{
	PageScan *reader = input->reader;
	int first = input->next_in_page - 1;

	pfree(input->peeked);
	input->peeked = NULL;
	reader->count -= first;
	memmove(reader->tuples, reader->tuples + first, reader->count * sizeof(HeapTupleHeader));
	if (input->page_filter != NULL)
		input->page_filter(join, reader);
}

bool
join_read_page(JoineryState *join, JoinSide side)
{
	JoinInput *input = &join->side[side];

	if (input->peeked != NULL)
		resume_page(join, input);
	else if (!input->exhausted)
		input->exhausted = !turn_page(join, input);
	return !input->exhausted;
}

/* With one input empty, the other's rows are output as they come or not at all. */
static JoinEvent
next_without_partners(JoineryState *join)
{
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
	{
		JoinInput *input = &join->side[side];

		if (!join_type_preserves(join->jointype, side))
			continue;
		if (input->peeked != NULL)
			load_peeked(join, input);
		else if (!read_columns(join, input))
			continue;
		input->own_matched = false;
		input->matched = &input->own_matched;
		return JOIN_EVENT_DONE(side);
	}
	return JOIN_EVENT_END;
}

/*
 * The first step of a join in which something may fail.  If either input is empty, stock computes
 * no operand, and need not start the other input.
 */
JoinEvent
start_inputs(JoineryState *join)
{
	JoinInput *outer = &join->side[OUTER_SIDE];
	JoinInput *inner = &join->side[INNER_SIDE];
	bool inner_first = plan_setting(join_plan(join), SETTING_PEEKS) == PEEK_INNER_FIRST;

	if (peek(join, inner_first ? inner : outer) && peek(join, inner_first ? outer : inner))
		join->next = join->method->next;
	else
		join->next = next_without_partners;
	return join->next(join);
}

void
join_rewind(JoineryState *join, JoinSide side)
{
	JoinInput *input = &join->side[side];

	if (input->peeked != NULL)
		pfree(input->peeked);
	input->peeked = NULL;
	input->has_rows = input->exhausted = false;
	input->next_in_page = 0;
	input->matched = &input->own_matched;
	if (input->reader != NULL)
		input->reader->count = 0;

	/* A plan whose parameters have changed rescans itself when it is next called. */
	if (input->state != NULL && input->state->chgParam == NULL)
		ExecReScan(input->state);
}

Datum
join_evaluate_constant(JoineryState *join, int index, bool *isnull)
{
	ExprContext *context = join->base.ss.ps.ps_ExprContext;

	context->ecxt_scantuple = join->base.ss.ss_ScanTupleSlot;
	return ExecEvalExprSwitchContext(list_nth(join->constants, index), context, isnull);
}

void
lookup_compute_operands(JoineryState *join)
{
	finish_read(join, OUTER_SIDE);
}

/*
 * sorted_input.c
 *	  A sorted input in the guise of a bbtree.
 *
 * The inner side may have to return to a key whose rows span chunks. Its rows therefore pass
 * through a tuplestore, which holds them from the first chunk that may be wanted again.
 */
#include "postgres.h"

#include "catalog/pg_type.h"
#include "executor/executor.h"
#include "lib/stringinfo.h"
#include "miscadmin.h"
#include "utils/tuplestore.h"

#include "join_nodes/bf_merge/sorted_input.h"

/* Chunks start small, for the sake of a LIMIT. */
#define FIRST_CHUNK_ROWS 16

/* The tuplestore's read pointers. */
#define READ_POINTER 0
#define KEPT_POINTER 1

struct SortedInput
{
	JoineryState *join;
	JoinSide side;
	const MergeSpec *spec;
	MemoryContext context;
	Size budget;
	int key_fields[INDEX_MAX_KEYS];

	BBTreeSegment segment;
	int chunk_rows;
	Arena arena;
	JoinRow *rows[BBTREE_MAX_LEAF_ROWS];

	Tuplestorestate *store;
	TupleTableSlot *slot;
	StringInfoData wrapped; /* a row as a bytea */
	bool has_kept;
	bool has_spilled;
};

SortedInput *
sorted_input_create(JoineryState *join, JoinSide side, const MergeSpec *spec)
{
	SortedInput *input = palloc0(sizeof(SortedInput));

	input->join = join;
	input->side = side;
	input->spec = spec;
	input->context = CurrentMemoryContext;
	input->budget = (Size) work_mem * 1024 / 8;
	arena_init(&input->arena, input->budget);
	for (int i = 0; i < spec->ncolumns; i++)
		join_keep_column(join, join->side[side].expr_columns[i]);

	if (side == INNER_SIDE)
	{
		TupleDesc descriptor = CreateTemplateTupleDesc(1);

		TupleDescInitEntry(descriptor, 1, NULL, BYTEAOID, -1, 0);
		input->slot =
			ExecInitExtraTupleSlot(join->base.ss.ps.state, descriptor, &TTSOpsMinimalTuple);
		initStringInfo(&input->wrapped);
	}
	return input;
}

void
sorted_input_release(SortedInput *input)
{
	if (input->store == NULL)
		return;
	ExecClearTuple(input->slot);
	tuplestore_end(input->store);
	input->store = NULL;
}

BBTreeSegment *
sorted_input_segment(SortedInput *input)
{
	return &input->segment;
}

static JoinRow *
read_new_row(SortedInput *input)
{
	if (!join_read(input->join, input->side))
		return NULL;
	return join_store(input->join, input->side, &input->arena);
}

static JoinRow *
read_through_store(SortedInput *input)
{
	JoinRow *row;
	bool isnull = false;

	if (!tuplestore_ateof(input->store) &&
		tuplestore_gettupleslot(input->store, true, false, input->slot))
	{
		const char *bytes = DatumGetPointer(slot_getattr(input->slot, 1, &isnull));

		row = arena_alloc(&input->arena, VARSIZE_ANY_EXHDR(bytes));
		memcpy(row, VARDATA_ANY(bytes), VARSIZE_ANY_EXHDR(bytes));
		ExecClearTuple(input->slot);
		return row;
	}

	row = read_new_row(input);
	if (row != NULL)
	{
		enlargeStringInfo(&input->wrapped, VARHDRSZ + (int) row->size);
		SET_VARSIZE(input->wrapped.data, VARHDRSZ + row->size);
		memcpy(VARDATA(input->wrapped.data), row, row->size);

		Datum value = PointerGetDatum(input->wrapped.data);

		tuplestore_putvalues(input->store, input->slot->tts_tupleDescriptor, &value, &isnull);
	}
	return row;
}

static void
read_chunk(SortedInput *input)
{
	MemoryContext caller = MemoryContextSwitchTo(input->context);
	BBTreeSegment *segment = &input->segment;

	arena_reset(&input->arena);
	*segment = (BBTreeSegment){.level = 1, .is_open = true, .high.after = true};
	do
	{
		JoinRow *row = input->store != NULL ? read_through_store(input) : read_new_row(input);

		segment->is_last = row == NULL;
		if (row != NULL)
			input->rows[segment->row_count++] = row;
	} while (!segment->is_last && segment->row_count < input->chunk_rows &&
			 input->arena.used <= input->budget);

	segment->key_count = segment->row_count;
	if (!segment->is_last)
		sorted_input_key(input, segment->row_count - 1, &segment->high);
	segment->high_included = segment->high.count == input->spec->ncolumns;
	input->has_spilled |= input->store != NULL && !tuplestore_in_memory(input->store);
	input->chunk_rows = Min(input->chunk_rows * 2, BBTREE_MAX_LEAF_ROWS);
	MemoryContextSwitchTo(caller);
}

void
sorted_input_start(SortedInput *input)
{
	const JoinInput *side = &input->join->side[input->side];

	for (int i = 0; i < input->spec->ncolumns; i++)
		input->key_fields[i] = row_layout_field(&side->layout, side->expr_columns[i]);

	sorted_input_release(input);
	if (input->side == INNER_SIDE)
	{
		MemoryContext caller = MemoryContextSwitchTo(input->context);

		input->store = tuplestore_begin_heap(false, false, (int) (input->budget / 1024));
		tuplestore_set_eflags(input->store, 0);
		tuplestore_alloc_read_pointer(input->store, 0);
		MemoryContextSwitchTo(caller);
	}
	input->has_kept = false;
	input->chunk_rows = FIRST_CHUNK_ROWS;
	read_chunk(input);
}

void
sorted_input_next(SortedInput *input, bool keep)
{
	Assert(!input->segment.is_last && (input->store != NULL || !keep));
	if (input->store != NULL && !keep)
	{
		tuplestore_copy_read_pointer(input->store, READ_POINTER, KEPT_POINTER);
		tuplestore_trim(input->store);
	}
	input->has_kept = keep;
	read_chunk(input);
}

bool
sorted_input_rewind(SortedInput *input)
{
	if (!input->has_kept)
		return false;
	tuplestore_copy_read_pointer(input->store, KEPT_POINTER, READ_POINTER);
	input->has_kept = false;
	read_chunk(input);
	return true;
}

bool
sorted_input_has_spilled(const SortedInput *input)
{
	return input->has_spilled;
}

const JoinRow *
sorted_input_row(const SortedInput *input, int row)
{
	return input->rows[row];
}

void
sorted_input_key(const SortedInput *input, int row, BBTreeKey *key)
{
	const RowLayout *layout = &input->join->side[input->side].layout;

	key->after = false;
	for (key->count = 0; key->count < input->spec->ncolumns; key->count++)
	{
		int field = input->key_fields[key->count];

		if (row_is_null(layout, input->rows[row], field))
		{
			key->after = !input->spec->columns[key->count].nulls_first;
			break;
		}
		key->values[key->count] = row_value(layout, input->rows[row], field);
	}
}

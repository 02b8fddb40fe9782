/*
 * inputs.c
 *	  Cuts the inner input into blocks, and passes the outer input by each of them.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "utils/memutils.h"

#include "join_nodes/set_overlap/state.h"

static bool
fetch_row(SetJoinState *state, JoinSide side, RowNotes *notes)
{
	JoineryState *join = &state->join;
	OuterPass *pass = &state->pass;

	if (side == OUTER_SIDE && pass->from_file)
	{
		CHECK_FOR_INTERRUPTS();
		if (!spill_reader_next(&pass->reader))
			return false;
		join_load(join, OUTER_SIDE, pass->reader.row);
		*notes = *(RowNotes *) row_extra(pass->reader.row);
		return true;
	}
	if (!join_read(join, side))
		return false;
	*notes = (RowNotes){.size = -1};
	notes->has_key = join->keys.count == 0 || join_keys_encode(&join->keys, side, &notes->key);
	return true;
}

static void
read_ahead(SetJoinState *state, JoinSide side)
{
	if (state->lookahead[side] == NULL)
	{
		MemoryContext caller = MemoryContextSwitchTo(state->context);

		state->lookahead[side] = lookahead_create(&state->join, side);
		MemoryContextSwitchTo(caller);
	}

	Lookahead *queue = state->lookahead[side];
	EntryId ids[LOOKAHEAD_ELEMENTS];
	RowNotes notes;

	lookahead_clear(queue);
	while (fetch_row(state, side, &notes) &&
		   lookahead_push(queue, &state->join, side, &state->reader[side], &notes))
		;

	int count = directory_prefetch(&state->block.directory, queue->hashes, queue->nhashes, ids);

	if (side == OUTER_SIDE && !state->slicing)
		set_block_prefetch(&state->block, ids, count);
}

/* Loads a side's next row. False at the end. */
bool
set_join_read(SetJoinState *state, JoinSide side, SetRow *row)
{
	if (lookahead_is_empty(state->lookahead[side]))
	{
		row->hashes = NULL;
		if (!directory_is_large(&state->block.directory))
			return fetch_row(state, side, &row->notes);
		read_ahead(state, side);
		if (lookahead_is_empty(state->lookahead[side]))
			return false;
	}

	const QueuedRow *queued = lookahead_pop(state->lookahead[side], &state->join, side);

	row->notes = queued->notes;
	row->hashes = queued->hashes;
	return true;
}

static SetDemand
own_demand(SetJoinState *state, JoinSide side)
{
	JoineryState *join = &state->join;
	int column = join->side[side].expr_columns[THRESHOLD_EXPR];
	MemoryContext scratch = state->reader[side].scratch;
	MemoryContext caller = MemoryContextSwitchTo(scratch);
	SetDemand demand =
		set_condition_demand(&state->condition, join->values[column], join->nulls[column]);

	MemoryContextSwitchTo(caller);
	MemoryContextReset(scratch);
	return demand;
}

/* Opens the loaded row's set, and finds the row's demand. False if nothing can match the row. */
bool
set_join_open_row(SetJoinState *state, JoinSide side, SetRow *row)
{
	JoineryState *join = &state->join;
	SetReader *reader = &state->reader[side];
	int column = join->side[side].expr_columns[SET_EXPR];

	if (!row->notes.has_key || join->nulls[column])
		return false;
	row->demand = join->side[side].expr_count > THRESHOLD_EXPR ? own_demand(state, side)
															   : state->shared_demand;
	set_reader_open(reader, join->values[column]);
	reader->known_hashes = row->hashes;
	row->forbidden = reader->has_null && state->condition.null_elements != NULLS_ALLOWED;
	if (state->condition.null_elements != NULLS_ALLOWED)
		return true;

	/* No set contains a NULL. */
	if (reader->has_null && set_join_is_contained(state, side))
		return false;
	return (uint32) reader->count >= row->demand.overlap;
}

static JoinRow *
add_to_block(SetJoinState *state, const SetRow *row, Size row_bytes)
{
	if (row->forbidden)
		return set_block_add_forbidden(&state->block, row->notes.key, row_bytes);
	return set_block_add(&state->block, &state->reader[INNER_SIDE], row->notes.key, row->demand,
						 row_bytes);
}

static void
pack_inner(SetJoinState *state, const SetRow *row, JoinRow *packed)
{
	join_pack(&state->join, INNER_SIDE, packed);
	if (state->join.side[INNER_SIDE].extra_bytes > 0)
		*(float8 *) row_extra(packed) = row->demand.jaccard;
}

static void
drop_waiting_row(SetJoinState *state)
{
	if (state->waiting)
		pfree(state->waiting);
	state->waiting = NULL;
	state->slicing = false;
}

static void
count_block(SetJoinState *state, uint32 elements)
{
	JoineryState *join = &state->join;

	join->counters[SET_COUNTER_BLOCKS]++;
	join->counters[SET_COUNTER_ELEMENTS] += elements;
	join->counters[SET_COUNTER_BITMAPS] += state->block.nbitmaps;
	join->counters[SET_COUNTER_LISTS] += state->block.nlists;
}

/* Starts the block with the row that waits, or with a slice of its set. True for a slice. */
static bool
admit_waiting_row(SetJoinState *state)
{
	SetReader *reader = &state->reader[INNER_SIDE];
	Size row_bytes = state->waiting->size;

	if (!state->slicing)
	{
		if (set_block_reserve(&state->block, reader, row_bytes))
		{
			memcpy(add_to_block(state, &state->waiting_row, row_bytes), state->waiting, row_bytes);
			drop_waiting_row(state);
			return false;
		}
		set_block_reset(&state->block);
		state->slicing = true;
		state->sliced_size = 0;
	}

	int size = directory_load_slice(&state->block.directory, reader);

	state->sliced_size += size;
	count_block(state, size);
	return true;
}

/*
 * Goes on filling the block, and returns true when it is ready. Returns false with a row loaded
 * that can match nothing but must be output.
 */
bool
set_join_load_block(SetJoinState *state)
{
	JoineryState *join = &state->join;

	for (;;)
	{
		SetRow row;

		if (state->waiting && admit_waiting_row(state))
			return true;
		state->last_block = !set_join_read(state, INNER_SIDE, &row);
		if (state->last_block)
			break;
		if (!set_join_open_row(state, INNER_SIDE, &row))
		{
			if (join->side[INNER_SIDE].preserved)
				return false;
			continue;
		}

		Size row_bytes = join_row_size(join, INNER_SIDE);

		if (set_block_reserve(&state->block, &state->reader[INNER_SIDE], row_bytes))
		{
			pack_inner(state, &row, add_to_block(state, &row, row_bytes));
			continue;
		}
		state->waiting_row = row;
		state->waiting = palloc(row_bytes);
		pack_inner(state, &row, state->waiting);
		if (state->block.nrows > 0)
			break;
		set_block_reset(&state->block);
	}
	set_block_finish(&state->block);
	if (state->block.nrows > 0)
		count_block(state, state->block.directory.count);
	return true;
}

/* Makes way for the next block, or for the first again. */
void
set_join_drop_block(SetJoinState *state, bool restart)
{
	state->last_block = false;
	if (restart || (state->slicing && set_join_in_last_slice(state)))
		drop_waiting_row(state);
	set_block_reset(&state->block);
}

/* The file is written afresh only if a pass can change what is known of a row. */
void
set_join_begin_pass(SetJoinState *state)
{
	JoineryState *join = &state->join;
	OuterPass *pass = &state->pass;

	pass->to_file =
		!state->last_block && (!pass->from_file || state->slicing ||
							   join->side[OUTER_SIDE].preserved || join->first_match_only);
	if (pass->from_file)
	{
		SpillFile *file = &pass->files[pass->source];

		spill_reader_init(&pass->reader, file, (SpillRun){0, spill_position(file)},
						  (Size) work_mem * 1024 / 256);
	}
}

/* Keeps the loaded outer row for the next block. */
void
set_join_save_outer(SetJoinState *state)
{
	JoineryState *join = &state->join;
	OuterPass *pass = &state->pass;
	JoinRow *row =
		spill_reserve(&pass->files[1 - pass->source], 0, join_row_size(join, OUTER_SIDE));

	Assert(pass->to_file && !state->last_block);
	join_pack(join, OUTER_SIDE, row);
	row->matched = *join->side[OUTER_SIDE].matched;
	*(RowNotes *) row_extra(row) = state->outer.notes;
}

/* False if no outer row is left for another block. */
bool
set_join_end_pass(SetJoinState *state)
{
	OuterPass *pass = &state->pass;

	if (pass->reader.spill)
		spill_reader_close(&pass->reader);
	pass->reader.spill = NULL;
	if (pass->to_file)
	{
		state->join.counters[SET_COUNTER_SPILLS] += pass->files[1 - pass->source].flushed > 0;
		spill_close(&pass->files[pass->source]);
		pass->source = 1 - pass->source;
		pass->from_file = true;
	}
	return spill_position(&pass->files[pass->source]) > 0;
}

void
set_join_forget_inputs(SetJoinState *state)
{
	OuterPass *pass = &state->pass;

	set_join_end_pass(state);
	spill_close(&pass->files[0]);
	spill_close(&pass->files[1]);
	pass->from_file = pass->to_file = false;
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
		if (state->lookahead[side])
			lookahead_clear(state->lookahead[side]);
}

/*
 * windows.c
 *	  The join of sorted runs during their merge.
 *
 * The two merged streams are cut into windows that fit in memory, and each window is swept.  A row
 * that reaches the other side's next row is carried on, and swept with each later window until it
 * expires.  Carried rows lie in a spill file, which touches the disk only when they are many, and
 * are read a chunk at a time: so no number of equal keys or long intervals exceeds work_mem.
 *
 * The steps (see exec.c) for one window:
 *
 *	fill_window			takes the next rows of both sides, in order, or ends the merge
 *	begin_carry_pass	starts on the carried rows of the outer side, and then of the inner
 *	sweep_chunk			joins a chunk of them with the other side's part of the window
 *	retire_chunk		carries its survivors on, reports its unmatched rows, and takes the next
 *	end_carry_pass		after the second pass, joins the window's two parts with each other
 *	retire_outer_window and retire_inner_window do for the window what retire_chunk does for a chunk
 *
 * So two rows meet in the window of the later one, and nowhere else.
 */
#include "postgres.h"

#include "miscadmin.h"

#include "join_nodes/progressive/state.h"

/* A window of this size is swept in the cache. */
#define PREFERRED_WINDOW_BYTES ((Size) 256 * 1024)

static void fill_window(ProgressiveState *state);
static void sweep_chunk(ProgressiveState *state);
static void begin_carry_pass(ProgressiveState *state);

static inline SortItem
next_item(const ProgressiveSide *input)
{
	return (SortItem){.key = input->sort.merger.key, .pointer = input->sort.merger.row};
}

/* Writes the rows that can still find a partner to a file, and hides them from finishing. */
static void
carry_survivors(ProgressiveState *state, JoinSide side, RowBlock *block, SpillFile *file)
{
	const ProgressiveSide *other = &state->side[OTHER_SIDE(side)];
	bool done_if_matched = state->join.first_match_only && side == OUTER_SIDE;

	for (size_t i = 0; i < block->count && other->has_next; i++)
	{
		SortItem item = block->items[i];
		JoinRow *row = item.pointer;

		if ((block->format->grouped && item.key != other->sort.merger.key) ||
			(done_if_matched && row->matched) ||
			!row_reaches(block->format, item, &other->format, next_item(other)))
			continue;
		spill_append(file, item.key, row);
		row->matched = true;
	}
}

static void
retire_inner_window(ProgressiveState *state)
{
	ProgressiveSide *inner = &state->side[INNER_SIDE];

	carry_survivors(state, INNER_SIDE, &inner->block, &inner->carried);
	start_finishing(state, INNER_SIDE, &inner->block, fill_window);
}

static void
retire_outer_window(ProgressiveState *state)
{
	ProgressiveSide *outer = &state->side[OUTER_SIDE];

	carry_survivors(state, OUTER_SIDE, &outer->block, &outer->carried);
	start_finishing(state, OUTER_SIDE, &outer->block, retire_inner_window);
}

/* The carried rows come first, as their keys do. */
static void
end_carry_pass(ProgressiveState *state)
{
	if (state->carry.side == OUTER_SIDE)
	{
		state->carry.side = INNER_SIDE;
		state->step = begin_carry_pass;
	}
	else
		start_sweep(state, &state->side[OUTER_SIDE].block, &state->side[INNER_SIDE].block,
					retire_outer_window);
}

static bool
all_have_matched(const RowBlock *block)
{
	for (size_t i = 0; i < block->count; i++)
		if (!((const JoinRow *) block->items[i].pointer)->matched)
			return false;
	return true;
}

static void
retire_chunk(ProgressiveState *state)
{
	CarryPass *pass = &state->carry;

	carry_survivors(state, pass->side, &pass->chunk, &pass->survivors);

	/*
	 * A semi or anti join may need only the first few of many carried rows, and then leaves them
	 * all as they are.  Once the pass has come far, it goes on to be rid of the expired ones.
	 */
	if (state->join.first_match_only && pass->side == INNER_SIDE &&
		pass->reader.unread.start < pass->reader.unread.end / 4 &&
		all_have_matched(&state->side[OUTER_SIDE].block))
		end_carry_pass(state);
	else
		start_finishing(state, pass->side, &pass->chunk, sweep_chunk);
}

static void
sweep_chunk(ProgressiveState *state)
{
	CarryPass *pass = &state->carry;
	RowBlock *window = &state->side[OTHER_SIDE(pass->side)].block;

	row_block_reset(&pass->chunk);
	while (!row_block_is_full(&pass->chunk) && spill_reader_next(&pass->reader))
		row_block_append_copy(&pass->chunk, pass->reader.key, pass->reader.row);

	if (pass->chunk.count == 0)
	{
		SpillFile old = state->side[pass->side].carried;

		note_resources(state);
		state->side[pass->side].carried = pass->survivors;
		pass->survivors = old;
		end_carry_pass(state);
	}
	else if (pass->side == OUTER_SIDE)
		start_sweep(state, &pass->chunk, window, retire_chunk);
	else
		start_sweep(state, window, &pass->chunk, retire_chunk);
}

static void
begin_carry_pass(ProgressiveState *state)
{
	CarryPass *pass = &state->carry;
	ProgressiveSide *input = &state->side[pass->side];
	SpillRun all = {0, spill_position(&input->carried)};

	if (all.end == 0 || state->side[OTHER_SIDE(pass->side)].block.count == 0)
	{
		end_carry_pass(state);
		return;
	}
	if (pass->reader.buffer == NULL)
		spill_reader_init(&pass->reader, &input->carried, all, BLCKSZ);
	pass->reader.spill = &input->carried;
	spill_reader_restart(&pass->reader, all);
	spill_rewind(&pass->survivors);
	pass->chunk.format = &input->format;
	state->step = sweep_chunk;
}

/* Could anything that this side still has to give be output? */
static bool
is_worth_reading(const ProgressiveState *state, JoinSide side)
{
	const ProgressiveSide *other = &state->side[OTHER_SIDE(side)];

	return state->side[side].has_next && (other->has_next || spill_position(&other->carried) > 0 ||
										  state->join.side[side].preserved);
}

static void
fill_window(ProgressiveState *state)
{
	ProgressiveSide *outer = &state->side[OUTER_SIDE];
	ProgressiveSide *inner = &state->side[INNER_SIDE];
	uint64 carried = spill_position(&outer->carried) + spill_position(&inner->carried);
	ProgressiveSide *input;

	if (!is_worth_reading(state, OUTER_SIDE) && !is_worth_reading(state, INNER_SIDE))
	{
		close_window_merge(state);
		state->step = state->after_merge;
		return;
	}

	/* Every window costs a pass over the carried rows, so many of them call for a large one. */
	row_block_reset(&outer->block);
	row_block_reset(&inner->block);
	outer->block.limit = Min(Max(PREFERRED_WINDOW_BYTES, 16 * carried), WINDOW_BYTES(state));
	inner->block.limit = outer->block.limit;
	do
	{
		input = outer;
		if (!outer->has_next ||
			(inner->has_next &&
			 compare_rows(&inner->format, next_item(inner), &outer->format, next_item(outer)) <= 0))
			input = inner;
		Assert(input->block.count == 0 ||
			   compare_rows(&input->format, input->block.items[input->block.count - 1],
							&input->format, next_item(input)) <= 0);
		row_block_append_copy(&input->block, input->sort.merger.key, input->sort.merger.row);
		input->has_next = run_merger_next(&input->sort.merger);
	} while (!row_block_is_full(&input->block) && (outer->has_next || inner->has_next));

	state->carry.side = OUTER_SIDE;
	state->step = begin_carry_pass;
}

/* Joins all rows that have been read.  The runs stay as they are, and can be merged again. */
void
start_window_merge(ProgressiveState *state, Step then)
{
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
	{
		write_block_as_run(state, side);
		row_block_release(&state->side[side].block);
		row_block_init(&state->side[side].block, &state->side[side].format,
					   Min(WINDOW_BYTES(state), 4 * PREFERRED_WINDOW_BYTES));
	}
	Assert(spill_position(&state->side[OUTER_SIDE].carried) == 0 &&
		   spill_position(&state->side[INNER_SIDE].carried) == 0);
	open_run_mergers(state);
	row_block_init(&state->carry.chunk, &state->side[OUTER_SIDE].format, CHUNK_BYTES(state));
	state->carry.chunk.limit = CHUNK_BYTES(state);
	state->after_merge = then;
	state->step = fill_window;
}

void
close_window_merge(ProgressiveState *state)
{
	note_resources(state);
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
	{
		run_merger_close(&state->side[side].sort.merger);
		spill_close(&state->side[side].carried);
		row_block_release(&state->side[side].block);
		row_block_init(&state->side[side].block, &state->side[side].format, state->memory);
	}
	spill_reader_close(&state->carry.reader);
	spill_close(&state->carry.survivors);
	row_block_release(&state->carry.chunk);
}

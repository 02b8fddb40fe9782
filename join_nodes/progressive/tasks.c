/*
 * tasks.c
 *	  The three tasks that yield events, and the loop that runs them.
 */
#include "postgres.h"

#include "executor/instrument.h"
#include "miscadmin.h"

#include "join_nodes/progressive/state.h"

#define PREFETCH_PAIRS 12
#define COSTLY_GEOMETRY_BYTES 256

/* Reads up to "rows" more rows, while the side's block is smaller than "bytes". */
void
start_reading(ProgressiveState *state, JoinSide side, int64 rows, Size bytes, Step then)
{
	ProgressiveSide *input = &state->side[side];
	const JoinInput *source = &state->join.side[side];

	Assert(state->task == TASK_NONE && !input->exhausted);
	state->task = TASK_READ;
	state->task_side = side;
	state->rows_wanted = input->rows_read + Min(rows, PG_INT64_MAX - input->rows_read);
	state->step = then;
	input->block.limit = bytes;
	row_block_expect(&input->block,
					 (double) input->block.count +
						 Min((double) rows, state->shape.expected_rows[side]),
					 MAXALIGN(source->layout.fixed_size +
							  (source->layout.variable ? source->plan->plan_width : 0)));
}

/* Returns true to have the row just read output without a partner. */
static bool
read_rows(ProgressiveState *state)
{
	JoineryState *join = &state->join;
	JoinSide side = state->task_side;
	ProgressiveSide *input = &state->side[side];
	RowReader *reader = &input->reader;

	while (input->rows_read < state->rows_wanted && !row_block_is_full(&input->block))
	{
		CHECK_FOR_INTERRUPTS();
		if (!join_read(join, side))
		{
			input->exhausted = true;
			break;
		}
		input->rows_read++;
		if ((!input->format.grouped || join_keys_encode(&join->keys, side, &reader->key)) &&
			(input->format.axis_count == 0 || row_reader_find_extents(reader)))
			row_block_append(&input->block, reader->key,
							 row_reader_store(reader, &input->block.arena, state->round));
		else if (join->side[side].preserved)
			return true;
	}
	return false;
}

static double
mean_geometry_bytes(const ProgressiveState *state, JoinSide side)
{
	const RowReader *reader = &state->side[side].reader;

	return (double) reader->geometry_bytes / (double) Max(reader->geometry_count, 1);
}

/*
 * PostGIS indexes a large geometry for as long as the same one comes again.  The pairs of such a
 * side's row must therefore come together.
 */
bool
has_costly_geometries(const ProgressiveState *state, JoinSide side)
{
	return mean_geometry_bytes(state, side) >
		   Max(COSTLY_GEOMETRY_BYTES, 2 * mean_geometry_bytes(state, OTHER_SIDE(side)));
}

void
start_sweep(ProgressiveState *state, RowBlock *outer, RowBlock *inner, Step then)
{
	Sweep *sweep = &state->sweep;
	bool outer_probes = !has_costly_geometries(state, INNER_SIDE) &&
						(has_costly_geometries(state, OUTER_SIDE) || state->join.first_match_only ||
						 outer->count <= inner->count);

	Assert(state->task == TASK_NONE);
	state->step = then;
	if (outer->count == 0 || inner->count == 0)
		return;
	state->join.counters[COUNT_ROWS_SORTED] +=
		(int64) (row_block_prepare(outer, inner) + row_block_prepare(inner, outer));
	note_resources(state);

	sweep->probes = outer_probes ? outer : inner;
	sweep->area = outer_probes ? inner : outer;
	sweep->first_match_only = state->join.first_match_only && outer_probes;
	sweep->has_tie_bits =
		state->side[OUTER_SIDE].reader.has_tie_bits || state->side[INNER_SIDE].reader.has_tie_bits;
	sweep_begin(sweep);
	state->task = TASK_SWEEP;
	state->task_side = outer_probes ? OUTER_SIDE : INNER_SIDE;
	state->position = 0;
}

/* Were both rows read before the last early join, which then reported the pair? */
static inline bool
has_met(const ProgressiveState *state, Pair pair)
{
	return state->round > 0 &&
		   row_marks(state->sweep.probes->format, pair.probe)->round < state->round &&
		   row_marks(state->sweep.area->format, pair.partner)->round < state->round;
}

/* GCC drops a call that only prefetches, unless it is inlined first. */
static pg_attribute_always_inline void
prefetch_row(const ProgressiveState *state, JoinSide side, const JoinRow *row)
{
	__builtin_prefetch(row);
	__builtin_prefetch((const char *) row + state->join.side[side].layout.fixed_size - 1);
}

static pg_attribute_always_inline void
prefetch_pair(const ProgressiveState *state, size_t position)
{
	if (position >= (size_t) state->sweep.pair_count)
		return;
	prefetch_row(state, state->task_side, state->sweep.pairs[position].probe);
	prefetch_row(state, OTHER_SIDE(state->task_side), state->sweep.pairs[position].partner);
}

static inline bool
load_pair(ProgressiveState *state)
{
	Sweep *sweep = &state->sweep;
	Pair pair;

	do
	{
		if (unlikely(state->position == (size_t) sweep->pair_count))
		{
			CHECK_FOR_INTERRUPTS();
			state->position = 0;
			if (!sweep_next(sweep))
				return false;
			for (size_t i = 0; i < PREFETCH_PAIRS; i++)
				prefetch_pair(state, i);
		}
		prefetch_pair(state, state->position + PREFETCH_PAIRS);
		pair = sweep->pairs[state->position++];
	} while (has_met(state, pair) || (sweep->first_match_only && pair.probe->matched));

	join_load(&state->join, state->task_side, pair.probe);
	join_load(&state->join, OTHER_SIDE(state->task_side), pair.partner);
	state->join.pair_is_sure = !(pair.probe->loose | pair.partner->loose);
	state->pairs++;
	return true;
}

/* Outputs the rows that have no partner, if the join wants them. */
void
start_finishing(ProgressiveState *state, JoinSide side, RowBlock *block, Step then)
{
	Assert(state->task == TASK_NONE && block->format == &state->side[side].format);
	state->task = state->join.side[side].preserved ? TASK_FINISH : TASK_NONE;
	state->task_side = side;
	state->finishing = block;
	state->position = 0;
	state->step = then;
}

static bool
load_unmatched_row(ProgressiveState *state)
{
	while (state->position < state->finishing->count)
	{
		JoinRow *row = state->finishing->items[state->position++].pointer;

		if (!row->matched)
		{
			join_load(&state->join, state->task_side, row);
			return true;
		}
		CHECK_FOR_INTERRUPTS();
	}
	return false;
}

void
note_resources(ProgressiveState *state)
{
	uint64 disk = state->carry.survivors.flushed;
	Size memory = MemoryContextMemAllocated(state->context, true);

	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
	{
		const ExternalSort *sort = &state->side[side].sort;

		disk += Max(sort->file.flushed, sort->peak_disk) + state->side[side].carried.flushed;
		memory = Max(memory, sort->peak_memory);
	}
	join_note_peak(&state->join, COUNT_PEAK_DISK, (int64) disk);
	join_note_peak(&state->join, COUNT_PEAK_MEMORY, (int64) memory);
}

/* Under EXPLAIN ANALYZE, the rows output by this process so far. */
static double
rows_output(const ProgressiveState *state)
{
	const Instrumentation *instrument = state->join.base.ss.ps.instrument;

	return instrument != NULL ? instrument->tuplecount : 0;
}

/*
 * All pairs among the rows read so far have been output.  They are to the whole result as the
 * product of the two samples' sizes is to that of the inputs'.
 */
void
note_estimate(ProgressiveState *state)
{
	double estimate = rows_output(state);

	if (state->join.jointype != JOIN_INNER)
		return;
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
	{
		const ProgressiveSide *input = &state->side[side];

		if (!input->exhausted)
			estimate *=
				Max(state->shape.expected_rows[side] / (double) Max(input->rows_read, 1), 1);
	}
	state->join.counters[COUNT_ESTIMATED_ROWS] = (int64) Min(estimate, 1e18);
	state->join.counters[COUNT_ESTIMATES]++;
}

/* Any pair may turn out to be the first that passes the remaining conditions. */
static void
note_first_output(ProgressiveState *state)
{
	state->has_output = state->join.base.ss.ps.instrument == NULL || rows_output(state) > 0;
	if (!state->has_output)
		state->join.counters[COUNT_ROWS_BEFORE_OUTPUT] =
			state->side[OUTER_SIDE].rows_read + state->side[INNER_SIDE].rows_read;
}

static void
take_step(ProgressiveState *state)
{
	MemoryContext caller = MemoryContextSwitchTo(state->context);

	state->task = TASK_NONE;
	state->step(state);
	MemoryContextSwitchTo(caller);
}

JoinEvent
progressive_next(JoineryState *join)
{
	ProgressiveState *state = (ProgressiveState *) join;
	JoinEvent event;

	for (;;)
	{
		if (likely(state->task == TASK_SWEEP) && load_pair(state))
			event = JOIN_EVENT_PAIR;
		else if ((state->task == TASK_READ && read_rows(state)) ||
				 (state->task == TASK_FINISH && load_unmatched_row(state)))
			event = JOIN_EVENT_DONE(state->task_side);
		else if (state->step == NULL)
			event = JOIN_EVENT_END;
		else
		{
			take_step(state);
			continue;
		}
		if (unlikely(!state->has_output))
			note_first_output(state);
		return event;
	}
}

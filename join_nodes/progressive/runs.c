/*
 * runs.c
 *	  Writes blocks as sorted runs, and merges the runs until all can be read at once.
 */
#include "postgres.h"

#include "join_nodes/progressive/progressive.h"

static void
add_run(ProgressiveSide *input, SpillRun run)
{
	if (input->run_count == input->run_capacity)
	{
		input->run_capacity = Max(2 * input->run_capacity, 8);
		input->runs = input->runs
						  ? repalloc_huge(input->runs, input->run_capacity * sizeof(SpillRun))
						  : palloc(input->run_capacity * sizeof(SpillRun));
	}
	input->runs[input->run_count++] = run;
}

static void
remember_last_row(ProgressiveSide *input, const SortItem *item)
{
	const JoinRow *row = item ? item->pointer : NULL;

	if (input->last_written.pointer != NULL)
		pfree(input->last_written.pointer);
	input->last_written = (SortItem){0};
	if (row != NULL)
		input->last_written =
			(SortItem){.key = item->key, .pointer = memcpy(palloc(row->size), row, row->size)};
}

/* Empties a side's block into its run file.  A sorted input makes one run. */
void
write_block_as_run(ProgressiveState *state, JoinSide side)
{
	ProgressiveSide *input = &state->side[side];
	RowBlock *block = &input->block;
	SpillRun run;

	if (block->count == 0)
		return;
	if (state->join.side[side].layout.variable || input->format.order != NULL)
		for (size_t i = 0; i < block->count; i++)
			input->widest_row = Max(input->widest_row, ((JoinRow *) block->items[i].pointer)->size);
	else
		input->widest_row = ((JoinRow *) block->items[0].pointer)->size;

	state->join.counters[COUNT_ROWS_SORTED] += (int64) row_block_sort(block);
	run = spill_write_run(&input->run_file, block->items, block->count);
	if (input->last_written.pointer != NULL &&
		compare_rows(&input->format, input->last_written, &input->format, block->items[0]) <= 0)
		input->runs[input->run_count - 1].end = run.end;
	else
	{
		add_run(input, run);
		state->join.counters[COUNT_RUNS]++;
	}
	remember_last_row(input, &block->items[block->count - 1]);
	note_resources(state);
	row_block_reset(block);
}

static void
open_merger(ProgressiveSide *input, const SpillRun *runs, int count, Size memory)
{
	run_merger_init(&input->merger, &input->run_file, runs, count, memory,
					row_format_tie_breaker(&input->format), &input->format);
}

static int
compare_run_lengths(const void *a, const void *b)
{
	const SpillRun *x = a;
	const SpillRun *y = b;

	return compare_codes(x->end - x->start, y->end - y->start);
}

/* Merges the shortest runs, and no more of them than it must, until "wanted" are left. */
static void
reduce_runs(ProgressiveState *state, ProgressiveSide *input, int wanted)
{
	Size memory = state->memory * 3 / 4;
	int fan_in = run_merger_fan_in(memory, input->widest_row);
	int first = 0;

	if (input->run_count <= wanted)
		return;
	remember_last_row(input, NULL);
	qsort(input->runs, input->run_count, sizeof(SpillRun), compare_run_lengths);
	while (input->run_count - first > wanted)
	{
		/* The odd runs go first, so that every later merge is a full one. */
		int count = (input->run_count - first - wanted - 1) % (fan_in - 1) + 2;
		SpillRun merged = {.start = spill_position(&input->run_file)};

		open_merger(input, input->runs + first, count, memory);
		while (run_merger_next(&input->merger))
			spill_append(&input->run_file, input->merger.key, input->merger.row);
		note_resources(state);
		run_merger_close(&input->merger);
		merged.end = spill_position(&input->run_file);
		add_run(input, merged);
		first += count;
	}
	input->run_count -= first;
	memmove(input->runs, input->runs + first, input->run_count * sizeof(SpillRun));
}

/* Starts both sides' mergers, which share the buffers by their numbers of runs. */
void
open_run_mergers(ProgressiveState *state)
{
	ProgressiveSide *sides = state->side;
	int fan_in =
		run_merger_fan_in(MERGE_BUFFER_BYTES(state), Max(sides[0].widest_row, sides[1].widest_row));
	int fewer = sides[0].run_count <= sides[1].run_count ? 0 : 1;
	int total;

	reduce_runs(state, &sides[fewer], Max(fan_in / 2, fan_in - sides[1 - fewer].run_count));
	reduce_runs(state, &sides[1 - fewer], Max(fan_in - sides[fewer].run_count, 1));
	total = Max(sides[0].run_count + sides[1].run_count, 1);
	for (int side = 0; side < 2; side++)
	{
		ProgressiveSide *input = &sides[side];

		open_merger(input, input->runs, input->run_count,
					MERGE_BUFFER_BYTES(state) / total * input->run_count);
		input->has_next = run_merger_next(&input->merger);
	}
}

void
discard_all_runs(ProgressiveState *state)
{
	for (int side = 0; side < 2; side++)
	{
		ProgressiveSide *input = &state->side[side];

		spill_close(&input->run_file);
		remember_last_row(input, NULL);
		input->run_count = 0;
		input->widest_row = 0;
	}
}

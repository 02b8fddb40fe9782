/*
 * runs.c
 *	  Writes blocks as sorted runs, and merges the runs until all can be read at once.
 */
#include "postgres.h"

#include "join_nodes/progressive/state.h"

void
add_sorted_run(ProgressiveSide *input, SpillRun run)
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
		add_sorted_run(input, run);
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
void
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
		add_sorted_run(input, merged);
		first += count;
	}
	input->run_count -= first;
	memmove(input->runs, input->runs + first, input->run_count * sizeof(SpillRun));
}

/* Starts the merge of all of a side's runs, wherever they lie. */
static void
open_side(ProgressiveSide *input, Size memory)
{
	SpillReader *reader;

	open_merger(input, input->runs, input->run_count, memory);
	reader = input->merger.readers;
	for (int i = 0; i < input->shared_file_count; i++)
		for (int run = 0; run < input->shared_files[i].run_count; run++)
			(reader++)->spill = &input->shared_files[i].spill;
	input->has_next = run_merger_next(&input->merger);
}

/* Starts both sides' mergers, which share the buffers by their numbers of runs. */
void
open_run_mergers(ProgressiveState *state)
{
	ProgressiveSide *outer = &state->side[OUTER_SIDE];
	ProgressiveSide *inner = &state->side[INNER_SIDE];
	int fan_in =
		run_merger_fan_in(MERGE_BUFFER_BYTES(state), Max(outer->widest_row, inner->widest_row));
	Size per_run;

	if (inner->shared_files == NULL)
		reduce_runs(state, inner, Max(fan_in / 2, fan_in - outer->run_count));
	reduce_runs(state, outer, Max(fan_in - inner->run_count, 1));
	per_run = MERGE_BUFFER_BYTES(state) / Max(outer->run_count + inner->run_count, 1);
	open_side(outer, per_run * outer->run_count);
	open_side(inner, per_run * inner->run_count);
}

/* Reads all runs of a side into its block, which then needs no sort. */
void
load_runs(ProgressiveState *state, JoinSide side)
{
	ProgressiveSide *input = &state->side[side];

	row_block_expect(&input->block, (double) input->rows_read, sizeof(JoinRow));
	for (open_side(input, state->memory / 16); input->has_next;
		 input->has_next = run_merger_next(&input->merger))
		row_block_append_copy(&input->block, input->merger.key, input->merger.row);
	run_merger_close(&input->merger);
	discard_runs(input);
}

void
discard_runs(ProgressiveSide *input)
{
	while (input->shared_file_count > 0)
		spill_close(&input->shared_files[--input->shared_file_count].spill);
	if (input->shared_files != NULL)
		pfree(input->shared_files);
	input->shared_files = NULL;
	spill_close(&input->run_file);
	remember_last_row(input, NULL);
	input->run_count = 0;
	input->widest_row = 0;
}

/*
 * runs.c
 *	  Writes blocks as sorted runs, and opens the merges that read them back.
 */
#include "postgres.h"

#include "join_nodes/progressive/state.h"

/* Empties a side's block into its runs.  A sorted input makes one run. */
void
write_block_as_run(ProgressiveState *state, JoinSide side)
{
	ProgressiveSide *input = &state->side[side];
	int runs_before = input->sort.run_count;

	if (input->block.count == 0)
		return;
	state->join.counters[COUNT_ROWS_SORTED] += (int64) row_block_sort(&input->block);
	external_sort_write(&input->sort, input->block.items, input->block.count);
	state->join.counters[COUNT_RUNS] += input->sort.run_count - runs_before;
	note_resources(state);
	row_block_reset(&input->block);
}

static void
open_side(ProgressiveSide *input, Size memory)
{
	external_sort_merge(&input->sort, memory);
	input->has_next = run_merger_next(&input->sort.merger);
}

/* Starts both sides' mergers, which share the buffers by their numbers of runs. */
void
open_run_mergers(ProgressiveState *state)
{
	ExternalSort *outer = &state->side[OUTER_SIDE].sort;
	ExternalSort *inner = &state->side[INNER_SIDE].sort;
	int fan_in =
		run_merger_fan_in(MERGE_BUFFER_BYTES(state), Max(outer->widest_row, inner->widest_row));
	Size per_run;

	/* Shared runs were reduced by their writers, once for all processes. */
	if (inner->adopted_files == NIL)
		external_sort_reduce(inner, Max(fan_in / 2, fan_in - outer->run_count),
							 REDUCE_BYTES(state));
	external_sort_reduce(outer, Max(fan_in - inner->run_count, 1), REDUCE_BYTES(state));
	per_run = MERGE_BUFFER_BYTES(state) / Max(outer->run_count + inner->run_count, 1);
	open_side(&state->side[OUTER_SIDE], per_run * outer->run_count);
	open_side(&state->side[INNER_SIDE], per_run * inner->run_count);
}

/* Reads all runs of a side into its block, which then needs no sort. */
void
load_runs(ProgressiveState *state, JoinSide side)
{
	ProgressiveSide *input = &state->side[side];
	RunMerger *merger = &input->sort.merger;

	row_block_expect(&input->block, (double) input->rows_read, sizeof(JoinRow));
	for (open_side(input, state->memory / 16); input->has_next;
		 input->has_next = run_merger_next(merger))
		row_block_append_copy(&input->block, merger->key, merger->row);
	external_sort_reset(&input->sort);
}

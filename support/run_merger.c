/*
 * run_merger.c
 *	  The merge of sorted runs, by a tree of losers.
 *
 * Run r is leaf run_count + r of an implicit binary tree.  Each inner node holds the loser of the
 * match played there, so replacing the winner replays one path, with one comparison a level.
 */
#include "postgres.h"

#include "support/run_merger.h"

/* Larger reads gain nothing, and push the other runs out of the cache. */
#define MAX_READ_SIZE ((Size) 32 * 1024)
#define MAX_FAN_IN 1024

typedef struct MergeEntry
{
	uint64 key;
	int64 run;
} MergeEntry;

int
run_merger_fan_in(Size memory, Size widest_row)
{
	Size each = BLCKSZ + Max(widest_row, 512) + sizeof(SpillReader) + sizeof(MergeEntry);

	return (int) Max(Min(memory / each, MAX_FAN_IN), 2);
}

/* A run that has ended has the greatest key and no row. */
static inline MergeEntry
advance_run(RunMerger *merger, int run)
{
	SpillReader *reader = &merger->readers[run];

	if (likely(spill_reader_next(reader)))
		return (MergeEntry){reader->key, run};
	reader->row = NULL;
	return (MergeEntry){PG_UINT64_MAX, run};
}

static bool
wins_tie(const RunMerger *merger, int64 run, int64 other_run)
{
	const void *row = merger->readers[run].row;
	const void *other_row = merger->readers[other_run].row;

	if (row == NULL || other_row == NULL)
		return row != NULL;
	return merger->break_tie != NULL && merger->break_tie(row, other_row, merger->tie_arg) < 0;
}

static inline bool
wins(const RunMerger *merger, MergeEntry a, MergeEntry b)
{
	return unlikely(a.key == b.key) ? wins_tie(merger, a.run, b.run) : a.key < b.key;
}

static MergeEntry
play_subtree(RunMerger *merger, int node)
{
	if (node >= merger->run_count)
		return advance_run(merger, node - merger->run_count);

	MergeEntry left = play_subtree(merger, 2 * node);
	MergeEntry right = play_subtree(merger, 2 * node + 1);
	bool right_wins = wins(merger, right, left);

	merger->losers[node] = right_wins ? left : right;
	return right_wins ? right : left;
}

void
run_merger_open(RunMerger *merger, const SortedRun *runs, int run_count, Size memory)
{
	Assert(merger->readers == NULL);
	merger->run = -1;
	merger->run_count = run_count;
	merger->readers = palloc(run_count * sizeof(SpillReader));
	merger->losers = palloc(run_count * sizeof(MergeEntry));
	for (int run = 0; run < run_count; run++)
		spill_reader_init(&merger->readers[run], runs[run].file, runs[run].extent,
						  Min(memory / run_count * 15 / 16, MAX_READ_SIZE));
}

bool
run_merger_next(RunMerger *merger)
{
	MergeEntry winner;

	if (likely(merger->run >= 0))
	{
		winner = advance_run(merger, merger->run);
		for (int node = (merger->run_count + merger->run) / 2; node > 0; node /= 2)
		{
			/* The outcome is unpredictable, so the swap is done without a branch. */
			MergeEntry *loser = &merger->losers[node];
			int64 swap = -(int64) wins(merger, *loser, winner);
			uint64 key_change = (loser->key ^ winner.key) & swap;
			int64 run_change = (loser->run ^ winner.run) & swap;

			loser->key ^= key_change;
			loser->run ^= run_change;
			winner.key ^= key_change;
			winner.run ^= run_change;
		}
	}
	else if (merger->run_count > 0)
		winner = play_subtree(merger, 1);
	else
		return false;

	merger->key = winner.key;
	merger->run = (int) winner.run;
	merger->row = merger->readers[winner.run].row;
	return merger->row != NULL;
}

void
run_merger_close(RunMerger *merger)
{
	if (merger->readers == NULL)
		return;
	for (int run = 0; run < merger->run_count; run++)
		spill_reader_close(&merger->readers[run]);
	pfree(merger->readers);
	pfree(merger->losers);
	merger->readers = NULL;
}

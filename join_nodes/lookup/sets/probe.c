/*
 * probe.c
 *	  Finds the rows of a block that match one outer row.
 *
 * There are two ways to count. A sweep adds bitmaps and lists into bit-sliced counters, and so
 * visits every row, hundreds at a time. A tally visits only the rows in the lists, and serves
 * where the bitmaps alone could not meet the demand. The rows of one key are sorted so that the
 * overlap needed only grows: a probe sweeps the first rows, tallies the next, and skips the rest.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "port/pg_bitutils.h"

#include "join_nodes/lookup/sets/probe.h"

/* A set that finds more elements than the planes can count is tallied. */
#define MAX_PLANES 13
#define MAX_CAPACITY ((1 << MAX_PLANES) - 1)

/* A sweep takes so many stripes at a time, for its counters to stay in the nearest cache. */
#define MAX_STEP 32

/* The time to sweep a stripe before any bitmap is added, in units of testing or adding one. */
#define STRIPE_COST 12

/* Allocates a small part of "memory" in the current context. */
void
probe_init(Probe *probe, SetBlock *block, Size memory)
{
	probe->block = block;
	probe->capacity = (int) Min(memory / 512, MAX_CAPACITY);
	probe->max_step = Min(memory / 32768, MAX_STEP);
	probe->bitmaps = palloc((probe->capacity + ADDER_WIDTH) * sizeof(uint64 *));
	probe->lists = palloc(probe->capacity * sizeof(RowList));
	probe->counters.planes.words = (uint64 *) TYPEALIGN(
		STRIPE_BYTES, palloc((MAX_PLANES * probe->max_step + 1) * (Size) STRIPE_BYTES));
	Assert(probe->capacity >= ELEMENT_BATCH && probe->max_step >= 1);
}

/* The least overlap with which a row could match. In a sorted block it rises within each key. */
static inline uint32
least_overlap(const Probe *probe, uint32 row)
{
	const BlockRow *inner = &probe->block->rows[row];
	float8 jaccard = probe->demand.jaccard;
	uint32 least = 0;

	if (probe->block->options.rows_demand)
		least = inner->rank;
	else if (jaccard > 0)
		least = overlap_at_least(jaccard / (1 + jaccard) * ((float8) probe->size + inner->size));
	return Max(least, probe->demand.overlap);
}

typedef bool (*RowTest)(const Probe *probe, uint32 row, uint64 bound);

static inline bool
key_reaches(const Probe *probe, uint32 row, uint64 key)
{
	return probe->block->rows[row].key >= key;
}

static inline bool
key_exceeds(const Probe *probe, uint32 row, uint64 key)
{
	return probe->block->rows[row].key > key;
}

static inline bool
size_reaches(const Probe *probe, uint32 row, uint64 size)
{
	return probe->block->rows[row].size >= size;
}

static inline bool
need_exceeds(const Probe *probe, uint32 row, uint64 overlap)
{
	return least_overlap(probe, row) > overlap;
}

/* The first of the probe's rows to pass a test that all later ones pass too. */
static pg_attribute_always_inline uint32
first_row(const Probe *probe, RowTest test, uint64 bound)
{
	uint32 low = probe->next;
	uint32 count = probe->end - low;

	if (count == 0 || test(probe, low, bound))
		return low;
	if (!test(probe, probe->end - 1, bound))
		return probe->end;
	while (count > 1)
	{
		uint32 half = count / 2;

		low = test(probe, low + half, bound) ? low : low + half;
		count -= half;
	}
	return low + 1;
}

static inline const uint32 *
skip_rows_before(const uint32 *start, const uint32 *end, uint32 row)
{
	if (start == end || *start >= row)
		return start;
	for (Size count = end - start; count > 1; count -= count / 2)
		start = start[count / 2] < row ? start + count / 2 : start;
	return start + 1;
}

/* Starts on an outer row. False if the block has no row with its equality keys. */
bool
probe_find_key(Probe *probe, uint64 key)
{
	probe->next = 0;
	probe->end = probe->block->nrows;
	probe->ntallied = 0;
	if (probe->block->options.keyed)
	{
		probe->next = first_row(probe, key_reaches, key);
		probe->end = first_row(probe, key_exceeds, key);
	}
	return probe->next < probe->end;
}

static inline uint32
tally_row(const SetBlock *block, uint32 row, uint32 ntallied)
{
	block->matches[ntallied] = row;
	return ntallied + (block->tallies[row]++ == 0);
}

static void
tally_lists(Probe *probe)
{
	const SetBlock *block = probe->block;
	uint32 ntallied = probe->ntallied;
	uint32 end = probe->end;

	for (int i = 0; i < probe->nlists; i++)
	{
		RowList list = probe->lists[i];
		const uint32 *row = skip_rows_before(list.next, list.end, probe->next);

		for (; row < list.end && *row < end; row++)
			ntallied = tally_row(block, *row, ntallied);
	}
	probe->ntallied = ntallied;
	probe->nlists = 0;
}

static void
tally_bitmaps(Probe *probe)
{
	for (int i = 0; i < probe->nbitmaps; i++)
	{
		CHECK_FOR_INTERRUPTS();
		for (uint32 word = probe->next / 64; word * 64 < probe->end; word++)
			for (uint64 bits = probe->bitmaps[i][word]; bits != 0; bits &= bits - 1)
			{
				uint32 row = word * 64 + pg_rightmost_one_pos64(bits);

				if (row >= probe->next && row < probe->end)
					probe->ntallied = tally_row(probe->block, row, probe->ntallied);
			}
	}
	probe->nbitmaps = 0;
}

static void
note_elements(Probe *probe, const EntryId *ids, int count)
{
	const SetBlock *block = probe->block;
	int nbitmaps = probe->nbitmaps;
	int nlists = probe->nlists;

	for (int i = 0; i < count; i++)
	{
		const uint32 *rows = &directory_entry(&block->directory, ids[i])->rows;
		uint32 position = *rows & ROWS_POSITION;
		uint32 length = 1;

		if (*rows & ROWS_IN_BITMAP)
		{
			probe->bitmaps[nbitmaps++] = block_bitmap(block, position);
			continue;
		}
		if (*rows & ROWS_IN_LIST)
		{
			length = block->lists[position];
			rows = &block->lists[position + 1];
		}
		probe->lists[nlists++] = (RowList){rows, rows + length};
		probe->listed_rows += length;
	}
	probe->nbitmaps = nbitmaps;
	probe->nlists = nlists;
	probe->found += count;
}

/* Looks up the outer row's elements. probe_start() must follow. */
void
probe_find_elements(Probe *probe, SetReader *reader)
{
	Directory *directory = &probe->block->directory;
	EntryId ids[ELEMENT_BATCH];

	probe->found = probe->missing = probe->nbitmaps = probe->nlists = 0;
	probe->listed_rows = 0;
	directory_begin_set(directory);
	while (set_reader_next(reader, reader->count))
	{
		int count = directory_find(directory, reader, ids, &probe->missing);

		if (unlikely(probe->nbitmaps + probe->nlists + count > probe->capacity))
		{
			tally_lists(probe);
			tally_bitmaps(probe);
		}
		note_elements(probe, ids, count);
	}
}

/* After part of a huge set was tallied, all of it is; and the rows that need no overlap. */
static void
finish_huge_set(Probe *probe)
{
	const SetBlock *block = probe->block;

	tally_lists(probe);
	tally_bitmaps(probe);
	for (uint32 row = probe->next; row < probe->end && least_overlap(probe, row) == 0; row++)
		if (block->tallies[row] == 0)
			block->matches[probe->ntallied++] = row;
	probe->sweep_end = probe->next;
}

static bool
sweep_is_cheaper(const Probe *probe)
{
	uint64 stripes = probe->block->nstripes;

	return stripes * (STRIPE_COST + probe->nbitmaps) < probe->listed_rows * (1 + probe->nbitmaps);
}

/* Decides which rows to sweep and which to tally. The size matters only to a Jaccard index. */
void
probe_start(Probe *probe, SetDemand demand, uint32 size)
{
	const BlockOptions *options = &probe->block->options;

	probe->demand = demand;
	probe->size = size;
	if (unlikely(probe->found > (uint32) (probe->nbitmaps + probe->nlists)))
	{
		finish_huge_set(probe);
		return;
	}

	if (options->sorted)
	{
		if (!options->rows_demand)
			probe->next = first_row(probe, size_reaches, demand.overlap);
		probe->end = first_row(probe, need_exceeds, probe->found);
		probe->sweep_end = first_row(probe, need_exceeds, probe->nbitmaps);
	}
	else
	{
		probe->end = demand.overlap > probe->found ? probe->next : probe->end;
		probe->sweep_end = demand.overlap > (uint32) probe->nbitmaps ? probe->next : probe->end;
	}
	if (sweep_is_cheaper(probe))
		probe->sweep_end = probe->end;
	if (probe->sweep_end == probe->next)
		return;

	probe->step = probe->first_match_only ? 1 : probe->max_step;
	probe->counters.planes.count = Max(pg_leftmost_one_pos32(probe->found | 1) + 1, MIN_PLANES);
	for (int i = probe->nbitmaps; i % ADDER_WIDTH != 0; i++)
		probe->bitmaps[i] = block_bitmap(probe->block, probe->block->nbitmaps);
}

static inline bool
meets_jaccard(const Probe *probe, uint32 row, uint32 overlap)
{
	const SetBlock *block = probe->block;
	float8 least = block->options.rows_demand ? *(float8 *) row_extra(block_packed_row(block, row))
											  : probe->demand.jaccard;

	return jaccard_index(overlap, probe->size, block->rows[row].size) >= least;
}

/* Where a sweep stops: after a step, or sooner at the stripe from which more overlap is needed. */
static uint32
end_of_step(const Probe *probe, uint32 need)
{
	uint32 start = probe->next / STRIPE_ROWS * STRIPE_ROWS;
	uint32 end = Min(start + probe->step * STRIPE_ROWS, probe->sweep_end);

	if (probe->demand.jaccard > 0)
		for (uint32 row = start + STRIPE_ROWS; row < end; row += STRIPE_ROWS)
			if (least_overlap(probe, row) > need)
				return row;
	return end;
}

static void
count_stripes(Probe *probe, uint32 end)
{
	Counters *counters = &probe->counters;

	counters->first_stripe = probe->next / STRIPE_ROWS;
	counters->nstripes = (end - 1) / STRIPE_ROWS + 1 - counters->first_stripe;
	counters->planes.stride = (Size) counters->nstripes * STRIPE_WORDS;
	memset(counters->planes.words, 0,
		   counters->planes.count * counters->planes.stride * sizeof(uint64));
	for (int i = 0; i < probe->nlists; i++)
	{
		RowList *list = &probe->lists[i];
		const uint32 *row = skip_rows_before(list->next, list->end, probe->next);

		for (; row < list->end && *row < end; row++)
			counters_increment(counters, *row);
		list->next = row;
	}
	counters_add(counters, probe->bitmaps, (int) TYPEALIGN(ADDER_WIDTH, probe->nbitmaps));
}

static uint32
sweep(Probe *probe)
{
	const SetBlock *block = probe->block;
	uint32 need = least_overlap(probe, probe->next);
	uint32 end = end_of_step(probe, need);

	count_stripes(probe, end);

	/* Whole stripes are compared, so drop the rows at their ends that were not asked for. */
	int selected = counters_select(&probe->counters, need, &block->demands, block->matches);
	const uint32 *first = skip_rows_before(block->matches, block->matches + selected, probe->next);
	const uint32 *last = skip_rows_before(first, block->matches + selected, end);
	uint32 count = 0;

	probe->next = end;
	probe->step = Min(probe->step * 2, probe->max_step);
	if (!block->options.keeps_counts)
	{
		probe->matches = first;
		return last - first;
	}
	for (; first < last; first++)
	{
		uint32 row = *first;
		uint32 overlap = counters_get(&probe->counters, row);

		block->matches[count] = row;
		block->overlaps[count] = overlap;
		count += !probe->by_jaccard || meets_jaccard(probe, row, overlap);
	}
	return count;
}

/* Where one shared element is all that is asked for, the head of any list is an answer. */
static uint32
take_any_listed_row(Probe *probe)
{
	uint32 count = 0;

	for (int i = 0; i < probe->nlists && count == 0; i++)
	{
		RowList list = probe->lists[i];

		probe->matches = skip_rows_before(list.next, list.end, probe->next);
		count = probe->matches < list.end && *probe->matches < probe->end;
	}
	probe->next = probe->end;
	return count;
}

static uint32
tally(Probe *probe)
{
	const SetBlock *block = probe->block;
	uint32 count = 0;

	if (probe->any_match_will_do && probe->demand.overlap == 1 && probe->ntallied == 0)
		return take_any_listed_row(probe);

	tally_lists(probe);
	for (uint32 i = 0; i < probe->ntallied; i++)
	{
		uint32 row = block->matches[i];
		uint32 overlap = block->tallies[row];
		uint32 need = least_overlap(probe, row);

		block->tallies[row] = 0;
		if (overlap + probe->nbitmaps < need)
			continue;
		for (int b = 0; b < probe->nbitmaps; b++)
			overlap += probe->bitmaps[b][row / 64] >> (row % 64) & 1;
		if (overlap < need || (probe->by_jaccard && !meets_jaccard(probe, row, overlap)))
			continue;
		if (block->options.keeps_counts)
			block->overlaps[count] = overlap;
		block->matches[count++] = row;
	}
	probe->ntallied = 0;
	probe->next = probe->end;
	return count;
}

/* Finds the next batch of matches, and returns its size. That is 0 only at the end. */
uint32
probe_next(Probe *probe)
{
	uint32 count = 0;

	probe->overlaps = probe->block->overlaps;
	while (count == 0 && !probe_is_done(probe))
	{
		CHECK_FOR_INTERRUPTS();
		probe->matches = probe->block->matches;
		count = probe->next < probe->sweep_end ? sweep(probe) : tally(probe);
	}
	return count;
}

/*
 * match.c
 *	  Finding the keys that two open segments share.
 *
 * Calling a comparator for each key would cost more than all the rest of the join. So the first
 * column is matched as order-preserving words, by the vector kernels, or failing that by hash
 * fingerprints, which spares text its collation. The comparator only confirms what those find.
 */
#include "postgres.h"

#include "port/pg_bitutils.h"

#include "support/intersect.h"
#include "join_nodes/bf_merge/merge_sides.h"

/* A power of two, and at least twice the rows of a segment. */
#define FINGERPRINT_TABLE_SIZE (BLCKSZ / 4)

/* Like merge_search(), but quick when the answer is near "from". */
static int
gallop(const Merge *merge, const MergeSide *side, int from, int to, const BBTreeKey *key, bool past)
{
	for (int width = 1; from < to; width *= 2)
	{
		int end = Min(from + width, to);
		int found = merge_search(merge, side, from, end, key, past);

		if (found < end)
			return found;
		from = end;
	}
	return to;
}

static void
match_by_comparing(Merge *merge, int i, int outer_end, int j, int inner_end)
{
	const MergeSide *outer = &merge->side[OUTER_SIDE];
	const MergeSide *inner = &merge->side[INNER_SIDE];

	while (i < outer_end && j < inner_end)
	{
		BBTreeKey outer_key;
		BBTreeKey inner_key;

		merge_row_key(outer, i, &outer_key);
		merge_row_key(inner, j, &inner_key);

		int order = merge_compare(merge, &outer_key, &inner_key);

		if (order < 0)
			i = gallop(merge, outer, i + 1, outer_end, &inner_key, false);
		else if (order > 0)
			j = gallop(merge, inner, j + 1, inner_end, &outer_key, false);
		else
		{
			int i_end = gallop(merge, outer, i + 1, outer_end, &inner_key, true);
			int j_end = gallop(merge, inner, j + 1, inner_end, &outer_key, true);

			if (unlikely(merge->run_count == MERGE_MAX_ROWS))
				merge_report_disorder(merge);
			if (merge_key_is_whole(merge, &outer_key))
				merge->runs[merge->run_count++] = (MergeRun){{i, j}, {i_end, j_end}};
			i = i_end;
			j = j_end;
		}
	}
}

static void
match_by_words(Merge *merge, int i, int outer_end, int j, int inner_end)
{
	const uint64 *a = merge->side[OUTER_SIDE].words;
	const uint64 *b = merge->side[INNER_SIDE].words;
	bool exact = merge->method == MATCH_BY_EXACT_WORDS;
	MergeRun *run = merge->runs;

	while (i < outer_end && j < inner_end)
	{
		if (a[i] != b[j])
		{
			/* Copies, so that the positions can stay in registers where most keys match. */
			int next_i = i;
			int next_j = j;

			if (!intersect_next(a, outer_end, &next_i, b, inner_end, &next_j))
				break;
			i = next_i;
			j = next_j;
		}

		uint64 word = a[i];
		int outer_first = i;
		int inner_first = j;

		while (++i < outer_end && a[i] == word)
			;
		while (++j < inner_end && b[j] == word)
			;
		if (exact)
			*run++ = (MergeRun){{outer_first, inner_first}, {i, j}};
		else
			match_by_comparing(merge, outer_first, i, inner_first, j);
	}
	if (exact)
		merge->run_count = (int) (run - merge->runs);
}

static const uint32 *
fingerprints_of(MergeSide *side)
{
	for (int row = side->first; !side->has_fingerprints && row < side->end; row++)
	{
		BBTreeKey key;

		merge_row_key(side, row, &key);
		side->fingerprints[row] = key_fingerprint(&side->hasher, key.values[0]);
	}
	side->has_fingerprints = true;
	return side->fingerprints;
}

static inline int
end_of_fingerprint(const uint32 *fingerprints, int row, int end)
{
	uint32 fingerprint = fingerprints[row];

	while (++row < end && fingerprints[row] == fingerprint)
		;
	return row;
}

static inline uint32
first_slot(uint32 fingerprint, int bits)
{
	return (fingerprint * 0x9E3779B1U) >> (32 - bits);
}

/*
 * A table holds the first row of each stretch of outer rows with one fingerprint. Stretches that
 * share a fingerprint are met in the order in which they went in, so the runs come out in key
 * order.
 */
static void
match_by_fingerprints(Merge *merge, int from, int to, int j, int inner_end)
{
	const uint32 *a = fingerprints_of(&merge->side[OUTER_SIDE]);
	const uint32 *b = fingerprints_of(&merge->side[INNER_SIDE]);
	int bits = (int) pg_ceil_log2_32(Min((to - from) * 8, FINGERPRINT_TABLE_SIZE));
	uint32 mask = ((uint32) 1 << bits) - 1;
	int16 table[FINGERPRINT_TABLE_SIZE];

	memset(table, -1, (mask + 1) * sizeof(int16));
	for (int i = from; i < to; i = end_of_fingerprint(a, i, to))
	{
		uint32 slot = first_slot(a[i], bits);

		while (table[slot] >= 0)
			slot = (slot + 1) & mask;
		table[slot] = (int16) i;
	}
	while (j < inner_end)
	{
		int j_end = end_of_fingerprint(b, j, inner_end);

		for (uint32 slot = first_slot(b[j], bits); table[slot] >= 0; slot = (slot + 1) & mask)
		{
			int i = table[slot];

			if (a[i] == b[j])
				match_by_comparing(merge, i, end_of_fingerprint(a, i, to), j, j_end);
		}
		j = j_end;
	}
}

void
merge_match(Merge *merge, int from, int to)
{
	MergeSide *outer = &merge->side[OUTER_SIDE];
	MergeSide *inner = &merge->side[INNER_SIDE];
	int inner_from = inner->first;
	BBTreeKey key;

	Assert(from < to);
	merge->run_count = 0;
	if (merge->method == MATCH_BY_FINGERPRINTS && to - from > 1)
		match_by_fingerprints(merge, from, to, inner_from, inner->end);
	else
	{
		merge_row_key(outer, from, &key);
		inner_from = merge_search(merge, inner, inner_from, inner->end, &key, false);
		if (merge->method <= MATCH_BY_WORDS)
			match_by_words(merge, from, to, inner_from, inner->end);
		else
			match_by_comparing(merge, from, to, inner_from, inner->end);
	}
	if (merge->run_count > 0)
		outer->has_matched = inner->has_matched = true;
}

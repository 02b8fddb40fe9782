/*
 * match.c
 *	  Finding the keys that two open segments share.
 *
 * Calling a comparator for each key would cost more than all the rest of the join. So the first
 * column is matched as order-preserving words, by the vector kernels, or failing that by hash
 * fingerprints, which spares text its collation. The comparator only confirms what those find, and
 * strings that are equal by their bytes need not even that.
 *
 * A "stretch" is a series of rows of one side that look alike in the first column.
 */
#include "postgres.h"

#include "port/pg_bitutils.h"
#include "utils/datum.h"

#include "support/intersect.h"
#include "join_nodes/bf_merge/merge_sides.h"

/* A power of two, and more than the rows of a segment. */
#define FINGERPRINT_TABLE_SIZE (BLCKSZ / 2)

/* A call of the collation costs as much as matching so many strings by their fingerprints. */
#define MATCHES_PER_COMPARISON 4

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
			i = merge_next_key(&merge->side[OUTER_SIDE], i, outer_end) - 1;
		while (++j < inner_end && b[j] == word)
			j = merge_next_key(&merge->side[INNER_SIDE], j, inner_end) - 1;
		if (exact)
			*run++ = (MergeRun){{outer_first, inner_first}, {i, j}};
		else
			match_by_comparing(merge, outer_first, i, inner_first, j);
	}
	if (exact)
		merge->run_count = (int) (run - merge->runs);
}

static const Datum *
strings_of(MergeSide *side)
{
	if (!side->has_strings && side->cursor != NULL)
		bbtree_first_values(side->cursor, side->first, side->end, side->strings);
	else if (!side->has_strings)
	{
		for (int row = side->first; row < side->end; row++)
		{
			BBTreeKey key;

			sorted_input_key(side->input, row, &key);
			side->strings[row] = key.values[0];
		}
	}
	side->has_strings = true;
	return side->strings;
}

static inline uint64
word_at(const char *bytes)
{
	uint64 word;

	memcpy(&word, bytes, sizeof(word));
	return word;
}

static inline bool
same_string(Datum left, Datum right)
{
	const char *a = DatumGetPointer(left);
	const char *b = DatumGetPointer(right);

	if (unlikely(!VARATT_IS_1B(a) || !VARATT_IS_1B(b) || VARATT_IS_1B_E(a) || VARATT_IS_1B_E(b)))
		return datum_image_eq(left, right, false, -1);
	if (*a != *b)
		return false;

	int size = VARSIZE_1B(a);

	if (size < (int) sizeof(uint64))
		return memcmp(a, b, size) == 0;
	for (int at = 0; at < size - (int) sizeof(uint64); at += sizeof(uint64))
	{
		if (word_at(a + at) != word_at(b + at))
			return false;
	}
	return word_at(a + size - sizeof(uint64)) == word_at(b + size - sizeof(uint64));
}

static inline int
end_of_string(const MergeSide *side, int row, int end)
{
	Datum string = side->strings[row];

	while (++row < end && same_string(side->strings[row], string))
		row = merge_next_key(side, row, end) - 1;
	return row;
}

/* Lists the runs in two stretches whose first columns are equal. */
static inline void
add_equal_stretches(Merge *merge, int i, int i_end, int j, int j_end)
{
	if (merge->spec->ncolumns > 1)
		match_by_comparing(merge, i, i_end, j, j_end);
	else if (unlikely(merge->run_count == MERGE_MAX_ROWS))
		merge_report_disorder(merge);
	else
		merge->runs[merge->run_count++] = (MergeRun){{i, j}, {i_end, j_end}};
}

/*
 * Where nearly all strings match, the next of each side are the same, and need no hash. Moves *from
 * and *inner_from on for as long as that pays.
 */
static void
match_in_step(Merge *merge, int *from, int to, int *inner_from)
{
	MergeSide *outer = &merge->side[OUTER_SIDE];
	MergeSide *inner = &merge->side[INNER_SIDE];
	const Datum *a = strings_of(outer);
	const Datum *b = strings_of(inner);
	int credit = 2 * MATCHES_PER_COMPARISON;
	int i = *from;
	int j = *inner_from;

	while (i < to && j < inner->end && credit > 0)
	{
		if (same_string(a[i], b[j]))
		{
			int i_end = end_of_string(outer, i, to);
			int j_end = end_of_string(inner, j, inner->end);

			add_equal_stretches(merge, i, i_end, j, j_end);
			i = i_end;
			j = j_end;
			credit++;
			continue;
		}
		if (ApplySortComparator(a[i], false, b[j], false, &merge->comparators[0]) < 0)
			i = end_of_string(outer, i, to);
		else
			j = end_of_string(inner, j, inner->end);
		credit -= MATCHES_PER_COMPARISON;
	}
	*from = i;
	*inner_from = j;
}

/* Of the side's rows from "from" on. */
static const uint32 *
fingerprints_of(const Merge *merge, MergeSide *side, int from)
{
	const Datum *strings = merge->method == MATCH_BY_BYTES ? strings_of(side) : NULL;

	for (int row = from; row < side->fingerprinted;)
	{
		BBTreeKey key;

		if (strings != NULL)
			key.values[0] = strings[row];
		else
			merge_row_key(side, row, &key);

		uint32 fingerprint = key_fingerprint(&side->hasher, key.values[0]);

		for (int end = merge_next_key(side, row, side->fingerprinted); row < end; row++)
			side->fingerprints[row] = fingerprint;
	}
	side->fingerprinted = Min(side->fingerprinted, from);
	return side->fingerprints;
}

/* Two neighbours that differ may have one fingerprint; only strings are told apart here. */
static inline int
end_of_stretch(const Merge *merge, const MergeSide *side, int row, int end)
{
	uint32 fingerprint = side->fingerprints[row];
	int next = row + 1;

	if (next < end && side->fingerprints[next] == fingerprint && merge->method == MATCH_BY_BYTES)
		return end_of_string(side, row, end);
	while (next < end && side->fingerprints[next] == fingerprint)
		next = merge_next_key(side, next, end);
	return next;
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
match_by_fingerprints(Merge *merge, int from, int to, int j)
{
	MergeSide *outer = &merge->side[OUTER_SIDE];
	MergeSide *inner = &merge->side[INNER_SIDE];
	const uint32 *a = fingerprints_of(merge, outer, from);
	const uint32 *b = fingerprints_of(merge, inner, j);
	int bits = (int) pg_ceil_log2_32(Min((to - from) * 8, FINGERPRINT_TABLE_SIZE));
	uint32 mask = ((uint32) 1 << bits) - 1;
	int16 table[FINGERPRINT_TABLE_SIZE];

	memset(table, -1, (mask + 1) * sizeof(int16));
	for (int i = from; i < to; i = end_of_stretch(merge, outer, i, to))
	{
		uint32 slot = first_slot(a[i], bits);

		while (table[slot] >= 0)
			slot = (slot + 1) & mask;
		table[slot] = (int16) i;
	}
	while (j < inner->end)
	{
		int j_end = end_of_stretch(merge, inner, j, inner->end);

		for (uint32 slot = first_slot(b[j], bits); table[slot] >= 0; slot = (slot + 1) & mask)
		{
			int i = table[slot];

			if (a[i] != b[j])
				continue;
			if (merge->method != MATCH_BY_BYTES)
				match_by_comparing(merge, i, end_of_stretch(merge, outer, i, to), j, j_end);
			else if (same_string(outer->strings[i], inner->strings[j]))
				add_equal_stretches(merge, i, end_of_stretch(merge, outer, i, to), j, j_end);
		}
		j = j_end;
	}
}

/* The first inner row that is not below this outer one. */
static int
first_candidate(const Merge *merge, int row)
{
	const MergeSide *inner = &merge->side[INNER_SIDE];
	BBTreeKey key;

	merge_row_key(&merge->side[OUTER_SIDE], row, &key);
	return merge_search(merge, inner, inner->first, inner->end, &key, false);
}

static void
match_by_bytes(Merge *merge, int from, int to)
{
	MergeSide *outer = &merge->side[OUTER_SIDE];
	MergeSide *inner = &merge->side[INNER_SIDE];
	int keys = (to - from) * outer->segment->key_count / outer->segment->row_count;
	int j = inner->first;

	if (merge->mostly_matches)
	{
		if (j < inner->end && !same_string(strings_of(outer)[from], strings_of(inner)[j]))
			j = first_candidate(merge, from);
		match_in_step(merge, &from, to, &j);
	}
	if (from < to && j < inner->end)
		match_by_fingerprints(merge, from, to, j);
	merge->mostly_matches = (keys - merge->run_count) * 2 * MATCHES_PER_COMPARISON <= keys;
}

void
merge_match(Merge *merge, int from, int to)
{
	MergeSide *outer = &merge->side[OUTER_SIDE];
	MergeSide *inner = &merge->side[INNER_SIDE];

	Assert(from < to);
	merge->run_count = 0;
	if (merge->method <= MATCH_BY_WORDS)
		match_by_words(merge, from, to, first_candidate(merge, from), inner->end);
	else if (merge->method == MATCH_BY_COMPARING || to - from == 1)
		match_by_comparing(merge, from, to, first_candidate(merge, from), inner->end);
	else if (merge->method == MATCH_BY_BYTES)
		match_by_bytes(merge, from, to);
	else
		match_by_fingerprints(merge, from, to, inner->first);
	if (merge->run_count > 0)
		outer->has_matched = inner->has_matched = true;
}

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

#define FINGERPRINT_TABLE_SIZE 4096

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
 * From two equal strings on, lists those that are alone on both sides and followed by two more
 * equal ones. Returns their number.
 */
static inline int
match_single_strings(Merge *merge, const Datum *a, int i, const Datum *b, int j, int most)
{
	MergeRun *run = merge->runs + merge->run_count;
	int count = 0;

	most = Min(most, MERGE_MAX_ROWS - merge->run_count);
	for (; count < most && !same_string(a[i + 1], a[i]) && same_string(a[i + 1], b[j + 1]);
		 i++, j++)
		run[count++] = (MergeRun){{i, j}, {i + 1, j + 1}};
	merge->run_count += count;
	return count;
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
			int singles =
				merge->spec->ncolumns > 1
					? 0
					: match_single_strings(merge, a, i, b, j, Min(to - i, inner->end - j) - 1);

			i += singles;
			j += singles;

			int i_end = end_of_string(outer, i, to);
			int j_end = end_of_string(inner, j, inner->end);

			add_equal_stretches(merge, i, i_end, j, j_end);
			i = i_end;
			j = j_end;
			credit += singles + 1;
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

/*
 * The filters' hash branches on a string's length, which among words cannot be predicted. This
 * one is never stored, and has no branch up to 24 bytes. It reads at least eight.
 */
static inline uint32
fingerprint_of_bytes(const char *bytes, int length)
{
	static const char ones_then_zeros[16] = "\377\377\377\377\377\377\377\377";
	int last = Max(length - 8, 0);
	uint64 mask = word_at(ones_then_zeros + 8 - (length - last));
	uint64 hash = (word_at(bytes) & mask) * UINT64CONST(0x9E3779B97F4A7C15) +
				  (word_at(bytes + last / 2) & mask) * UINT64CONST(0xB7E151628AED2A6B) +
				  (word_at(bytes + last) & mask) * UINT64CONST(0x243F6A8885A308D3);

	if (length > 24)
	{
		for (int at = 8; at < last; at += 8)
			hash = key_hash_mix(hash ^ word_at(bytes + at));
	}
	return (uint32) (hash >> 32) + length;
}

static pg_noinline uint32
fingerprint_of_string(Datum value)
{
	struct varlena *string = PG_DETOAST_DATUM_PACKED(value);
	int length = (int) VARSIZE_ANY_EXHDR(string);
	char padded[8] = {0};
	uint32 fingerprint = fingerprint_of_bytes(
		length < 8 ? memcpy(padded, VARDATA_ANY(string), length) : VARDATA_ANY(string), length);

	if ((Pointer) string != DatumGetPointer(value))
		pfree(string);
	return fingerprint;
}

static inline uint32
fingerprint_of_row(const Merge *merge, MergeSide *side, int row)
{
	BBTreeKey key;

	if (merge->method == MATCH_BY_BYTES)
		return fingerprint_of_string(side->strings[row]);
	merge_row_key(side, row, &key);
	return key_fingerprint(&side->hasher, key.values[0]);
}

/* Of the side's rows from "from" on. */
static const uint32 *
fingerprints_of(const Merge *merge, MergeSide *side, int from)
{
	const Datum *strings = merge->method == MATCH_BY_BYTES ? strings_of(side) : NULL;
	uint32 *fingerprints = side->fingerprints;
	int to = side->fingerprinted;

	side->fingerprinted = Min(from, to);
	if (strings != NULL && side->cursor != NULL && side->segment->key_ends == NULL)
	{
		for (int row = from; row < to; row++)
		{
			const char *string = DatumGetPointer(strings[row]);

			fingerprints[row] =
				likely(VARATT_IS_1B(string))
					? fingerprint_of_bytes(VARDATA_1B(string), VARSIZE_1B(string) - VARHDRSZ_SHORT)
					: fingerprint_of_string(strings[row]);
		}
		return fingerprints;
	}
	for (int row = from; row < to;)
	{
		uint32 fingerprint = fingerprint_of_row(merge, side, row);

		for (int end = merge_next_key(side, row, to); row < end; row++)
			fingerprints[row] = fingerprint;
	}
	return fingerprints;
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
slot_of(uint32 fingerprint, int bits)
{
	return (fingerprint * 0x9E3779B1U) >> (32 - bits);
}

/* Lists the runs of an inner stretch, given the chain of the outer rows that share its slot. */
static inline void
match_chain(Merge *merge, const int16 *next, int i, int to, int j, int j_end)
{
	const MergeSide *outer = &merge->side[OUTER_SIDE];
	const MergeSide *inner = &merge->side[INNER_SIDE];

	for (; i >= 0; i = next[i])
	{
		if (outer->fingerprints[i] != inner->fingerprints[j])
			continue;

		int i_end = end_of_stretch(merge, outer, i, to);

		if (merge->method != MATCH_BY_BYTES)
			match_by_comparing(merge, i, i_end, j, j_end);
		else if (same_string(outer->strings[i], inner->strings[j]))
			add_equal_stretches(merge, i, i_end, j, j_end);
		i = i_end - 1;
	}
}

/*
 * The outer rows go into a chained table, and the inner rows whose slots are taken into a list.
 * Neither step has a branch on the data. Chains ascend, so the runs come out in key order.
 */
static void
match_by_fingerprints(Merge *merge, int from, int to, int inner_from)
{
	MergeSide *inner = &merge->side[INNER_SIDE];
	const uint32 *a = fingerprints_of(merge, &merge->side[OUTER_SIDE], from);
	const uint32 *b = fingerprints_of(merge, inner, inner_from);
	int bits = (int) pg_ceil_log2_32(Min((to - from) * 32, FINGERPRINT_TABLE_SIZE));
	int inner_end = inner->end;
	int16 table[FINGERPRINT_TABLE_SIZE];
	int16 next[MERGE_MAX_ROWS];
	int16 hits[MERGE_MAX_ROWS];
	int nhits = 0;

	memset(table, -1, sizeof(int16) << bits);
	for (int i = to - 1; i >= from; i--)
	{
		next[i] = table[slot_of(a[i], bits)];
		table[slot_of(a[i], bits)] = (int16) i;
	}
	for (int j = inner_from; j < inner_end; j++)
	{
		hits[nhits] = (int16) j;
		nhits += table[slot_of(b[j], bits)] >= 0;
	}
	for (int hit = 0, j_end = 0; hit < nhits; hit++)
	{
		/* Each step above writes the place that it may count, which the analyser cannot follow. */
		int j = hits[hit]; /* NOLINT(clang-analyzer-core.uninitialized.Assign) */

		if (j < j_end)
			continue;
		j_end = end_of_stretch(merge, inner, j, inner_end);
		match_chain(merge, next, table[slot_of(b[j], bits)], to, j, j_end);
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

/* Whether this inner row, which may be any number, is the first with the outer row's string. */
static bool
starts_partners(Merge *merge, int outer_row, int row)
{
	MergeSide *inner = &merge->side[INNER_SIDE];
	const Datum *b = strings_of(inner);

	return row >= inner->first && row < inner->end &&
		   same_string(strings_of(&merge->side[OUTER_SIDE])[outer_row], b[row]) &&
		   (row == inner->first || !same_string(b[row - 1], b[row]));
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
		/* The inner segment is most likely new, or else goes on where it stopped. */
		if (!starts_partners(merge, from, j))
			j = starts_partners(merge, from, merge->stepped_to) ? merge->stepped_to
																: first_candidate(merge, from);
		match_in_step(merge, &from, to, &j);
		merge->stepped_to = j;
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

/*
 * merge_sides.c
 *	  Moving the two sides of a merge, and comparing their keys and filters.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/nbtree.h"
#include "miscadmin.h"
#include "utils/lsyscache.h"

#include "join_nodes/bf_merge/merge_sides.h"

/* Up to so many keys, probing a filter with each is quicker than intersecting two filters. */
#define FEW_KEYS 24

/* Beyond so many keys, probing takes longer than reading the leaf, and seldom rules it out. */
#define MAX_PROBES 128

static void
open_cursor(Merge *merge, MergeSide *side)
{
	const MergeSpec *spec = merge->spec;
	FmgrInfo *compare[INDEX_MAX_KEYS] = {NULL};

	for (int i = 0; i < spec->ncolumns; i++)
	{
		const MergeColumn *column = &spec->columns[i];

		if (column->type[OUTER_SIDE] == column->type[INNER_SIDE])
			continue;
		compare[i] = palloc(sizeof(FmgrInfo));
		fmgr_info(get_opfamily_proc(column->opfamily, column->type[side->role],
									column->type[OTHER_SIDE(side->role)], BTORDER_PROC),
				  compare[i]);
	}
	side->index = index_open(spec->index[side->role], NoLock);
	side->cursor = bbtree_cursor_create(side->index, spec->ncolumns, compare);
	side->segment = bbtree_cursor_segment(side->cursor);
	side->filters_usable = key_hashers_agree(&side->hasher, bbtree_cursor_hasher(side->cursor));
	filter_reader_init(&side->filter);
}

static MatchMethod
choose_method(const Merge *merge)
{
	KeyKind outer = merge->side[OUTER_SIDE].codec.kind;
	KeyKind inner = merge->side[INNER_SIDE].codec.kind;

	if (key_kind_is_exact(outer) && key_kind_is_exact(inner))
		return merge->spec->ncolumns == 1 ? MATCH_BY_EXACT_WORDS : MATCH_BY_WORDS;
	if (outer == KEY_UUID && inner == KEY_UUID)
		return MATCH_BY_WORDS;
	if (merge->side[OUTER_SIDE].hasher.method == KEY_HASH_VARLENA &&
		merge->side[INNER_SIDE].hasher.method == KEY_HASH_VARLENA)
		return MATCH_BY_BYTES;
	return merge->side[OUTER_SIDE].hasher.method != KEY_HASH_NONE ? MATCH_BY_FINGERPRINTS
																  : MATCH_BY_COMPARING;
}

Merge *
merge_create(const MergeSpec *spec, SortedInput *inputs[2])
{
	Merge *merge = palloc0(sizeof(Merge));
	const MergeColumn *first = &spec->columns[0];

	merge->spec = spec;
	merge->comparators = palloc(spec->ncolumns * sizeof(SortSupportData));
	for (int i = 0; i < spec->ncolumns; i++)
	{
		const MergeColumn *column = &spec->columns[i];

		key_comparator_init(&merge->comparators[i], column->opfamily, column->type[OUTER_SIDE],
							column->type[INNER_SIDE], column->collation);
		merge->comparators[i].ssup_reverse = column->descending;
	}
	key_hashers_for_operator(get_opfamily_member(first->opfamily, first->type[OUTER_SIDE],
												 first->type[INNER_SIDE], BTEqualStrategyNumber),
							 first->collation, &merge->side[OUTER_SIDE].hasher,
							 &merge->side[INNER_SIDE].hasher);

	for (JoinSide role = OUTER_SIDE; role <= INNER_SIDE; role++)
	{
		MergeSide *side = &merge->side[role];

		side->role = role;
		side->codec.kind = key_kind(first->opfamily, first->type[role],
									first->type[OTHER_SIDE(role)], first->collation);
		if (OidIsValid(spec->index[role]))
			open_cursor(merge, side);
		else if (inputs != NULL)
		{
			side->input = inputs[role];
			side->segment = sorted_input_segment(side->input);
		}
	}
	merge->method = choose_method(merge);
	return merge;
}

void
merge_release(Merge *merge)
{
	for (JoinSide role = OUTER_SIDE; role <= INNER_SIDE; role++)
	{
		MergeSide *side = &merge->side[role];

		if (side->cursor != NULL)
		{
			bbtree_cursor_release(side->cursor);
			index_close(side->index, NoLock);
		}
		else if (side->input != NULL)
			sorted_input_release(side->input);
	}
}

void
merge_report_disorder(const Merge *merge)
{
	Relation outer = merge->side[OUTER_SIDE].index;
	Relation inner = merge->side[INNER_SIDE].index;

	ereport(ERROR, errcode(ERRCODE_INDEX_CORRUPTED),
			outer != NULL && inner != NULL
				? errmsg("index \"%s\" or \"%s\" is damaged: keys are out of order",
						 RelationGetRelationName(outer), RelationGetRelationName(inner))
				: errmsg("index \"%s\" is damaged: keys are out of order",
						 RelationGetRelationName(outer != NULL ? outer : inner)),
			errhint("Please REINDEX it."));
}

int
merge_compare(const Merge *merge, const BBTreeKey *outer, const BBTreeKey *inner)
{
	int common = Min(outer->count, inner->count);

	for (int i = 0; i < common; i++)
	{
		int order = ApplySortComparator(outer->values[i], false, inner->values[i], false,
										&merge->comparators[i]);

		if (order != 0)
			return order;
	}
	if (common == merge->spec->ncolumns)
		return 0;

	int outer_rest = outer->count > common ? 0 : outer->after ? 1 : -1;
	int inner_rest = inner->count > common ? 0 : inner->after ? 1 : -1;

	return outer_rest - inner_rest;
}

/* The first column as a number that rises in the order of the merge. */
static inline uint64
word_of(const Merge *merge, const MergeSide *side, Datum value)
{
	uint64 word = key_encode(&side->codec, value);

	return merge->spec->columns[0].descending ? ~word : word;
}

static inline int
search_words(const uint64 *words, int from, int to, uint64 word, bool past)
{
	if (past && word++ == PG_UINT64_MAX)
		return to;

	/* Without a branch on the data, which could not be predicted. */
	for (int length = to - from; length > 1; length -= length / 2)
		from += words[from + length / 2 - 1] < word ? length / 2 : 0;
	return from < to && words[from] < word ? from + 1 : from;
}

int
merge_search(const Merge *merge, const MergeSide *side, int from, int to,
			 const BBTreeKey *other_sides_key, bool past)
{
	Assert(from >= to || (from >= side->first && to <= side->end));
	if (other_sides_key->count == 0)
		return other_sides_key->after ? Max(from, to) : from;

	if (side->words != NULL)
	{
		uint64 word =
			word_of(merge, &merge->side[OTHER_SIDE(side->role)], other_sides_key->values[0]);

		if (merge->method == MATCH_BY_EXACT_WORDS)
			return search_words(side->words, from, to, word, past);
		from = search_words(side->words, from, to, word, false);
		to = search_words(side->words, from, to, word, true);
	}
	while (from < to)
	{
		int middle = (from + to) / 2;
		BBTreeKey key;

		merge_row_key(side, middle, &key);

		int order = side->role == OUTER_SIDE ? merge_compare(merge, &key, other_sides_key)
											 : merge_compare(merge, other_sides_key, &key);
		bool row_is_lower = order == 0 ? past : (order < 0) == (side->role == OUTER_SIDE);

		if (row_is_lower)
			from = middle + 1;
		else
			to = middle;
	}
	return from;
}

static inline bool
starts_with_null(const MergeSide *side, int row)
{
	BBTreeKey key;

	merge_row_key(side, row, &key);
	return key.count == 0;
}

/* A packed leaf's words are those of support/normalized_keys.h for these kinds. */
static inline bool
can_use_leaf_words(const MergeSide *side)
{
	return side->segment->words != NULL &&
		   (side->codec.kind <= KEY_INT16 || side->codec.kind == KEY_UUID);
}

static void
prepare_rows(const Merge *merge, MergeSide *side)
{
	side->first = 0;
	side->end = side->segment->row_count;
	side->next = 0;
	side->has_strings = false;
	while (side->end > 0 && starts_with_null(side, side->end - 1))
		side->end--;
	while (side->first < side->end && starts_with_null(side, side->first))
		side->first++;
	side->fingerprinted = side->end;

	if (merge->method > MATCH_BY_WORDS)
		side->words = NULL;
	else if (can_use_leaf_words(side))
		side->words = side->segment->words;
	else
	{
		for (int row = side->first; row < side->end;)
		{
			BBTreeKey key;

			merge_row_key(side, row, &key);

			uint64 word = word_of(merge, side, key.values[0]);

			for (int end = merge_next_key(side, row, side->end); row < end; row++)
				side->word_space[row] = word;
		}
		side->words = side->word_space;
	}
}

static inline void
count_false_positive(Merge *merge, MergeSide *side)
{
	merge->false_positives += side->opened_on_filter && !side->has_matched;
	side->opened_on_filter = false;
	side->has_matched = false;
}

/* Takes note of a new segment. */
static void
arrive(Merge *merge, MergeSide *side)
{
	const BBTreeSegment *segment = side->segment;

	CHECK_FOR_INTERRUPTS();
	count_false_positive(merge, side);
	side->earlier_meetings = side->meetings;
	side->meetings = 0;
	merge->side[OTHER_SIDE(side->role)].meetings++;

	side->has_filter = side->filters_usable && segment->sealed != NULL;
	if (side->has_filter)
		filter_reader_set(&side->filter, segment->sealed, segment->fingerprints,
						  segment->nfingerprints);
	if (segment->is_open)
		prepare_rows(merge, side);
}

void
merge_start(Merge *merge, MergeSide *side, const BBTreeLimit *limits, int nlimits)
{
	if (side->cursor != NULL)
		bbtree_cursor_start(side->cursor, limits, nlimits);
	else
		sorted_input_start(side->input);
	side->meetings = 0;
	arrive(merge, side);
}

void
merge_next(Merge *merge, MergeSide *side, bool keep)
{
	if (side->cursor != NULL)
		bbtree_cursor_next(side->cursor);
	else
		sorted_input_next(side->input, keep);
	arrive(merge, side);
}

static inline bool
segment_lies_below(const Merge *merge, const BBTreeSegment *inner, const BBTreeKey *outer_key)
{
	return !inner->is_last && merge_compare(merge, outer_key, &inner->high) > 0;
}

bool
merge_seek(Merge *merge, MergeSide *side, const BBTreeKey *other_sides_key)
{
	bool moved = side->cursor != NULL ? bbtree_cursor_seek(side->cursor, other_sides_key)
									  : sorted_input_rewind(side->input);

	Assert(side->cursor != NULL || side->role == INNER_SIDE);
	if (moved)
		arrive(merge, side);
	while (side->cursor == NULL && segment_lies_below(merge, side->segment, other_sides_key))
	{
		merge_next(merge, side, false);
		moved = true;
	}
	return moved;
}

void
merge_seek_fraction(Merge *merge, MergeSide *side, double fraction)
{
	bbtree_cursor_seek_fraction(side->cursor, fraction);
	arrive(merge, side);
}

void
merge_finish(Merge *merge, MergeSide *side)
{
	count_false_positive(merge, side);
	if (side->cursor != NULL)
		bbtree_cursor_skip_rest(side->cursor);
}

bool
merge_open(Merge *merge, MergeSide *side)
{
	if (!bbtree_cursor_open(side->cursor))
	{
		arrive(merge, side);
		return false;
	}
	side->opened_on_filter = side->segment->filter_tested;
	prepare_rows(merge, side);
	return true;
}

bool
merge_filters_may_match(Merge *merge)
{
	MergeSide *outer = &merge->side[OUTER_SIDE];
	MergeSide *inner = &merge->side[INNER_SIDE];

	outer->segment->filter_tested = true;
	inner->segment->filter_tested = true;
	return !filters_are_disjoint(&outer->filter, &inner->filter);
}

bool
merge_rows_may_match(Merge *merge, MergeSide *side, int from, int to)
{
	MergeSide *other = &merge->side[OTHER_SIDE(side->role)];
	int keys = (to - from) * side->segment->key_count / side->segment->row_count;

	if (!other->has_filter)
		return true;
	if (keys > FEW_KEYS && side->has_filter)
		return merge_filters_may_match(merge);
	if (keys > MAX_PROBES)
		return true;

	other->segment->filter_tested = true;
	for (int row = from; row < to; row = merge_next_key(side, row, to))
	{
		BBTreeKey key;

		merge_row_key(side, row, &key);
		if (filter_reader_contains(&other->filter, key_fingerprint(&side->hasher, key.values[0])))
			return true;
	}
	return false;
}

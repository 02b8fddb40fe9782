/*
 * merge_sides.h
 *	  The two sides of a merge, as sequences of segments, and the tests of one against the other.
 *
 * This knows keys but no rows, so that the planner can sample with it. Comparisons and hashes may
 * leak into the current memory context.
 */
#ifndef JOINERY_BF_MERGE_MERGE_SIDES_H
#define JOINERY_BF_MERGE_MERGE_SIDES_H

#include "bbtree_am/bbtree.h"
#include "support/sealed_filter.h"
#include "support/normalized_keys.h"
#include "join_nodes/bf_merge/sorted_input.h"

#define MERGE_MAX_ROWS BBTREE_MAX_LEAF_ROWS

typedef struct MergeSide
{
	JoinSide role;
	Relation index;
	BBTreeCursor *cursor;
	SortedInput *input; /* if there is no cursor */
	BBTreeSegment *segment;

	KeyCodec codec;
	KeyHasher hasher;
	bool filters_usable; /* they hold the fingerprints that the join's operator calls for */
	bool has_filter;
	FilterReader filter;

	/* Of an open segment. Rows outside first..end have a NULL in the first column. */
	int first;
	int end;
	int next; /* the first row that the walk has not passed */
	const uint64 *words;
	bool has_strings;
	int fingerprinted; /* rows from here on have their fingerprints */
	bool opened_on_filter;
	bool has_matched;

	/* How many segments of the other side this segment has met, and the one before it. */
	int meetings;
	int earlier_meetings;

	uint64 word_space[MERGE_MAX_ROWS];
	Datum strings[MERGE_MAX_ROWS];
	uint32 fingerprints[MERGE_MAX_ROWS];
} MergeSide;

/* The rows of each open segment that share one key. */
typedef struct MergeRun
{
	uint16 first[2];
	uint16 end[2];
} MergeRun;

/* How the rows of two open segments are matched; see match.c. */
typedef enum MatchMethod
{
	MATCH_BY_EXACT_WORDS,
	MATCH_BY_WORDS,
	MATCH_BY_BYTES,
	MATCH_BY_FINGERPRINTS,
	MATCH_BY_COMPARING
} MatchMethod;

typedef struct Merge
{
	const MergeSpec *spec;
	MatchMethod method;
	SortSupport comparators; /* for each column, of (outer, inner) */
	MergeSide side[2];
	int64 false_positives;

	bool mostly_matches; /* as the last segments did */
	int stepped_to;		 /* the inner row at which they were left */

	int run_count;
	MergeRun runs[MERGE_MAX_ROWS];
} Merge;

/* The spec's indexes are locked already; a side that has none takes its input from "inputs". */
extern Merge *merge_create(const MergeSpec *spec, SortedInput *inputs[2]);
extern void merge_release(Merge *merge);

/* Moves, as those of bbtree.h. "keep" says that a later seek may return to this segment. */
extern void merge_start(Merge *merge, MergeSide *side, const BBTreeLimit *limits, int nlimits);
extern void merge_next(Merge *merge, MergeSide *side, bool keep);
extern bool merge_seek(Merge *merge, MergeSide *side, const BBTreeKey *other_sides_key);
extern void merge_seek_fraction(Merge *merge, MergeSide *side, double fraction);
extern void merge_finish(Merge *merge, MergeSide *side);
extern bool merge_open(Merge *merge, MergeSide *side);

/* For what cannot happen if both sides are in order, such as a seek that misses its key. */
extern void merge_report_disorder(const Merge *merge) __attribute__((noreturn, cold));

/* Negative if the outer key comes first in the order of the merge. */
extern int merge_compare(const Merge *merge, const BBTreeKey *outer, const BBTreeKey *inner);

/* The first of an open side's rows from..to that lies above the key, or if not "past", at it. */
extern int merge_search(const Merge *merge, const MergeSide *side, int from, int to,
						const BBTreeKey *other_sides_key, bool past);

/* False if the filter of the other side, which is closed, rules out an open side's rows. */
extern bool merge_rows_may_match(Merge *merge, MergeSide *side, int from, int to);

/* False if the two sides' filters, which both must have, are disjoint. */
extern bool merge_filters_may_match(Merge *merge);

/* Lists in merge->runs what these outer rows share with the inner segment. Both are open. */
extern void merge_match(Merge *merge, int from, int to);

static inline void
merge_row_key(const MergeSide *side, int row, BBTreeKey *key)
{
	if (side->cursor != NULL)
		bbtree_row_key(side->cursor, row, key);
	else
		sorted_input_key(side->input, row, key);
}

/* Where the rows end, at "end" at the latest, that are known to have this row's key. */
static inline int
merge_next_key(const MergeSide *side, int row, int end)
{
	return Min(bbtree_end_of_stored_key(side->segment, row), end);
}

static inline bool
merge_key_is_whole(const Merge *merge, const BBTreeKey *key)
{
	return key->count == merge->spec->ncolumns;
}

/* The end of those rows of an open side, among from..to, that the other's segment may cover. */
static inline int
merge_covered_end(const Merge *merge, const MergeSide *side, int from, int to)
{
	const BBTreeSegment *other = merge->side[OTHER_SIDE(side->role)].segment;

	return merge_search(merge, side, from, to, &other->high, other->high_included);
}

#endif

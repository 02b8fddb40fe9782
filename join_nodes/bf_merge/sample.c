/*
 * sample.c
 *	  Measuring at plan time how many keys of a join match.
 *
 * The planner assumes that all keys of the smaller side match, so it cannot tell this join's best
 * case from its worst. Leaves at even distances through one index are therefore joined with the
 * other index, as the executor would. Dead entries count too, so only shares are taken from it.
 */
#include "postgres.h"

#include "access/nbtree.h"
#include "access/xact.h"
#include "catalog/index.h"
#include "catalog/pg_statistic.h"
#include "parser/parse_coerce.h"
#include "utils/inval.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"
#include "utils/selfuncs.h"
#include "utils/timestamp.h"

#include "join_nodes/bf_merge/merge_sides.h"
#include "join_nodes/bf_merge/sample.h"

#define SMALLER_INDEX_LEAVES 24
#define LARGER_INDEX_LEAVES 8
#define SEGMENTS_PER_LEAF 8 /* of the other index */
#define HISTOGRAM_PROBES 50

/* A sample is used again until its tables are analysed, either index changes size, or it is old. */
#define CACHE_SIZE 64
#define CACHE_SIZE_TOLERANCE 0.05
#define CACHE_LIFETIME_MS 60000

/* What some leaves of the outer index showed. Counts are scaled up to those leaves' entries. */
typedef struct Sample
{
	int leaves;
	int hit_leaves;
	int apart_leaves; /* with no key of the other index in their range */
	double examined;  /* entries, not scaled */
	double entries;
	double matched[2];
	double pairs;
	bool has_filters;
	bool has_hot_key;
} Sample;

typedef struct CachedSample
{
	Oid index[2];
	BlockNumber pages[2];
	Oid table[2];
	int ncolumns;	   /* 0 in an unused entry */
	AttrNumber column; /* for a histogram, whose table stands in for index[0]; else 0 */
	TimestampTz taken;
	Sample sample;
} CachedSample;

static CachedSample cache[CACHE_SIZE];

static void
open_leaf(Merge *merge, MergeSide *side)
{
	while (!side->segment->is_open)
		merge_open(merge, side);
}

/* Joins the first rows of the open outer leaf, and returns where its allowance ran out. */
static int
join_leaf(Merge *merge, Sample *found)
{
	MergeSide *outer = &merge->side[OUTER_SIDE];
	MergeSide *inner = &merge->side[INNER_SIDE];
	int row = outer->first;
	int counted = row;
	bool key_goes_on = false;

	for (int visits = 0; row < outer->end && visits < SEGMENTS_PER_LEAF; visits++)
	{
		BBTreeKey key;

		merge_row_key(outer, row, &key);
		if (key_goes_on)
			merge_next(merge, inner, true);
		else
			merge_seek(merge, inner, &key);
		while (inner->segment->level > 1)
		{
			merge_open(merge, inner);
			if (!key_goes_on)
				merge_seek(merge, inner, &key);
		}

		int stop = merge_covered_end(merge, outer, row + 1, outer->end);

		if (inner->segment->is_open ||
			(merge_rows_may_match(merge, outer, row, stop) && merge_open(merge, inner)))
		{
			merge_match(merge, row, stop);
			for (const MergeRun *run = merge->runs; run < merge->runs + merge->run_count; run++)
			{
				double partners = run->end[INNER_SIDE] - run->first[INNER_SIDE];

				found->pairs += partners * (run->end[OUTER_SIDE] - run->first[OUTER_SIDE]);
				found->matched[INNER_SIDE] += partners;
				found->matched[OUTER_SIDE] +=
					run->end[OUTER_SIDE] - Max(counted, run->first[OUTER_SIDE]);
				counted = run->end[OUTER_SIDE];
			}
		}
		row = inner->segment->high_included
				  ? merge_search(merge, outer, row, stop, &inner->segment->high, false)
				  : stop;
		key_goes_on = row < stop;
	}
	found->has_hot_key = key_goes_on && counted > row;
	return row < outer->end ? Max(row, counted) : outer->segment->row_count;
}

/* For an outer leaf that lies within one inner segment. */
static bool
lies_apart(Merge *merge)
{
	MergeSide *outer = &merge->side[OUTER_SIDE];
	MergeSide *inner = &merge->side[INNER_SIDE];
	BBTreeKey first;
	BBTreeKey last;

	if (outer->first == outer->end)
		return true;
	open_leaf(merge, inner);
	merge_row_key(outer, outer->first, &first);
	merge_row_key(outer, outer->end - 1, &last);
	return merge_search(merge, inner, inner->first, inner->end, &first, false) ==
		   merge_search(merge, inner, inner->first, inner->end, &last, true);
}

static void
sample_leaf(Merge *merge, double fraction, Sample *sample)
{
	MergeSide *outer = &merge->side[OUTER_SIDE];
	Sample found = {0};

	merge_seek_fraction(merge, outer, fraction);
	open_leaf(merge, outer);
	sample->has_filters |= outer->has_filter;
	if (outer->segment->row_count == 0)
		return;

	int examined = join_leaf(merge, &found);
	double scale = (double) outer->segment->row_count / Max(examined, 1);

	sample->leaves++;
	sample->examined += examined;
	sample->entries += outer->segment->row_count;
	sample->pairs += found.pairs * scale;
	sample->matched[OUTER_SIDE] += found.matched[OUTER_SIDE] * scale;
	sample->matched[INNER_SIDE] += found.matched[INNER_SIDE] * scale;
	sample->has_hot_key |= found.has_hot_key;
	if (found.pairs > 0 || examined < outer->segment->row_count)
		sample->hit_leaves++;
	else if (outer->meetings <= 1 && lies_apart(merge))
		sample->apart_leaves++;
}

static Sample
take_sample(const MergeSpec *spec, int leaves)
{
	MemoryContext context =
		AllocSetContextCreate(CurrentMemoryContext, "BF Merge Join sample", ALLOCSET_DEFAULT_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(context);
	Merge *merge = merge_create(spec, NULL);
	Sample sample = {0};

	merge_start(merge, &merge->side[OUTER_SIDE], NULL, 0);
	merge_start(merge, &merge->side[INNER_SIDE], NULL, 0);
	for (int i = 0; i < leaves; i++)
		sample_leaf(merge, (i + 0.5) / leaves, &sample);
	merge_release(merge);

	MemoryContextSwitchTo(caller);
	MemoryContextDelete(context);
	return sample;
}

static void
forget_samples(Datum arg, Oid relation)
{
	for (CachedSample *entry = cache; entry < cache + CACHE_SIZE; entry++)
	{
		if (!OidIsValid(relation) || relation == entry->index[0] || relation == entry->index[1] ||
			relation == entry->table[0] || relation == entry->table[1])
			entry->ncolumns = 0;
	}
}

static bool
is_current(const CachedSample *entry, const CachedSample *wanted)
{
	for (int i = 0; i < 2; i++)
	{
		if (entry->index[i] != wanted->index[i] ||
			fabs((double) entry->pages[i] - wanted->pages[i]) >
				CACHE_SIZE_TOLERANCE * entry->pages[i])
			return false;
	}
	return entry->ncolumns == wanted->ncolumns && entry->column == wanted->column &&
		   !TimestampDifferenceExceeds(entry->taken, wanted->taken, CACHE_LIFETIME_MS);
}

static const Sample *
find_sample(const CachedSample *wanted)
{
	for (const CachedSample *entry = cache; entry < cache + CACHE_SIZE; entry++)
		if (is_current(entry, wanted))
			return &entry->sample;
	return NULL;
}

static void
keep_sample(const CachedSample *entry)
{
	static int next_victim = -1;

	if (next_victim < 0)
		CacheRegisterRelcacheCallback(forget_samples, (Datum) 0);
	next_victim = (next_victim + 1) % CACHE_SIZE;
	cache[next_victim] = *entry;
}

/* A sample of one side's leaves, in which that side is the outer. */
static Sample
sample_side(const MergeSpec *spec, IndexOptInfo *const indexes[2], JoinSide side, int leaves)
{
	MergeSpec turned = merge_spec_led_by(spec, side);
	CachedSample wanted = {.index = {turned.index[0], turned.index[1]},
						   .pages = {indexes[side]->pages, indexes[OTHER_SIDE(side)]->pages},
						   .ncolumns = spec->ncolumns,
						   .taken = GetCurrentStatementStartTimestamp()};
	const Sample *known = find_sample(&wanted);

	if (known != NULL)
		return *known;
	wanted.table[0] = IndexGetRelation(wanted.index[0], false);
	wanted.table[1] = IndexGetRelation(wanted.index[1], false);
	wanted.sample = take_sample(&turned, (int) Min((BlockNumber) leaves, wanted.pages[0]));
	keep_sample(&wanted);
	return wanted.sample;
}

static JoinSide
smaller_side(IndexOptInfo *const indexes[2])
{
	if (indexes[OUTER_SIDE]->pages != indexes[INNER_SIDE]->pages)
		return indexes[OUTER_SIDE]->pages < indexes[INNER_SIDE]->pages ? OUTER_SIDE : INNER_SIDE;
	return indexes[OUTER_SIDE]->indexoid < indexes[INNER_SIDE]->indexoid ? OUTER_SIDE : INNER_SIDE;
}

/*
 * The smaller index has the greater share of matches, and so gives the finer measure; the larger
 * one shows keys that are frequent in it. Too few rows mislead the plan above more than too many,
 * so the greater estimate counts.
 */
void
sample_overlap(const MergeSpec *spec, IndexOptInfo *const indexes[2], Overlap *overlap)
{
	JoinSide smaller = smaller_side(indexes);
	double matched_rows[2] = {0, 0};

	memset(overlap, 0, sizeof(Overlap));
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
	{
		Sample sample = sample_side(spec, indexes, side,
									side == smaller ? SMALLER_INDEX_LEAVES : LARGER_INDEX_LEAVES);
		double leaves = Max(sample.leaves, 1);
		double scale = indexes[side]->tuples / Max(sample.entries, 1);

		/*
		 * A sample without a match does not prove that there is none, so it is credited with half
		 * of the least that it could have seen.  Where matches are scattered, that is one of the
		 * entries examined.  Where they are clustered, it is one of the leaves, and the share of
		 * leaves that lie apart from the other index says how likely that case is.
		 */
		double unseen =
			side != smaller
				? 0
				: indexes[side]->tuples * 0.5 *
					  (1 / Max(sample.examined, 1) + sample.apart_leaves / (leaves * leaves));

		overlap->pairs = Max(overlap->pairs, Max(sample.pairs * scale, unseen));
		matched_rows[side] =
			Max(matched_rows[side], Max(sample.matched[OUTER_SIDE] * scale, unseen));
		if (side == smaller)
			matched_rows[OTHER_SIDE(side)] = Max(matched_rows[OTHER_SIDE(side)],
												 Max(sample.matched[INNER_SIDE] * scale, unseen));
		overlap->active[side] = Min(1, (leaves - sample.apart_leaves + 0.5) / leaves);
		overlap->hit[side] = Min(1, (sample.hit_leaves + 1) / leaves);
		overlap->has_filters[side] = sample.has_filters;
		overlap->has_hot_key |= sample.has_hot_key;
	}
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
		overlap->matched[side] = Min(1, matched_rows[side] / Max(indexes[side]->tuples, 1));
}

/* Whether the inner index, on one column, may hold a value. */
static bool
may_hold(Merge *merge, Datum value)
{
	MergeSide *inner = &merge->side[INNER_SIDE];
	BBTreeKey key = {.count = 1, .values = {value}};

	for (merge_seek(merge, inner, &key); !inner->segment->is_open; merge_seek(merge, inner, &key))
	{
		if (inner->has_filter && inner->segment->level == 1)
			return filter_reader_contains(&inner->filter,
										  key_fingerprint(&merge->side[OUTER_SIDE].hasher, value));
		merge_open(merge, inner);
	}
	return inner->segment->high_included ||
		   merge_search(merge, inner, inner->first, inner->end, &key, false) <
			   merge_search(merge, inner, inner->first, inner->end, &key, true);
}

static double
share_held(const MergeSpec *spec, const Datum *values, int count)
{
	Merge *merge = merge_create(spec, NULL);
	int probes = Min(count, HISTOGRAM_PROBES);
	int held = 0;

	merge_start(merge, &merge->side[INNER_SIDE], NULL, 0);
	for (int i = 0; i < probes; i++)
		held += may_hold(merge, values[(int) ((i + 0.5) * count / probes)]);
	merge_release(merge);
	pfree(merge);
	return Min(1, (held + 0.5) / probes);
}

/* The values that a histogram leaves out are common, and taken to have a partner. */
static double
share_of_statistics(const MergeSpec *spec, HeapTuple statistics)
{
	AttStatsSlot slot;
	double share = -1;

	if (get_attstatsslot(&slot, statistics, STATISTIC_KIND_HISTOGRAM, InvalidOid,
						 ATTSTATSSLOT_VALUES))
	{
		if (slot.nvalues > 0 &&
			IsBinaryCoercible(slot.valuetype, spec->columns[0].type[OUTER_SIDE]))
			share = share_held(spec, slot.values, slot.nvalues);
		free_attstatsslot(&slot);
	}
	if (share >= 0 &&
		get_attstatsslot(&slot, statistics, STATISTIC_KIND_MCV, InvalidOid, ATTSTATSSLOT_NUMBERS))
	{
		double common = 0;

		for (int i = 0; i < slot.nnumbers; i++)
			common += slot.numbers[i];
		share = common + (1 - common) * share;
		free_attstatsslot(&slot);
	}
	return share;
}

double
sample_histogram(PlannerInfo *root, const MergeSpec *spec, const IndexOptInfo *index,
				 JoinSide plain, Expr *key)
{
	MergeSpec turned = merge_spec_led_by(spec, plain);
	const MergeColumn *column = &turned.columns[0];
	Oid comparison = get_opfamily_proc(column->opfamily, column->type[INNER_SIDE],
									   column->type[OUTER_SIDE], BTORDER_PROC);
	VariableStatData variable;
	double share = -1;

	turned.ncolumns = 1;
	examine_variable(root, (Node *) key, 0, &variable);
	if (HeapTupleIsValid(variable.statsTuple) &&
		statistic_proc_security_check(&variable, comparison))
	{
		Form_pg_statistic about = (Form_pg_statistic) GETSTRUCT(variable.statsTuple);
		CachedSample wanted = {.index = {about->starelid, index->indexoid},
							   .pages = {0, index->pages},
							   .ncolumns = 1,
							   .column = about->staattnum,
							   .taken = GetCurrentStatementStartTimestamp()};

		/* Statistics on an expression belong to no column. */
		const Sample *known = OidIsValid(about->starelid) ? find_sample(&wanted) : NULL;

		share = wanted.sample.pairs =
			known != NULL ? known->pairs : share_of_statistics(&turned, variable.statsTuple);
		if (known == NULL)
			keep_sample(&wanted);
	}
	ReleaseVariableStats(variable);
	return share;
}

/*
 * sweep.c
 *	  Finds the pairs that meet in two sorted blocks.
 *
 * The blocks are merged by group.  Within a group the sweep line stops at each probe, in the order
 * of lower ends.  Rows of the other block, the sweep area, that end before the line have expired,
 * and the probe's partners are usually among the next sixteen.  A long interval keeps rows behind
 * it from expiring, and a wide probe reaches further; then the search goes on through the levels
 * of covering spans, which pass over all that cannot meet the probe.  In a plane every search does.
 *
 * The sweep stops when a batch of pairs is full, so its place is kept in the Sweep:
 *
 *	between groups		probe == probe_end; next_group() finds the next key that both blocks have
 *	between probes		not "searching"; advance_line() or begin_plane_search() takes the next
 *	within a search		"searching"; hits[] holds what is still to be visited at each level
 */
#include "postgres.h"

#include "miscadmin.h"
#include "port/pg_bitutils.h"

#include "join_nodes/lookup/extents/sweep.h"

#define LINEAR_STEPS 8
#define SPANS_PER_CACHE_LINE 4

void
sweep_begin(Sweep *sweep)
{
	Assert(sweep->probes->prepared == sweep->probes->count &&
		   sweep->area->prepared == sweep->area->count);
	sweep->probe = sweep->probe_end = sweep->tail = sweep->area_end = 0;
	sweep->nearby_end = 0;
	sweep->nearby_hits = 0;
	sweep->searching = false;
	sweep->pair_count = 0;
	sweep->match = choose_span_matcher();
}

/* The first item from "start" whose key is above "key", in time logarithmic in the distance. */
static inline size_t
skip_through(const RowBlock *block, size_t start, uint64 key)
{
	const SortItem *items = block->items;
	size_t end = Min(start + LINEAR_STEPS, block->count);
	size_t step = LINEAR_STEPS;

	for (; start < end; start++)
		if (items[start].key > key)
			return start;
	for (; start + step < block->count && items[start + step].key <= key; step *= 2)
		start += step;
	end = Min(start + step, block->count);
	while (start < end)
	{
		size_t middle = start + (end - start) / 2;

		if (items[middle].key <= key)
			start = middle + 1;
		else
			end = middle;
	}
	return start;
}

/* Moves to the next group that both blocks have. */
static inline bool
next_group(Sweep *sweep)
{
	const RowBlock *probes = sweep->probes;
	const RowBlock *area = sweep->area;
	size_t probe = sweep->probe_end;
	size_t tail = sweep->area_end;

	while (probe < probes->count && tail < area->count)
	{
		uint64 key = probes->items[probe].key;
		uint64 area_key = area->items[tail].key;

		if (key == area_key || !area->format->grouped)
		{
			sweep->probe = probe;
			sweep->tail = tail;
			sweep->probe_end =
				area->format->grouped ? skip_through(probes, probe + 1, key) : probes->count;
			sweep->area_end =
				area->format->grouped ? skip_through(area, tail + 1, key) : area->count;
			return true;
		}
		if (key < area_key)
			probe = skip_through(probes, probe + 1, area_key - 1);
		else
			tail = skip_through(area, tail + 1, key - 1);
	}
	sweep->probe = sweep->probe_end = probes->count;
	return false;
}

static inline JoinRow *
probe_row(const Sweep *sweep)
{
	return sweep->probes->items[sweep->probe].pointer;
}

/* A batch is looked up at its end, when the cache misses can overlap. */
static inline void
add_pair(Sweep *sweep, size_t partner)
{
	const SortItem *item = &sweep->area->items[partner];

	Assert(sweep->probe < sweep->probe_end && partner < sweep->area_end);
	Assert(!sweep->area->format->grouped || item->key == sweep->probes->items[sweep->probe].key);
	Assert(sweep->pair_count < (int) lengthof(sweep->pairs));
	__builtin_prefetch(item);
	sweep->pairs[sweep->pair_count++] = (Pair){.probe = probe_row(sweep), .partner_item = item};
}

/* With equality keys alone, all rows of a group meet. */
static void
sweep_equal_keys(Sweep *sweep)
{
	while (sweep->pair_count < SWEEP_BATCH)
	{
		size_t end;

		if (!sweep->searching)
		{
			if (sweep->probe == sweep->probe_end && !next_group(sweep))
				return;
			sweep->search_start = sweep->tail;
		}
		end =
			Min(sweep->search_start + (sweep->first_match_only ? 1 : SPAN_GROUP), sweep->area_end);
		if (sweep->first_match_only && probe_row(sweep)->matched)
			sweep->search_start = sweep->area_end;
		for (; sweep->search_start < end; sweep->search_start++)
			add_pair(sweep, sweep->search_start);

		sweep->searching = sweep->search_start < sweep->area_end;
		if (!sweep->searching)
			sweep->probe++;
		else if (sweep->first_match_only)
			return;
	}
}

/* Where the codes of spans lie on the first axis. */
static inline const Span *
code_spans(const RowBlock *block)
{
	return block->spans[block->format->order != NULL ? CODE_SPANS : 0];
}

/* Is the lower end of a span above the upper end of another? */
static inline bool
starts_after(const RowBlock *block, size_t index, const RowBlock *other, size_t other_index)
{
	uint64 lo = code_spans(block)[index].lo;
	uint64 hi = ~code_spans(other)[other_index].not_hi;

	if (likely(lo != hi) || block->format->order == NULL)
		return lo > hi;
	return compare_bound_values(block->format->order, span_bound(block->spans[0][index].lo),
								span_bound(other->spans[0][other_index].not_hi)) > 0;
}

/* Of the spans from "at" whose codes meet the probe's, those whose values do too. */
static pg_attribute_always_inline uint32
settle_ties(const Sweep *sweep, size_t at, uint32 hits)
{
	for (uint32 left = hits; left != 0; left &= left - 1)
	{
		int i = pg_rightmost_one_pos32(left);

		/* The rows of a group are in the order of their lower ends; their covers need not be. */
		if (starts_after(sweep->area, at + i, sweep->probes, sweep->probe))
		{
			if (at < sweep->area->count)
				return hits & ((1U << i) - 1);
			hits &= ~(1U << i);
		}
		else if (starts_after(sweep->probes, sweep->probe, sweep->area, at + i))
			hits &= ~(1U << i);
	}
	return hits;
}

/* Tests the spans of a level from "first" to "last", SPAN_GROUP at most, against the probe. */
static inline void
test_spans(Sweep *sweep, int level, size_t first, size_t last)
{
	const RowBlock *area = sweep->area;
	size_t at = area->level_start[level] + first;
	int count = (int) (last - first + 1);
	uint32 hits;

	Assert(count > 0 && count <= SPAN_GROUP && (level == 0 || area->has_levels));
	hits = sweep->match(code_spans(area) + at, sweep->limits[0]) & ((1U << count) - 1);
	if (area->format->order != NULL)
		hits = settle_ties(sweep, at, hits);
	else if (area->format->axis_count > 1)
		hits &= sweep->match(area->spans[1] + at, sweep->limits[1]);
	sweep->level = level;
	sweep->first[level] = first;
	sweep->hits[level] = hits;
}

/* Of two ends that share a code, is the lower one really above the upper one? */
static bool
tie_separates(const RowBlock *block, size_t index, const RowBlock *other, size_t other_index)
{
	return block->spans[0][index].lo == ~other->spans[0][other_index].not_hi &&
		   (row_marks(block->format, block->items[index].pointer)->tie_bits & TIE_BIT_LO) &&
		   !(row_marks(other->format, other->items[other_index].pointer)->tie_bits & TIE_BIT_HI);
}

static inline void
report_hits(Sweep *sweep)
{
	for (uint32 hits = sweep->hits[0]; hits != 0; hits &= hits - 1)
	{
		size_t partner = sweep->first[0] + pg_rightmost_one_pos32(hits);

		if (unlikely(sweep->has_tie_bits) &&
			(tie_separates(sweep->probes, sweep->probe, sweep->area, partner) ||
			 tie_separates(sweep->area, partner, sweep->probes, sweep->probe)))
			continue;
		add_pair(sweep, partner);
	}
	sweep->hits[0] = 0;
}

/* Starts at the lowest level at which one test covers the rest of the group. */
static void
begin_search(Sweep *sweep, size_t start)
{
	size_t first = start;
	size_t last = sweep->area_end - 1;
	int level = 0;

	for (; last - first >= SPAN_GROUP; level++)
	{
		first >>= SPAN_GROUP_BITS;
		last >>= SPAN_GROUP_BITS;
	}
	if (level > 0 && !sweep->area->has_levels)
		row_block_build_levels(sweep->area);
	sweep->searching = true;
	sweep->search_start = start;
	sweep->top_level = level;
	test_spans(sweep, level, first, last);
}

/* Goes depth first to the next hits at a level; false if there are no more. */
static inline bool
descend_to(Sweep *sweep, int wanted_level)
{
	while (sweep->level <= sweep->top_level)
	{
		int level = sweep->level;
		uint32 hits = sweep->hits[level];

		if (hits == 0)
			sweep->level++;
		else if (level == wanted_level)
			return true;
		else
		{
			size_t child = (sweep->first[level] + pg_rightmost_one_pos32(hits)) << SPAN_GROUP_BITS;
			int shift = (level - 1) * SPAN_GROUP_BITS;

			sweep->hits[level] = hits & (hits - 1);

			/* The items are far from their spans, and both can be on their way at once. */
			if (level == 1)
				for (int i = 0; i < SPAN_GROUP; i += SPANS_PER_CACHE_LINE)
					__builtin_prefetch(&sweep->area->items[child + i]);
			test_spans(sweep, level - 1, Max(child, sweep->search_start >> shift),
					   Min(child + SPAN_GROUP - 1, (sweep->area_end - 1) >> shift));
		}
	}
	return false;
}

/* The probes are tiled too, so the next few lie close together and can share most of a search. */
static void
find_nearby_groups(Sweep *sweep)
{
	const RowBlock *area = sweep->area;

	sweep->nearby_end = Min(TYPEALIGN(SPAN_GROUP, sweep->probe + 1), sweep->probe_end);
	for (int axis = 0; axis < MAX_AXES; axis++)
		sweep->limits[axis] = span_limits(span_cover(sweep->probes->spans[axis] + sweep->probe,
													 sweep->nearby_end - sweep->probe));
	begin_search(sweep, sweep->tail);
	sweep->nearby_count = sweep->top_level > 0 ? 0 : -1;
	while (sweep->nearby_count >= 0 && descend_to(sweep, 1))
	{
		size_t group = sweep->first[1] + pg_rightmost_one_pos32(sweep->hits[1]);

		sweep->hits[1] &= sweep->hits[1] - 1;
		if (sweep->nearby_count == lengthof(sweep->nearby))
			sweep->nearby_count = -1;
		else
		{
			for (int axis = 0; axis < MAX_AXES; axis++)
			{
				sweep->nearby_covers[axis][sweep->nearby_count] =
					area->spans[axis][area->level_start[1] + group];
				for (int i = 0; i < SPAN_GROUP; i += SPANS_PER_CACHE_LINE)
					__builtin_prefetch(&area->spans[axis][(group << SPAN_GROUP_BITS) + i]);
			}
			sweep->nearby[sweep->nearby_count++] = group << SPAN_GROUP_BITS;
		}
	}
}

static inline void
aim_at_probe(Sweep *sweep)
{
	sweep->limits[0] = span_limits(code_spans(sweep->probes)[sweep->probe]);
	if (sweep->area->format->axis_count > 1)
		sweep->limits[1] = span_limits(sweep->probes->spans[1][sweep->probe]);
}

static inline void
begin_plane_search(Sweep *sweep)
{
	uint32 hits = 0;

	if (sweep->probe >= sweep->nearby_end)
		find_nearby_groups(sweep);
	aim_at_probe(sweep);
	if (sweep->nearby_count < 0)
	{
		sweep->nearby_hits = 0;
		begin_search(sweep, sweep->tail);
		return;
	}
	for (int i = 0; i < sweep->nearby_count; i += SPAN_GROUP)
		hits |= (sweep->match(sweep->nearby_covers[0] + i, sweep->limits[0]) &
				 sweep->match(sweep->nearby_covers[1] + i, sweep->limits[1]))
				<< i;
	sweep->nearby_hits = hits & (uint32) ((UINT64CONST(1) << sweep->nearby_count) - 1);
	sweep->top_level = -1;
	sweep->searching = true;
}

/* Leaves the probe's next partners, if any, in hits[0]; false at the end of the search. */
static inline bool
continue_search(Sweep *sweep)
{
	size_t start;

	if (sweep->nearby_hits == 0)
		return descend_to(sweep, 0);
	start = sweep->nearby[pg_rightmost_one_pos32(sweep->nearby_hits)];
	sweep->nearby_hits &= sweep->nearby_hits - 1;
	test_spans(sweep, 0, Max(start, sweep->tail), Min(start + SPAN_GROUP, sweep->area_end) - 1);
	return true;
}

/* Moves the sweep line to the probe, and reports the partners that are right at it. */
static inline void
advance_line(Sweep *sweep)
{
	size_t tail = sweep->tail;
	size_t beyond;

	while (tail < sweep->area_end && starts_after(sweep->probes, sweep->probe, sweep->area, tail))
		tail++;
	sweep->tail = tail;
	if (tail == sweep->area_end)
		return;

	beyond = Min(tail + SPAN_GROUP, sweep->area_end);
	aim_at_probe(sweep);
	test_spans(sweep, 0, tail, beyond - 1);
	report_hits(sweep);
	if (beyond < sweep->area_end && !starts_after(sweep->area, beyond, sweep->probes, sweep->probe))
		begin_search(sweep, beyond);
}

static void
sweep_extents(Sweep *sweep)
{
	int axis_count = sweep->area->format->axis_count;

	while (sweep->pair_count < SWEEP_BATCH)
	{
		CHECK_FOR_INTERRUPTS();
		if (!sweep->searching && sweep->probe == sweep->probe_end && !next_group(sweep))
			return;
		if (sweep->first_match_only && probe_row(sweep)->matched)
			sweep->searching = false;
		else if (!sweep->searching && axis_count == 1)
			advance_line(sweep);
		else if (!sweep->searching)
			begin_plane_search(sweep);
		else if (continue_search(sweep))
			report_hits(sweep);
		else
			sweep->searching = false;

		if (!sweep->searching)
			sweep->probe++;
		else if (sweep->first_match_only && sweep->pair_count > 0)
			return;
	}
}

bool
sweep_next(Sweep *sweep)
{
	sweep->pair_count = 0;
	if (sweep->area->format->axis_count == 0)
		sweep_equal_keys(sweep);
	else
		sweep_extents(sweep);
	for (int i = 0; i < sweep->pair_count; i++)
		sweep->pairs[i].partner = sweep->pairs[i].partner_item->pointer;
	return sweep->pair_count > 0;
}

/* A lone probe has no line to advance, so it searches the levels from the top. */
void
sweep_begin_search(Sweep *sweep, size_t start, size_t end)
{
	Assert(sweep->probes->count == 1 && start < end);
	sweep_begin(sweep);
	sweep->first_match_only = true; /* for small batches: the caller may want few rows */
	sweep->probe_end = 1;
	sweep->tail = start;
	sweep->area_end = end;
	aim_at_probe(sweep);
	begin_search(sweep, start);
}

/*
 * local.c
 *	  The filter within this server: built from one input, and tested in the other's scan.
 */
#include "postgres.h"

#include "executor/executor.h"

#include "join_nodes/bloom/state.h"
#include "join_nodes/bloom/gather.h"
#include "join_nodes/bloom/model.h"
#include "join_nodes/bloom/remote/remote_site.h"

/*
 * A test must remove one row in so many.  Just before the hash table, whose slots are filters too,
 * it saves little.  Further down it saves the work in between, and a row on disk costs most.
 */
#define WORTHWHILE_AT_THE_TABLE 2
#define WORTHWHILE_FURTHER_DOWN 8
#define WORTHWHILE_ON_DISK 32

typedef struct BloomLocal
{
	List *tests;		 /* FilterTests at the targets */
	FilterTest own_test; /* for rows that reach the join without having passed one */
	bool has_untapped_rows;
	bool has_filtered;
} BloomLocal;

static void
init_test(FilterTest *test, BloomJoin *bloom)
{
	test->filter = &bloom->filter;
	test->rows_removed = &bloom->join.counters[BLOOM_ROWS_REMOVED];
	test->rows_untested = &bloom->join.counters[BLOOM_ROWS_UNTESTED];
}

static bool
keeps_row(JoineryState *join, uint64 hash)
{
	return filter_test_keeps(&((BloomJoin *) join)->local->own_test, hash);
}

static void
test_at_join(BloomJoin *bloom)
{
	bloom->local->has_untapped_rows = true;
	bloom->source[bloom->probe].keeps = keeps_row;
}

/* A scan of a barrier view leaves no node in the plan if it has nothing to do. */
bool
bloom_query_hides_rows(const EState *estate)
{
	ListCell *cell;

	foreach(cell, estate->es_range_table)
		if (lfirst_node(RangeTblEntry, cell)->security_barrier)
			return true;
	return false;
}

static List *
find_targets(BloomJoin *bloom)
{
	JoineryState *join = &bloom->join;
	PlanState *input = join->side[bloom->probe].state;
	BloomColumns key = {join->keys.count};

	StaticAssertStmt(JOIN_KEYS_MAX_SAFE <= BLOOM_MAX_COLUMNS, "a key must fit in BloomColumns");
	if (!join_keys_hash_safely(&join->keys) || input->state->es_epq_active)
		return NIL;
	for (int i = 0; i < key.count; i++)
		if ((key.position[i] = bloom_key_position(join, i, bloom->probe)) < 0)
			return NIL;
	if (bloom_query_hides_rows(input->state))
		return bloom_trace_nowhere(input, key).targets;
	return bloom_trace_locally(input, key, &join->keys).targets;
}

static bool
is_worth_a_tap(const BloomTarget *target)
{
	/* A foreign scan's rows have travelled already, and EXPLAIN should show how many. */
	if (bloom_site(target->node) != NULL)
		return false;

	/* The join has to hash what its own input returns anyway. */
	return list_length(target->route) > 1 || IsA(target->node, SeqScanState);
}

static void
apply_taps_to_page(JoineryState *join, PageScan *reader)
{
	bloom_tap_filter_page(reader);
}

void
bloom_local_begin(BloomJoin *bloom)
{
	JoineryState *join = &bloom->join;
	List *targets;
	ListCell *cell;

	/* A join above may filter either side. */
	join->side[OUTER_SIDE].page_filter = apply_taps_to_page;
	join->side[INNER_SIDE].page_filter = apply_taps_to_page;
	if (join->side[bloom->probe].preserved)
		return;

	bloom->local = palloc0(sizeof(BloomLocal));
	init_test(&bloom->local->own_test, bloom);
	if ((targets = find_targets(bloom)) == NIL)
		test_at_join(bloom);
	foreach(cell, targets)
	{
		FilterTest *test;

		if (!is_worth_a_tap(lfirst(cell)))
		{
			test_at_join(bloom);
			continue;
		}
		test = palloc0(sizeof(FilterTest));
		init_test(test, bloom);
		filter_test_place(test, lfirst(cell), &join->keys, bloom->probe);
		if (test->target->carrier != NULL)
			carrier_add_test(test->target->carrier, test);
		bloom->local->tests = lappend(bloom->local->tests, test);
	}
}

static void
give_up_test(BloomJoin *bloom, FilterTest *test)
{
	test->is_off = true;
	test_at_join(bloom);
}

/* Below a GROUP BY, a filter that came late would leave groups with a part of their rows. */
void
bloom_local_start(BloomJoin *bloom, bool reads_before_filter)
{
	ListCell *cell;

	if (bloom->local == NULL || !reads_before_filter)
		return;
	foreach(cell, bloom->local->tests)
		if (((FilterTest *) lfirst(cell))->target->grouped)
			give_up_test(bloom, lfirst(cell));
}

/* The bytes moved here are those of memory: the filter's, against the rows that pass in vain. */
BloomShape
bloom_local_choose_shape(const BloomJoin *bloom, double keys, Size room)
{
	Plan *probe = bloom->join.side[bloom->probe].plan;
	BloomJob job = {.keys = keys,
					.rows = Max(probe->plan_rows, 4 * keys),
					.row_bytes = probe->plan_width + sizeof(HashRecord),
					.byte_cost = 4};

	return bloom_best_shape(&job, room);
}

void
bloom_local_count_filter(BloomJoin *bloom, BloomShape shape, double keys)
{
	JoineryState *join = &bloom->join;

	join->counters[BLOOM_FILTERS]++;
	join->counters[BLOOM_FILTER_BYTES] += (int64) bloom_shape_bytes(shape);
	join->counters[BLOOM_FILTER_HASHES] += shape.nhashes;
	if (join->base.ss.ps.instrument)
		join->counters[BLOOM_FALSE_PER_BILLION] += (int64) (bloom_false_share(shape, keys) * 1e9);
}

void
bloom_add_to_filter(void *adder, uint64 hash, const JoinRow *row)
{
	bloom_adder_add(adder, hash);
}

void
bloom_local_use_filter(BloomJoin *bloom, BloomFilter *filter)
{
	BloomLocal *local = bloom->local;
	ListCell *cell;

	if (filter == NULL)
		return;
	bloom->filter = filter;
	local->has_filtered = true;
	local->own_test.worthwhile =
		bloom->spill != NULL ? WORTHWHILE_ON_DISK : WORTHWHILE_AT_THE_TABLE;
	foreach(cell, local->tests)
	{
		FilterTest *test = lfirst(cell);

		if (test->target->grouped)
			test->worthwhile = 0;
		else if (list_length(test->target->route) > 1 && bloom->spill == NULL)
			test->worthwhile = WORTHWHILE_FURTHER_DOWN;
		else
			test->worthwhile = local->own_test.worthwhile;
	}

	/* Only now, for one carrier may serve several of the tests. */
	foreach(cell, local->tests)
		if (((FilterTest *) lfirst(cell))->target->carrier != NULL)
			carrier_send_filters(((FilterTest *) lfirst(cell))->target->carrier);
}

void
bloom_local_build_filter(BloomJoin *bloom, double keys)
{
	BloomShape shape;
	BloomAdder adder;

	if (bloom->local == NULL)
		return;
	shape = bloom_local_choose_shape(bloom, keys,
									 bloom_room_for_filter(bloom->budget, bloom->spill != NULL));
	adder.filter = bloom_filter_create(shape);
	adder.count = 0;
	bloom_visit_hashes(bloom, bloom_add_to_filter, &adder);
	bloom_adder_flush(&adder);
	bloom_local_use_filter(bloom, adder.filter);
	bloom_local_count_filter(bloom, shape, keys);
}

void
bloom_local_drop_filter(BloomJoin *bloom)
{
	if (bloom->filter)
		pfree(bloom->filter);
	bloom->filter = NULL;
}

/*
 * A sort or a hash table on the way holds rows that passed the old filter, and must start again.
 * Stock would keep it, so that happens only once: later filters stay above it.
 */
void
bloom_local_invalidate(BloomJoin *bloom)
{
	ListCell *cell;

	bloom_local_drop_filter(bloom);
	if (bloom->local == NULL || !bloom->local->has_filtered)
		return;
	foreach(cell, bloom->local->tests)
	{
		FilterTest *test = lfirst(cell);

		if (test->target->held && !test->is_off)
		{
			bloom_target_invalidate(test->target);
			give_up_test(bloom, test);
		}
	}
}

List *
bloom_local_places(const BloomJoin *bloom)
{
	List *places = NIL;
	ListCell *cell;

	foreach(cell, bloom->local->tests)
		if (!((FilterTest *) lfirst(cell))->is_off)
			places = lappend(places, ((FilterTest *) lfirst(cell))->target->node);
	return bloom->local->has_untapped_rows ? lappend(places, NULL) : places;
}

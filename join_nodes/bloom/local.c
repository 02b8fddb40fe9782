/*
 * local.c
 *	  The filter within this server: built from one input, and tested in the other's scan.
 */
#include "postgres.h"

#include "executor/executor.h"

#include "join_nodes/bloom/state.h"
#include "join_nodes/bloom/model.h"
#include "join_nodes/bloom/remote/site.h"
#include "join_nodes/bloom/tap.h"

/* A test is judged after each trial of so many rows, and rests for up to so many. */
#define TRIAL_ROWS 4096
#define MAX_REST_ROWS (256 * TRIAL_ROWS)

/* It must remove one row in so many. Writing a row to disk costs more than looking it up. */
#define WORTHWHILE_IN_MEMORY 8
#define WORTHWHILE_ON_DISK 32

/* The filter at one place. It rests while it removes little, but tries again: data is clustered. */
typedef struct FilterTest
{
	BloomRule rule;
	BloomJoin *bloom;
	BloomTarget *target;
	JoinKeys keys; /* the join's, but reading the target's columns */
	int last_position;

	int tested;
	int removed;
	int rest_left;
	int next_rest;
} FilterTest;

typedef struct BloomLocal
{
	FilterTest own_test; /* see tests_at_join */

	/* A page's keys, a column at a time. */
	Datum (*values)[MaxHeapTuplesPerPage];
	bool (*nulls)[MaxHeapTuplesPerPage];
} BloomLocal;

static inline bool
test_rests(FilterTest *test, int rows)
{
	if (test->bloom->filter == NULL)
		return true;
	if (test->rest_left <= 0)
		return false;
	test->rest_left -= rows;
	test->bloom->join.counters[BLOOM_ROWS_UNTESTED] += rows;
	return true;
}

static inline void
judge_test(FilterTest *test, int tested, int removed)
{
	int worthwhile;

	test->bloom->join.counters[BLOOM_ROWS_REMOVED] += removed;
	test->removed += removed;
	if ((test->tested += tested) < TRIAL_ROWS)
		return;

	worthwhile = test->bloom->table.spilled ? WORTHWHILE_ON_DISK : WORTHWHILE_IN_MEMORY;
	if (test->removed * worthwhile < test->tested)
		test->next_rest = Min(Max(2 * test->next_rest, 4 * TRIAL_ROWS), MAX_REST_ROWS);
	else
		test->next_rest = 0;
	test->rest_left = test->next_rest;
	test->tested = test->removed = 0;
}

static bool
test_row(BloomRule *rule, TupleTableSlot *slot)
{
	FilterTest *test = (FilterTest *) rule;
	uint64 code;
	bool kept;

	if (test_rests(test, 1))
		return true;
	slot_getsomeattrs(slot, test->last_position + 1);
	test->keys.values = slot->tts_values;
	test->keys.nulls = slot->tts_isnull;
	kept = join_keys_encode(&test->keys, test->bloom->probe, &code) &&
		   bloom_filter_test(test->bloom->filter, key_hash_mix(code));
	judge_test(test, 1, !kept);
	return kept;
}

/* Hashes the keys of a page, dropping the rows where one is NULL. */
static void
hash_page(FilterTest *test, PageScan *reader, uint64 *hashes)
{
	BloomLocal *local = test->bloom->local;
	JoinSide side = test->bloom->probe;
	const BloomColumns *key = &test->target->key;
	JoinKeys keys = test->keys;
	JoinKey columns[BLOOM_MAX_COLUMNS];
	Datum values[BLOOM_MAX_COLUMNS];
	bool nulls[BLOOM_MAX_COLUMNS];
	int kept = 0;

	for (int i = 0; i < key->count; i++)
		page_scan_column(reader, key->position[i], local->values[i], local->nulls[i]);

	if (keys.single_code)
	{
		KeyCodec codec = keys.key->codec[side];

		for (int row = 0; row < reader->count; row++)
		{
			if (local->nulls[0][row])
				continue;
			hashes[kept] = key_hash_mix(key_encode(&codec, local->values[0][row]));
			reader->tuples[kept++] = reader->tuples[row];
		}
		reader->count = kept;
		return;
	}

	for (int i = 0; i < key->count; i++)
	{
		columns[i] = keys.key[i];
		columns[i].column[side] = i;
	}
	keys.key = columns;
	keys.values = values;
	keys.nulls = nulls;
	for (int row = 0; row < reader->count; row++)
	{
		uint64 code;

		for (int i = 0; i < key->count; i++)
		{
			values[i] = local->values[i][row];
			nulls[i] = local->nulls[i][row];
		}
		if (!join_keys_encode(&keys, side, &code))
			continue;
		hashes[kept] = key_hash_mix(code);
		reader->tuples[kept++] = reader->tuples[row];
	}
	reader->count = kept;
}

static void
test_page(BloomRule *rule, PageScan *reader)
{
	FilterTest *test = (FilterTest *) rule;
	uint64 hashes[MaxHeapTuplesPerPage];
	uint16 positions[MaxHeapTuplesPerPage];
	int rows = reader->count;

	if (test_rests(test, rows))
		return;
	hash_page(test, reader, hashes);
	reader->count = bloom_filter_select(test->bloom->filter, hashes, reader->count, positions);
	for (int i = 0; i < reader->count; i++)
		reader->tuples[i] = reader->tuples[positions[i]];
	judge_test(test, rows, rows - reader->count);
}

/* For a row that the join has read. */
bool
bloom_local_keeps(BloomJoin *bloom, uint64 hash)
{
	FilterTest *test = &bloom->local->own_test;
	bool kept;

	if (!bloom->tests_at_join || test_rests(test, 1))
		return true;
	kept = bloom_filter_test(bloom->filter, hash);
	judge_test(test, 1, !kept);
	return kept;
}

static void
place_test(BloomJoin *bloom, BloomTarget *target)
{
	FilterTest *test = palloc0(sizeof(FilterTest));
	JoinKeys *keys = &bloom->join.keys;

	test->rule.keeps = test_row;
	test->rule.filter_page = test_page;
	test->bloom = bloom;
	test->target = target;
	test->keys = *keys;
	test->keys.key = palloc(keys->count * sizeof(JoinKey));
	for (int i = 0; i < keys->count; i++)
	{
		test->keys.key[i] = keys->key[i];
		test->keys.key[i].column[bloom->probe] = target->key.position[i];
		test->last_position = Max(test->last_position, target->key.position[i]);
	}
	bloom_tap_add_rule(target->node, &test->rule);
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

	if (key.count > BLOOM_MAX_COLUMNS || input->state->es_epq_active)
		return NIL;
	for (int i = 0; i < key.count; i++)
		if ((key.position[i] = bloom_key_position(join, i, bloom->probe)) < 0)
			return NIL;
	if (bloom_query_hides_rows(input->state))
		return bloom_trace_nowhere(input, key).targets;
	return bloom_trace(input, key, false).targets;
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
	BloomLocal *local = palloc0(sizeof(BloomLocal));
	ListCell *cell;

	bloom->local = local;
	local->own_test.bloom = bloom;
	local->values = palloc(join->keys.count * sizeof(*local->values));
	local->nulls = palloc(join->keys.count * sizeof(*local->nulls));
	bloom->targets = find_targets(bloom);
	bloom->tests_at_join = bloom->targets == NIL;
	foreach(cell, bloom->targets)
	{
		/* Its rows have travelled already, and EXPLAIN should show how many. */
		if (bloom_site(((BloomTarget *) lfirst(cell))->node) != NULL)
		{
			bloom->targets = foreach_delete_current(bloom->targets, cell);
			bloom->tests_at_join = true;
		}
		else
			place_test(bloom, lfirst(cell));
	}

	/* A join above may filter the build side too. */
	join->side[OUTER_SIDE].page_filter = apply_taps_to_page;
	join->side[INNER_SIDE].page_filter = apply_taps_to_page;
}

static void
add_hash(void *adder, uint64 hash, const JoinRow *row)
{
	bloom_adder_add(adder, hash);
}

/* The bytes moved here are those of memory: the filter's, against the rows that pass in vain. */
void
bloom_local_build_filter(BloomJoin *bloom, double keys)
{
	JoineryState *join = &bloom->join;
	Plan *probe = join->side[bloom->probe].plan;
	BloomJob job = {.keys = keys,
					.rows = Max(probe->plan_rows, 4 * keys),
					.row_bytes = probe->plan_width + sizeof(BloomEntry),
					.byte_cost = 4};
	BloomShape shape = bloom_best_shape(&job, bloom_table_spare_bytes(&bloom->table));
	BloomAdder adder = {bloom_filter_create(shape)};

	bloom_table_visit(&bloom->table, add_hash, &adder);
	bloom_adder_flush(&adder);
	bloom->filter = adder.filter;

	join->counters[BLOOM_FILTERS]++;
	join->counters[BLOOM_FILTER_BYTES] += (int64) bloom_shape_bytes(shape);
	join->counters[BLOOM_FILTER_HASHES] += shape.nhashes;
	if (join->base.ss.ps.instrument)
		join->counters[BLOOM_FALSE_PER_BILLION] += (int64) (bloom_false_share(shape, keys) * 1e9);
}

void
bloom_local_drop_filter(BloomJoin *bloom)
{
	if (bloom->filter)
		pfree(bloom->filter);
	bloom->filter = NULL;
}

void
bloom_local_invalidate(BloomJoin *bloom)
{
	ListCell *cell;

	foreach(cell, bloom->targets)
		bloom_target_invalidate(lfirst(cell));
	bloom_local_drop_filter(bloom);
}

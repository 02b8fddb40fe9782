/*
 * exec.c
 *	  Bloom Join: a hash join whose probe rows are filtered where they are born.
 *
 * The build input has keys 3 and 8. In a filter of eight bits, say that each sets two:
 *
 *	  key	bits		filter		01001010
 *	   3	1, 4
 *	   8	4, 6
 *
 * The filter goes to the scan under the probe input, on this server or another:
 *
 *	  key	bits
 *	   5	0, 4		bit 0 is clear: dropped there, and never sent, sorted or spilled
 *	   8	4, 6		passes, and finds its partner in the hash table
 *	   9	1, 6		passes, but finds none: a false positive, which costs time only
 *
 * There is no filter for an input whose unmatched rows are wanted.  So a left or anti join may
 * build from its outer input, and return the unmatched rows from the hash table at the end.
 *
 * The join runs in passes, each through the phases below.  The first reads the inputs; any others
 * read what did not fit in memory (build_table.c).
 */
#include "postgres.h"

#include "lib/hyperloglog.h"
#include "miscadmin.h"
#include "utils/memutils.h"

#include "join_nodes/bloom/state.h"

/* Gives an error of 3% in the count of distinct keys. */
#define DISTINCT_REGISTER_BITS 10

/* A join above may want one row only, to see that there are any. */
#define BATCHES_BEFORE_READING_AHEAD 64

void
bloom_begin(JoineryState *join)
{
	BloomJoin *bloom = (BloomJoin *) join;

	bloom->plan = *(const BloomPlan *) join->spec;
	bloom->probe = OTHER_SIDE(bloom->plan.build);
	bloom->budget = get_hash_memory_limit();
	bloom->probes_finish = join->first_match_only && bloom->probe == OUTER_SIDE;
	bloom->entries_finish = join->first_match_only && bloom->probe == INNER_SIDE;
	bloom->marks_entries = bloom->entries_finish || join->side[bloom->plan.build].preserved;
	bloom->has_one_partner = (bloom->probes_finish || bloom->plan.is_unique) && !join->has_residual;
	bloom->compares_keys = !join->keys.exact;
	bloom->is_last_chunk = true;
	join->kept_side = bloom->plan.build;

	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
	{
		source_init(&bloom->source[side], join, side, bloom->budget);
		if (!join->keys.exact || join->side[side].preserved)
			for (int i = 0; i < join->keys.count; i++)
				join_keep_column(join, join->keys.key[i].column[side]);
	}
	bloom->checks_nulls = join->side[OUTER_SIDE].preserved || join->side[INNER_SIDE].preserved;
	hash_table_init(&bloom->table, bloom->budget, 0);

	/* Stock's order, so that a query without ORDER BY seldom notices the change of join. */
	bloom->table.newest_first = true;

	bloom_local_begin(bloom);
	bloom_remote_begin(bloom);
}

static void
count_key(void *counter, uint64 hash, const JoinRow *row)
{
	addHyperLogLog(counter, (uint32) hash);
}

static double
count_distinct_keys(BloomJoin *bloom)
{
	hyperLogLogState counter;
	double keys;

	initHyperLogLog(&counter, DISTINCT_REGISTER_BITS);
	bloom_visit_build_rows(bloom, count_key, &counter);
	keys = Max(estimateHyperLogLog(&counter), 1);
	freeHyperLogLog(&counter);
	return keys;
}

/* By stock's rule, so that we read nothing that it would not.  A foreign scan must await its
 * filter. */
static bool
probe_input_is_empty(BloomJoin *bloom)
{
	JoineryState *join = &bloom->join;
	bool peeks = bloom->remote == NULL && bloom->plan.peeks &&
				 (!bloom->had_probe_rows || join->side[bloom->probe].preserved);

	bloom->had_probe_rows = false;
	bloom_local_start(bloom, peeks);
	return peeks && !join_peek(join, bloom->probe);
}

static void
build_alone(BloomJoin *bloom)
{
	double keys;

	bloom_remote_restrict_build(bloom);
	bloom_collect(bloom);
	hash_table_seal(&bloom->table);
	if (bloom->build_rows == 0)
		return;
	keys = bloom->remote != NULL ? count_distinct_keys(bloom) : (double) bloom->build_rows;
	bloom_remote_restrict_probe(bloom, keys);
	bloom_local_build_filter(bloom, keys);
}

static BloomPhase
start_probing(BloomJoin *bloom)
{
	Size filter_bytes = bloom->filter ? bloom_shape_bytes(bloom->filter->shape) : 0;

	join_note_peak(&bloom->join, BLOOM_PEAK_MEMORY,
				   (int64) (hash_table_bytes(&bloom->table) + filter_bytes));
	bloom->batches = 0;
	bloom->is_on_row = false;
	if (bloom->table.count == 0 && bloom->spill == NULL &&
		!bloom->join.side[bloom->probe].preserved)
		return PHASE_END_PROBING;
	return PHASE_PROBE;
}

static BloomPhase
start_first_pass(BloomJoin *bloom)
{
	bloom->is_first_pass = true;
	bloom->expected_rows = bloom->join.side[bloom->plan.build].plan->plan_rows;
	source_start_input(&bloom->source[OUTER_SIDE]);
	source_start_input(&bloom->source[INNER_SIDE]);
	if (bloom_shared_enter(bloom))
	{
		bloom_local_start(bloom, false);
		return bloom_shared_build(bloom) ? start_probing(bloom) : PHASE_NEXT_PASS;
	}
	if (probe_input_is_empty(bloom))
		return PHASE_NEXT_PASS;
	build_alone(bloom);
	return start_probing(bloom);
}

static bool
may_read_ahead(BloomJoin *bloom)
{
	return bloom->plan.may_read_ahead && hash_table_bytes(&bloom->table) > HASH_CACHED_BYTES &&
		   !bloom_has_side_effects(&bloom->join.base.ss.ps);
}

static pg_noinline bool
next_probe_batch(BloomJoin *bloom)
{
	RowSource *source = &bloom->source[bloom->probe];

	if (source->kind == SOURCE_ROWS && ++bloom->batches == BATCHES_BEFORE_READING_AHEAD &&
		may_read_ahead(bloom))
		source->kind = SOURCE_AHEAD;
	do
	{
		if (!source_next_batch(source))
			return false;
		if (bloom->spill != NULL)
			bloom_spill_probe_batch(bloom);
	} while (source->count == 0);

	bloom->had_probe_rows = true;
	if (source->count > 1)
		hash_table_start_batch(&bloom->table, source->hashes, source->count);
	return true;
}

/* Loads the next probe row that may have a partner, or that is wanted without one. */
static pg_attribute_always_inline bool
next_probe_row(BloomJoin *bloom)
{
	RowSource *source = &bloom->source[bloom->probe];

	while (likely(source->next < source->count) || next_probe_batch(bloom))
	{
		int row = source->next++;
		uint64 hash = source->hashes[row];
		HashCursor cursor =
			hash_table_find_in_batch(&bloom->table, source->hashes, source->count, row);
		JoinRow *candidate = hash_cursor_next(&cursor, hash);

		if (candidate == NULL && !source->input->preserved)
			bloom->join.counters[BLOOM_FALSE_POSITIVES] += !bloom->chunked;
		else if (source_load(source, row))
		{
			bloom->cursor = cursor;
			bloom->hash = hash;
			bloom->candidate = candidate;
			return true;
		}
	}
	return false;
}

static pg_attribute_always_inline bool
load_if_equal(BloomJoin *bloom, JoinRow *row)
{
	JoineryState *join = &bloom->join;
	JoinInput *build = &join->side[bloom->plan.build];

	row_unpack(&build->layout, row, join->values, join->nulls);

	/* Marking rows needlessly would make processes contend for them. */
	if (bloom->marks_entries)
		build->matched = &row->matched;
	if (bloom->compares_keys)
		return join_keys_equal(join);
	return !bloom->checks_nulls ||
		   ((!join->side[OUTER_SIDE].preserved || join_keys_are_present(&join->keys, OUTER_SIDE)) &&
			(!join->side[INNER_SIDE].preserved || join_keys_are_present(&join->keys, INNER_SIDE)));
}

/*
 * A row of a semi or anti join is finished once it has matched, and walking past such rows again
 * and again would take quadratic time.  Without further conditions, all rows of a key finish
 * together. With them, a finished row swallows the finished ones that follow it.
 */
static pg_noinline void
skip_finished_rows(BloomJoin *bloom, JoinRow *row)
{
	HashCursor *cursor = &bloom->cursor;

	if (!bloom->join.has_residual)
	{
		if (load_if_equal(bloom, row))
			cursor->next = cursor->end;
		return;
	}
	while (!bloom_is_sharing(bloom) && cursor->next != cursor->end && row->size < MaxAllocSize &&
		   ((HashRecord *) cursor->next)->row.matched)
	{
		row->size += hash_record_bytes(hash_cursor_step(cursor)->row.size);
		bloom->is_spoiled = true;
	}
}

/* Loads the probe row's next partner. */
static pg_attribute_always_inline bool
next_pair(BloomJoin *bloom)
{
	JoinRow *row = bloom->candidate;

	if (bloom->probes_finish && *bloom->join.side[OUTER_SIDE].matched)
		return false;
	for (; row != NULL; row = hash_cursor_next(&bloom->cursor, bloom->hash))
	{
		if (unlikely(bloom->entries_finish) && row->matched)
			skip_finished_rows(bloom, row);
		else if (load_if_equal(bloom, row))
		{
			bloom->candidate =
				bloom->has_one_partner ? NULL : hash_cursor_next(&bloom->cursor, bloom->hash);
			return true;
		}
		CHECK_FOR_INTERRUPTS();
	}
	return false;
}

/* Returns JOIN_EVENT_END when the probe rows of this pass are used up. */
static pg_attribute_always_inline JoinEvent
probe(BloomJoin *bloom)
{
	const JoinInput *input = &bloom->join.side[bloom->probe];

	while (bloom->is_on_row || next_probe_row(bloom))
	{
		if (next_pair(bloom))
		{
			bloom->is_on_row =
				bloom->candidate != NULL || (input->preserved && bloom->join.has_residual);
			return JOIN_EVENT_PAIR;
		}
		bloom->is_on_row = false;
		if (input->preserved && !*input->matched && bloom->is_last_chunk)
			return JOIN_EVENT_DONE(bloom->probe);
	}
	return JOIN_EVENT_END;
}

static BloomPhase
end_probing(BloomJoin *bloom)
{
	if (bloom->spill != NULL)
	{
		partitions_flush(bloom->spill, bloom->probe);
		bloom->spill = NULL;
		bloom_local_drop_filter(bloom);
	}
	if ((bloom_is_sharing(bloom) && !bloom_shared_finish_probing(bloom)) ||
		!bloom->join.side[bloom->plan.build].preserved)
		return PHASE_NEXT_PASS;
	bloom->next_part = 0;
	bloom->cursor = (HashCursor){0};
	return PHASE_UNMATCHED;
}

static bool
next_unmatched_row(BloomJoin *bloom)
{
	for (;;)
	{
		HashRecord *record = hash_cursor_step(&bloom->cursor);

		CHECK_FOR_INTERRUPTS();
		if (record == NULL)
		{
			if (bloom->next_part == 1 << bloom->table.part_bits)
				return false;
			bloom->cursor = hash_part_records(&bloom->table.parts[bloom->next_part++]);
		}
		else if (!record->row.matched)
		{
			join_load(&bloom->join, bloom->plan.build, &record->row);
			return true;
		}
	}
}

/* Runs the other phases, until there is an event.  Returns JOIN_EVENT_PAIR to say "probe again". */
static pg_noinline JoinEvent
run_until_probing(BloomJoin *bloom)
{
	for (;;)
	{
		CHECK_FOR_INTERRUPTS();
		switch (bloom->phase)
		{
			case PHASE_START:
				bloom->phase = start_first_pass(bloom);
				break;

			case PHASE_PROBE:
				return JOIN_EVENT_PAIR;

			case PHASE_END_PROBING:
				bloom->phase = end_probing(bloom);
				break;

			case PHASE_UNMATCHED:
				if (next_unmatched_row(bloom))
					return JOIN_EVENT_DONE(bloom->plan.build);
				bloom->phase = PHASE_NEXT_PASS;
				break;

			case PHASE_NEXT_PASS:
				if (!bloom_next_pass(bloom))
					return JOIN_EVENT_END;
				bloom->phase = start_probing(bloom);
				break;
		}
	}
}

JoinEvent
bloom_next(JoineryState *join)
{
	BloomJoin *bloom = (BloomJoin *) join;

	for (;;)
	{
		JoinEvent event;

		if (unlikely(bloom->phase != PHASE_PROBE) &&
			(event = run_until_probing(bloom)) != JOIN_EVENT_PAIR)
			return event;
		if (likely((event = probe(bloom)) != JOIN_EVENT_END))
			return event;
		bloom->phase = PHASE_END_PROBING;
	}
}

static void
forget_match(void *arg, uint64 hash, const JoinRow *row)
{
	unconstify(JoinRow *, row)->matched = false;
}

static bool
is_table_reusable(const BloomJoin *bloom)
{
	/* A Bloom Join above announces its new filter to the input itself. */
	return bloom->phase != PHASE_START && bloom->table.parts != NULL &&
		   bloom->partition_count == 0 && !bloom->plan.shares_table && !bloom->is_spoiled &&
		   bloom->join.side[bloom->plan.build].state->chgParam == NULL &&
		   bloom_remote_is_reusable(bloom);
}

bool
bloom_rescan(JoineryState *join, bool build_unchanged)
{
	BloomJoin *bloom = (BloomJoin *) join;

	if (build_unchanged && is_table_reusable(bloom))
	{
		if (bloom->marks_entries)
			hash_table_visit(&bloom->table, forget_match, NULL);
		source_start_input(&bloom->source[bloom->probe]);
		bloom->had_probe_rows = false;
		bloom->phase = start_probing(bloom);
		return true;
	}
	if (bloom->phase != PHASE_START)
	{
		bloom_local_invalidate(bloom);
		bloom_remote_invalidate(bloom);
		bloom_forget_partitions(bloom);
		bloom_shared_leave(bloom);
		hash_table_reset(&bloom->table, 0);
		bloom->is_spoiled = false;
		bloom->phase = PHASE_START;
	}
	return false;
}

void
bloom_end(JoineryState *join)
{
	BloomJoin *bloom = (BloomJoin *) join;

	bloom_remote_end(bloom);
	bloom_forget_partitions(bloom);
	bloom_shared_leave(bloom);
}

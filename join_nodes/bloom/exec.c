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
 * The probe input is never one whose unmatched rows are wanted. So a left or anti join builds from
 * its outer input, and returns the unmatched rows from the hash table at the end.
 */
#include "postgres.h"

#include "miscadmin.h"

#include "join_nodes/bloom/state.h"

/* Gives an error of 3% in the count of distinct keys. */
#define DISTINCT_REGISTER_BITS 10

void
bloom_begin(JoineryState *join)
{
	BloomJoin *bloom = (BloomJoin *) join;
	JoinInput *build;

	bloom->plan = *(const BloomPlan *) join->spec;
	bloom->probe = OTHER_SIDE(bloom->plan.build);
	build = &join->side[bloom->plan.build];
	Assert(!join->side[bloom->probe].preserved);

	bloom->table.budget = get_hash_memory_limit();
	bloom->table.expected_rows = build->plan->plan_rows;
	bloom->table.keeps_unmatched = build->preserved;
	bloom->table.probes_finish = join->first_match_only && bloom->probe == OUTER_SIDE;
	bloom_table_init(&bloom->table);
	initHyperLogLog(&bloom->distinct_keys, DISTINCT_REGISTER_BITS);

	bloom_local_begin(bloom);
	bloom_remote_begin(bloom);
}

static void
note_memory(BloomJoin *bloom)
{
	Size filter_bytes = bloom->filter ? bloom_shape_bytes(bloom->filter->shape) : 0;

	join_note_peak(&bloom->join, BLOOM_PEAK_MEMORY,
				   (int64) (bloom_table_bytes(&bloom->table) + filter_bytes));
	join_note_peak(&bloom->join, BLOOM_PARTITIONS, bloom->table.partition_count);
}

/* Returns false, with the row loaded, at a row that is wanted although its key is NULL. */
static bool
read_build_input(BloomJoin *bloom)
{
	JoineryState *join = &bloom->join;
	JoinSide side = bloom->plan.build;

	while (join_read(join, side))
	{
		uint64 code;

		if (join_keys_encode(&join->keys, side, &code))
		{
			uint64 hash = key_hash_mix(code);

			addHyperLogLog(&bloom->distinct_keys, (uint32) hash);
			join_pack(join, side, bloom_table_add(&bloom->table, hash, join_row_size(join, side)));
		}
		else if (join->side[side].preserved && !bloom_remote_hold_row(bloom))
			return false;
	}
	return true;
}

/* Loads the next probe row that passes the filter, and sets bloom->hash. */
static inline bool
read_probe_input(BloomJoin *bloom)
{
	JoineryState *join = &bloom->join;

	while (join_read(join, bloom->probe))
	{
		uint64 code;

		if (!join_keys_encode(&join->keys, bloom->probe, &code))
			continue;
		bloom->hash = key_hash_mix(code);
		if (bloom_local_keeps(bloom, bloom->hash))
			return true;
	}
	return false;
}

static void
spill_probe_input(BloomJoin *bloom)
{
	JoineryState *join = &bloom->join;

	while (read_probe_input(bloom))
		join_pack(
			join, bloom->probe,
			bloom_table_add_probe(&bloom->table, bloom->hash, join_row_size(join, bloom->probe)));
	bloom_local_drop_filter(bloom);
}

/* Sends the filters on their way, and returns the phase that follows. */
static BloomPhase
finish_build(BloomJoin *bloom)
{
	BloomTable *table = &bloom->table;
	double keys = Max(estimateHyperLogLog(&bloom->distinct_keys), 1);

	if (table->count == 0 && !table->spilled)
		return PHASE_NEXT_PART;
	bloom_remote_restrict_probe(bloom, keys);
	bloom_local_build_filter(bloom, keys);
	note_memory(bloom);
	if (table->spilled)
	{
		spill_probe_input(bloom);
		return PHASE_NEXT_PART;
	}
	bloom_table_link(table);
	return PHASE_PROBE;
}

static inline bool
next_probe_row(BloomJoin *bloom)
{
	SpillReader *reader = &bloom->table.probe_reader;

	if (!bloom->table.spilled)
		return read_probe_input(bloom);
	if (!spill_reader_next(reader))
		return false;
	bloom->hash = reader->key;
	join_load(&bloom->join, bloom->probe, reader->row);
	return true;
}

/* Loads the probe row's next partner. */
static inline bool
next_pair(BloomJoin *bloom)
{
	JoineryState *join = &bloom->join;
	bool entries_finish = join->first_match_only && bloom->plan.build == OUTER_SIDE;

	if (bloom->table.probes_finish && *join->side[OUTER_SIDE].matched)
		return false;
	for (BloomEntry *entry = *bloom->link; entry; entry = *bloom->link)
	{
		if (entry->hash == bloom->hash)
		{
			/*
			 * Walking past finished rows again and again would take quadratic time. The first of a
			 * key's rows stays, to tell its partners from false positives.
			 */
			bool finished = entries_finish && bloom_entry_row(entry)->matched;

			if (finished && bloom->found_key)
			{
				*bloom->link = entry->next;
				continue;
			}
			bloom->found_key = true;
			if (!finished)
			{
				bloom->link = &entry->next;
				join_load(join, bloom->plan.build, bloom_entry_row(entry));
				return true;
			}
		}
		bloom->link = &entry->next;
	}

	if (bloom->table.chunked)
		bloom_table_postpone_probe(&bloom->table);
	else if (!bloom->found_key)
		join->counters[BLOOM_FALSE_POSITIVES]++;
	return false;
}

static bool
next_unmatched_row(BloomJoin *bloom)
{
	BloomEntry *entry;

	while ((entry = bloom_table_pop(&bloom->table)) != NULL)
	{
		if (!bloom_entry_row(entry)->matched)
		{
			join_load(&bloom->join, bloom->plan.build, bloom_entry_row(entry));
			return true;
		}
		CHECK_FOR_INTERRUPTS();
	}
	return false;
}

JoinEvent
bloom_next(JoineryState *join)
{
	BloomJoin *bloom = (BloomJoin *) join;

	for (;;)
	{
		CHECK_FOR_INTERRUPTS();
		switch (bloom->phase)
		{
			case PHASE_START:
				bloom_remote_restrict_build(bloom);
				bloom->phase = PHASE_BUILD;
				break;

			case PHASE_BUILD:
				if (!read_build_input(bloom))
					return JOIN_EVENT_DONE(bloom->plan.build);
				bloom->phase = finish_build(bloom);
				break;

			case PHASE_PAIRS:
				if (next_pair(bloom))
					return JOIN_EVENT_PAIR;
				bloom->phase = PHASE_PROBE;
				break;

			case PHASE_PROBE:
				if (!next_probe_row(bloom))
				{
					bloom->phase = PHASE_UNMATCHED;
					break;
				}
				bloom->link = bloom_table_bucket(&bloom->table, bloom->hash);
				bloom->found_key = false;
				bloom->phase = PHASE_PAIRS;
				break;

			case PHASE_UNMATCHED:
				if (bloom->table.keeps_unmatched && next_unmatched_row(bloom))
					return JOIN_EVENT_DONE(bloom->plan.build);
				bloom->phase = PHASE_NEXT_PART;
				break;

			case PHASE_NEXT_PART:
				if (!bloom_table_next_part(&bloom->table))
					return bloom_remote_release_row(bloom) ? JOIN_EVENT_DONE(bloom->plan.build)
														   : JOIN_EVENT_END;
				note_memory(bloom);
				bloom->phase = PHASE_PROBE;
				break;
		}
	}
}

bool
bloom_rescan(JoineryState *join, bool inner_unchanged)
{
	BloomJoin *bloom = (BloomJoin *) join;

	/* A Bloom Join above announces its new filter to the input itself. */
	if (join->side[INNER_SIDE].state->chgParam != NULL)
		inner_unchanged = false;

	if (inner_unchanged && bloom->plan.build == INNER_SIDE && bloom->filter != NULL &&
		!bloom->table.spilled && bloom_remote_is_reusable(bloom))
	{
		bloom->phase = PHASE_PROBE;
		return true;
	}
	if (bloom->phase != PHASE_START)
	{
		bloom_local_invalidate(bloom);
		bloom_remote_invalidate(bloom);
		bloom_table_clear(&bloom->table);
		freeHyperLogLog(&bloom->distinct_keys);
		initHyperLogLog(&bloom->distinct_keys, DISTINCT_REGISTER_BITS);
		bloom->phase = PHASE_START;
	}
	return false;
}

void
bloom_end(JoineryState *join)
{
	BloomJoin *bloom = (BloomJoin *) join;

	bloom_remote_end(bloom);
	bloom_table_clear(&bloom->table);
}

/*
 * state.h
 *	  What the files of Bloom Join share.
 */
#ifndef JOINERY_BLOOM_STATE_H
#define JOINERY_BLOOM_STATE_H

#include "nodes/extensible.h"

#include "join_nodes/lookup/bloom_filter.h"
#include "join_nodes/bloom/key_hash.h"
#include "join_nodes/bloom/source.h"
#include "join_nodes/bloom/trace.h"
#include "join_nodes/executor/join_state.h"

extern const JoinMethod bloom_join_method;

/* The planner's decisions. It is the offer's spec. */
typedef struct BloomPlan
{
	JoinSide build;		 /* the input that the filter is built from */
	bool forced;		 /* restrict remote scans wherever possible */
	bool remote;		 /* the planner counted on restricting remote scans */
	bool relay;			 /* first filter the build side by a filter built on other servers */
	bool peeks;			 /* it reads a probe row first, and does not build if there is none */
	bool is_unique;		 /* a probe row has at most one partner */
	bool may_read_ahead; /* of the probe row at hand */
	bool shares_table;	 /* the build input is partial too */
	int building_keys;	 /* distinct values of the remote keys on the build side */
	int probing_keys;

	/* What stock would do with the foreign scans under the probe input. */
	bool looked_up;	 /* send them each key in turn */
	bool repeated;	 /* run the join again and again, and perhaps keep their rows */
	bool fenced;	 /* have their own conditions tested in an order that matters */
	bool cut_short;	 /* perhaps read only a part of them */
	int wanted_rows; /* of the join, in that case; 0 if nothing tells */

	/* The keys that other servers can test, the most selective first. */
	int remote_key_count;
	int remote_keys[BLOOM_MAX_COLUMNS];
} BloomPlan;

typedef enum BloomCounter
{
	BLOOM_FILTERS, /* built; the figures of a filter are sums over these */
	BLOOM_FILTER_BYTES,
	BLOOM_FILTER_HASHES,
	BLOOM_ROWS_REMOVED,
	BLOOM_ROWS_UNTESTED,
	BLOOM_FALSE_POSITIVES,
	BLOOM_FALSE_PER_BILLION,
	BLOOM_PARTITIONS,
	BLOOM_PEAK_MEMORY
} BloomCounter;

typedef enum BloomPhase
{
	PHASE_START,	   /* reads the build input, and makes the filter */
	PHASE_PROBE,	   /* returns pairs, and probe rows that have no partner */
	PHASE_END_PROBING, /* decides whether the next phase is needed */
	PHASE_UNMATCHED,   /* returns the table's rows that have no partner */
	PHASE_NEXT_PASS	   /* fills the table from disk and goes back to probing, or ends */
} BloomPhase;

typedef struct BloomJoin
{
	JoineryState join;
	BloomPlan plan;
	JoinSide probe;
	BloomPhase phase;
	Size budget; /* of one process */

	/* What the join type and the conditions ask of probing. */
	bool probes_finish;	  /* a probe row that has matched is not tried again */
	bool entries_finish;  /* the same for a row of the table */
	bool marks_entries;	  /* the table's rows record that they have matched */
	bool has_one_partner; /* nothing follows a probe row's first pair */
	bool compares_keys;	  /* equal hashes do not mean equal keys */
	bool checks_nulls;	  /* they do, but rows with NULL keys come along */

	/* The probing row, and the rows of the table that it has yet to meet. */
	bool is_on_row;
	uint64 hash;
	JoinRow *candidate;
	HashCursor cursor;
	int next_part; /* in PHASE_UNMATCHED, which uses the cursor too */
	uint64 batches;
	bool had_probe_rows;

	/* This pass. */
	HashTable table;
	bool is_first_pass;
	bool is_spoiled; /* the table has lost rows that a rescan would need */
	double expected_rows;
	uint64 build_rows;
	Size unchecked_bytes;  /* the table may grow to this size before memory is looked at again */
	Partitions *spill;	   /* NULL while all rows fit */
	uint64 resident_limit; /* with partitions: the rows of lower hashes stay in memory */
	List *chains[2];	   /* what a later pass reads */
	bool chunked;
	bool is_last_chunk;

	/* The passes to come. */
	Partitions *waiting;
	int64 partition_count;

	BloomFilter *filter;		/* NULL while it is not complete */
	struct BloomLocal *local;	/* NULL if the probe input may not be filtered */
	struct BloomRemote *remote; /* NULL if no foreign scan can be restricted */
	struct BloomShared *shared; /* NULL unless processes build the table together */
	int process_count;

	RowSource source[2];
} BloomJoin;

/* exec.c */
extern void bloom_begin(JoineryState *join);
extern JoinEvent bloom_next(JoineryState *join);
extern bool bloom_rescan(JoineryState *join, bool build_unchanged);
extern void bloom_end(JoineryState *join);

/* build_table.c: the table, and what does not fit in it */
extern void bloom_collect(BloomJoin *bloom);
extern Size bloom_room_for_filter(Size budget, bool spilled);
extern void bloom_start_spilling(BloomJoin *bloom, int bits);
extern void bloom_evict(BloomJoin *bloom, uint64 limit);
extern void bloom_spill_probe_batch(BloomJoin *bloom);
extern bool bloom_next_pass(BloomJoin *bloom);
extern void bloom_forget_partitions(BloomJoin *bloom);

/* These read the build rows in memory and on disk.  The second leaves out those with NULL keys. */
extern void bloom_visit_hashes(BloomJoin *bloom, HashVisitor visit, void *arg);
extern void bloom_visit_build_rows(BloomJoin *bloom, HashVisitor visit, void *arg);

/* shared.c: one table for all processes */
extern Size bloom_shared_size(JoineryState *join, ParallelContext *context);
extern void bloom_shared_init(JoineryState *join, ParallelContext *context);
extern void bloom_shared_reset(JoineryState *join, ParallelContext *context);
extern void bloom_shared_attach(JoineryState *join);
extern bool bloom_shared_enter(BloomJoin *bloom);
extern bool bloom_shared_build(BloomJoin *bloom);
extern void bloom_shared_account(BloomJoin *bloom);
extern bool bloom_shared_finish_probing(BloomJoin *bloom);
extern bool bloom_shared_take_partition(BloomJoin *bloom, int *skipped_bits);
extern void bloom_shared_leave(BloomJoin *bloom);

/* local.c: the filter within this server */
extern void bloom_local_begin(BloomJoin *bloom);
extern void bloom_local_start(BloomJoin *bloom, bool reads_before_filter);
extern BloomShape bloom_local_choose_shape(const BloomJoin *bloom, double keys, Size room);
extern void bloom_local_count_filter(BloomJoin *bloom, BloomShape shape, double keys);
extern void bloom_add_to_filter(void *adder, uint64 hash, const JoinRow *row);
extern void bloom_local_use_filter(BloomJoin *bloom, BloomFilter *filter);
extern void bloom_local_build_filter(BloomJoin *bloom, double keys);
extern void bloom_local_drop_filter(BloomJoin *bloom);
extern void bloom_local_invalidate(BloomJoin *bloom);

/* The PlanStates at which the filter is tested, and NULL for the join itself. */
extern List *bloom_local_places(const BloomJoin *bloom);

/* remote/: filters and key lists for other servers */
extern PlanState *bloom_init_input(JoineryState *join, JoinSide side, EState *estate, int eflags);
extern void bloom_remote_begin(BloomJoin *bloom);
extern void bloom_remote_restrict_build(BloomJoin *bloom);
extern void bloom_remote_restrict_probe(BloomJoin *bloom, double keys);
extern bool bloom_remote_is_reusable(const BloomJoin *bloom);
extern void bloom_remote_invalidate(BloomJoin *bloom);
extern void bloom_remote_end(BloomJoin *bloom);

/* explain.c */
extern void bloom_explain(JoineryState *join, const int64 *totals, ExplainState *es);

static inline bool
bloom_local_is_filtering(const BloomJoin *bloom)
{
	return bloom->local != NULL;
}

/* Later passes are each one process's own. */
static inline bool
bloom_is_sharing(const BloomJoin *bloom)
{
	return bloom->shared != NULL && bloom->is_first_pass;
}

static inline bool
bloom_is_resident(const BloomJoin *bloom, uint64 hash)
{
	return bloom->spill == NULL || hash << bloom->table.skipped_bits < bloom->resident_limit;
}

static inline bool
is_bloom_plan(const Plan *plan)
{
	return IsA(plan, CustomScan) &&
		   strcmp(((const CustomScan *) plan)->methods->CustomName, bloom_join_method.name) == 0;
}

static inline bool
is_bloom_join(const PlanState *node)
{
	return is_bloom_plan(node->plan);
}

static inline BloomKeyType
bloom_column_type(const JoineryState *join, int column)
{
	Form_pg_attribute attribute = TupleDescAttr(join->columns, column);

	return bloom_key_type(attribute->atttypid, attribute->atttypmod);
}

/* Where a key is in its input's output; -1 if the join computes it. */
static inline int
bloom_key_position(const JoineryState *join, int key, JoinSide side)
{
	int position = join->keys.key[key].column[side] - join->side[side].first_column;

	return position >= 0 && position < join->side[side].column_count ? position : -1;
}

/* Could a row that some view hides from the user pass through the query's scans? */
extern bool bloom_query_hides_rows(const EState *estate);

#endif

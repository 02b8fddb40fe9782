/*
 * state.h
 *	  What the files of Bloom Join share.
 */
#ifndef JOINERY_BLOOM_STATE_H
#define JOINERY_BLOOM_STATE_H

#include "lib/hyperloglog.h"
#include "nodes/extensible.h"

#include "join_nodes/bloom/bloom_filter.h"
#include "join_nodes/bloom/key_hash.h"
#include "join_nodes/bloom/table.h"
#include "join_nodes/bloom/trace.h"
#include "join_nodes/executor/join_state.h"

extern const JoinMethod bloom_join_method;

/* The planner's decisions. It is the offer's spec. */
typedef struct BloomPlan
{
	JoinSide build;	   /* the input that the filter is built from */
	bool forced;	   /* restrict remote scans wherever possible */
	bool remote;	   /* the planner counted on restricting remote scans */
	bool relay;		   /* first filter the build side by a filter built on other servers */
	int building_keys; /* distinct values of the remote keys on the build side */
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
	PHASE_START,
	PHASE_BUILD,
	PHASE_PROBE,
	PHASE_PAIRS,
	PHASE_UNMATCHED,
	PHASE_NEXT_PART
} BloomPhase;

typedef struct BloomJoin
{
	JoineryState join;
	BloomPlan plan;
	JoinSide probe;
	BloomPhase phase;

	BloomTable table;
	hyperLogLogState distinct_keys;
	BloomFilter *filter;		/* NULL while it is not complete */
	List *targets;				/* BloomTargets at which it is tested */
	bool tests_at_join;			/* some rows reach the join without having passed a target */
	struct BloomLocal *local;	/* see local.c */
	struct BloomRemote *remote; /* NULL if the probe input has no foreign scan */

	/* The probing row, and the link to the next entry that it may match. */
	uint64 hash;
	BloomEntry **link;
	bool found_key;
} BloomJoin;

/* plan.c */

/* exec.c */
extern void bloom_begin(JoineryState *join);
extern JoinEvent bloom_next(JoineryState *join);
extern bool bloom_rescan(JoineryState *join, bool inner_unchanged);
extern void bloom_end(JoineryState *join);

/* local.c: the filter within this server */
extern void bloom_local_begin(BloomJoin *bloom);
extern void bloom_local_build_filter(BloomJoin *bloom, double keys);
extern bool bloom_local_keeps(BloomJoin *bloom, uint64 hash);
extern void bloom_local_drop_filter(BloomJoin *bloom);
extern void bloom_local_invalidate(BloomJoin *bloom);

/* remote/: filters and key lists for other servers */
extern PlanState *bloom_init_input(JoineryState *join, JoinSide side, EState *estate, int eflags);
extern void bloom_remote_begin(BloomJoin *bloom);
extern void bloom_remote_restrict_build(BloomJoin *bloom);
extern void bloom_remote_restrict_probe(BloomJoin *bloom, double keys);
extern bool bloom_remote_is_reusable(const BloomJoin *bloom);
extern void bloom_remote_invalidate(BloomJoin *bloom);
extern void bloom_remote_end(BloomJoin *bloom);

/*
 * No row may leave the join before bloom_remote_restrict_probe(). The first of these sets the
 * loaded build row aside, if that matters; the second loads such a row again, at the end.
 */
extern bool bloom_remote_hold_row(BloomJoin *bloom);
extern bool bloom_remote_release_row(BloomJoin *bloom);

/* explain.c */
extern void bloom_explain(JoineryState *join, const int64 *totals, ExplainState *es);

static inline bool
is_bloom_join(const PlanState *node)
{
	return IsA(node, CustomScanState) &&
		   strcmp(((const CustomScanState *) node)->methods->CustomName, bloom_join_method.name) ==
			   0;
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

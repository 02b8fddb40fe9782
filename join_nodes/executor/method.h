/*
 * method.h
 *	  What a join node supplies to the shared plumbing.
 *
 * A node answers two questions: "does this join fit me, and at what cost" (request.h) and "what
 * is the next matching pair" (join_state.h).
 */
#ifndef JOINERY_EXECUTOR_METHOD_H
#define JOINERY_EXECUTOR_METHOD_H

#include "access/parallel.h"
#include "commands/explain.h"
#include "nodes/pathnodes.h"
#include "nodes/plannodes.h"

#include "join_nodes/rows/side.h"
#include "support/compat.h"

typedef struct JoinRequest JoinRequest;
typedef struct JoinOffer JoinOffer;
typedef struct JoineryState JoineryState;

/* How the plumbing encodes an offer's equality keys; see join_keys.h. */
typedef enum JoinKeyUse
{
	JOIN_KEYS_GROUPED, /* hashable keys; the node pairs rows of equal row key */
	JOIN_KEYS_ORDERED  /* sortable keys; the node pairs rows that compare as equal */
} JoinKeyUse;

/* The rows that an event speaks of are those loaded into the JoineryState. */
typedef enum JoinEvent
{
	/* The two loaded rows meet the conditions that the node decides.  Each pair comes once. */
	JOIN_EVENT_PAIR,

	/*
	 * The loaded outer (inner) row will be in no further pair.  If its side is preserved, each
	 * row that never matched must come once this way, those with NULL keys too.  For other rows
	 * the event is allowed and ignored.
	 */
	JOIN_EVENT_OUTER_DONE,
	JOIN_EVENT_INNER_DONE,

	/* next() is not called again before a rescan. */
	JOIN_EVENT_END
} JoinEvent;

#define JOIN_EVENT_DONE(side) ((side) == OUTER_SIDE ? JOIN_EVENT_OUTER_DONE : JOIN_EVENT_INNER_DONE)

/* A figure for EXPLAIN ANALYZE, which the plumbing gathers from parallel workers and prints. */
typedef enum JoinCounterKind
{
	COUNTER_SUM,
	COUNTER_MAX,
	COUNTER_PEAK_BYTES, /* the greatest of any process, printed in kB */
	COUNTER_HIDDEN		/* summed, for explain() to use */
} JoinCounterKind;

typedef struct JoinCounter
{
	const char *label;
	JoinCounterKind kind;
	bool shows_spill; /* it is above zero if the node has written a temporary file */
} JoinCounter;

#define JOIN_MAX_COUNTERS 16

typedef struct JoinMethod
{
	const char *name;	 /* as in "Custom Scan (NAME)" */
	const bool *enabled; /* its setting */

	/* Optional: runs when the library loads, to define further settings. */
	void (*init)(void);

	/* Calls join_offer() for each way to run the join, or join_decline(). */
	void (*consider)(const JoinRequest *request);

	/*
	 * Optional, for a semi or anti join: the pairs that meet all conditions, if the node would find
	 * them by more than the equality keys; otherwise -1.
	 */
	double (*count_matches)(const JoinRequest *request);

	/*
	 * Optional, for a node that takes the place of stock's hash join: sets the costs that it would
	 * then have, which other nodes must beat.  False if it would not.
	 */
	bool (*cost_in_place)(const JoinRequest *request, Cost *startup_cost, Cost *total_cost);

	/* The size of the struct in which an offer tells the executor what the planner has decided. */
	Size spec_size;

	/* It tests grouped keys that are not exact itself, by join_keys_equal(). */
	bool compares_keys;

	/* The server's enable_* setting for the kind of equi-join that it is; NULL if it is none. */
	const bool *stock_enabled;

	/* The size of the node's state: a struct that starts with a JoineryState.  It is zeroed. */
	Size state_size;

	/* Optional: takes the place of ExecInitNode() for an input, before begin(). */
	PlanState *(*init_input)(JoineryState *join, JoinSide side, EState *estate, int eflags);

	/*
	 * Runs once, in the query's memory context, and not under plain EXPLAIN.  It must not read
	 * the inputs or evaluate parameters, and should allocate little.  Row layouts are fixed after
	 * it, so it is the place for join_keep_column() and join_reserve_extra().
	 */
	void (*begin)(JoineryState *join);

	/* Runs in the query's memory context: whatever it allocates, it must free. */
	JoinEvent (*next)(JoineryState *join);

	/*
	 * Starts again.  The plumbing rescans both inputs afterwards, unless "inner_unchanged" is true
	 * and the node returns true to say that it keeps what it has read of the inner input.  If it
	 * has set join->kept_side, all this is said of that side instead.
	 */
	bool (*rescan)(JoineryState *join, bool inner_unchanged);

	/* Releases files, relations and pins, if begin() ran.  Memory goes with the query. */
	void (*end)(JoineryState *join);

	/* Ends with a NULL label; the values are join->counters[], which rescans do not reset. */
	const JoinCounter *counters;

	/* Optional: further properties, also under plain EXPLAIN.  "totals" covers all processes. */
	void (*explain)(JoineryState *join, const int64 *totals, ExplainState *es);

	/*
	 * Optional: memory that the processes of a partial path share, at join->shared.  That stays
	 * NULL if the plan runs without a parallel context, and the node must then do all of the work.
	 */
	Size (*shared_size)(JoineryState *join, ParallelContext *context);
	void (*shared_init)(JoineryState *join, ParallelContext *context);	/* in the leader */
	void (*shared_reset)(JoineryState *join, ParallelContext *context); /* before a rescan */
	void (*shared_attach)(JoineryState *join);							/* in each worker */
} JoinMethod;

static inline bool
join_type_stops_at_first_match(JoinType jointype)
{
	return jointype == JOIN_SEMI || jointype == JOIN_ANTI;
}

static inline bool
join_type_preserves(JoinType jointype, JoinSide side)
{
	if (side == OUTER_SIDE)
		return jointype == JOIN_LEFT || jointype == JOIN_FULL || jointype == JOIN_ANTI;
	return jointype == JOIN_RIGHT || jointype == JOIN_FULL;
}

#endif

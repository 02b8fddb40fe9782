/*
 * filter_test.h
 *	  A filter at one place in a plan.
 *
 * It rests while it removes little, but tries again from time to time, since data is clustered.
 */
#ifndef JOINERY_BLOOM_FILTER_TEST_H
#define JOINERY_BLOOM_FILTER_TEST_H

#include "join_nodes/lookup/bloom_filter.h"
#include "join_nodes/bloom/tap.h"
#include "join_nodes/bloom/trace.h"
#include "join_nodes/executor/join_keys.h"

typedef struct FilterTest
{
	BloomRule rule;
	BloomFilter *const *filter; /* all rows pass while it points to NULL */
	bool is_off;
	int worthwhile; /* it must remove one row in so many; if 0, it never rests */
	int64 *rows_removed;
	int64 *rows_untested;

	/* For a test at another node. */
	BloomTarget *target;
	JoinKeys keys; /* the join's, but reading the target's columns */
	JoinSide side;
	int last_position;

	int tested;
	int removed;
	int rest_left;
	int next_rest;
} FilterTest;

/* Makes the target's node apply the test.  The keys must hash safely. */
extern void filter_test_place(FilterTest *test, BloomTarget *target, const JoinKeys *keys,
							  JoinSide side);

extern bool filter_test_keeps(FilterTest *test, uint64 hash);

#endif

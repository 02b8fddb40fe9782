/*
 * filter_test.c
 *	  Tests rows and pages against a filter, for as long as that pays.
 */
#include "postgres.h"

#include "executor/executor.h"

#include "join_nodes/bloom/filter_test.h"
#include "join_nodes/executor/page_keys.h"

/* A test is judged after each trial of so many rows, and rests for up to so many. */
#define TRIAL_ROWS 4096
#define MAX_REST_ROWS (256 * TRIAL_ROWS)

static inline bool
test_rests(FilterTest *test, int rows)
{
	if (*test->filter == NULL || test->is_off)
		return true;
	if (test->rest_left <= 0 || test->worthwhile == 0)
		return false;
	test->rest_left -= rows;
	*test->rows_untested += rows;
	return true;
}

static inline void
judge_test(FilterTest *test, int tested, int removed)
{
	*test->rows_removed += removed;
	test->removed += removed;
	if ((test->tested += tested) < TRIAL_ROWS)
		return;

	test->rule.removed_share = (float) test->removed / (float) test->tested;
	if (test->removed * test->worthwhile < test->tested)
		test->next_rest = Min(Max(2 * test->next_rest, 4 * TRIAL_ROWS), MAX_REST_ROWS);
	else
		test->next_rest = 0;
	test->rest_left = test->next_rest;
	test->tested = test->removed = 0;
}

bool
filter_test_keeps(FilterTest *test, uint64 hash)
{
	bool kept;

	if (test_rests(test, 1))
		return true;
	kept = bloom_filter_test(*test->filter, hash);
	judge_test(test, 1, !kept);
	return kept;
}

static bool
test_row(BloomRule *rule, TupleTableSlot *slot)
{
	FilterTest *test = (FilterTest *) rule;
	uint64 hash;
	bool kept;

	if (test_rests(test, 1))
		return true;
	slot_getsomeattrs(slot, test->last_position + 1);
	test->keys.values = slot->tts_values;
	test->keys.nulls = slot->tts_isnull;
	kept = join_keys_hash(&test->keys, test->side, &hash) && bloom_filter_test(*test->filter, hash);
	judge_test(test, 1, !kept);
	return kept;
}

static void
test_page(BloomRule *rule, PageScan *reader)
{
	FilterTest *test = (FilterTest *) rule;
	int rows = reader->count;

	if (test_rests(test, rows))
		return;
	filter_page_keys(&test->keys, test->side, test->target->key.position, reader, *test->filter);
	judge_test(test, rows, rows - reader->count);
}

void
filter_test_place(FilterTest *test, BloomTarget *target, const JoinKeys *keys, JoinSide side)
{
	bool reads_columns = true;

	Assert(join_keys_hash_safely(keys));
	test->target = target;
	test->side = side;
	test->keys = *keys;
	test->keys.key = palloc(keys->count * sizeof(JoinKey));
	for (int i = 0; i < keys->count; i++)
	{
		int position = target->key.position[i];
		Expr *expr = list_nth_node(TargetEntry, target->node->plan->targetlist, position)->expr;

		test->keys.key[i] = keys->key[i];
		test->keys.key[i].column[side] = position;
		test->last_position = Max(test->last_position, position);
		reads_columns &= IsA(expr, Var) && ((Var *) expr)->varattno > 0;
	}
	test->rule = (BloomRule){test_row, reads_columns ? test_page : NULL};
	bloom_tap_add_rule(target->node, &test->rule);
}

/*
 * cost.c
 *	  Measures the work of stock's scan, and says when loading or caching would pay.
 *
 * Work is measured by the clock.  The planner's figures are what we insure against, and no count of
 * rows or pages shows what a search of GIN or a costly filter takes.
 */
#include "postgres.h"

#include <time.h>

#include "executor/executor.h"
#include "optimizer/plancat.h"
#include "portability/instr_time.h"
#include "utils/tuplestore.h"

#include "join_nodes/automatic_index/state.h"

/* Switching after so many loads' worth of work costs at worst a third more than never switching. */
#define LOADS_OF_WORK 3.5

/* It is done sooner if calls that are sure to come would take this many. */
#define LOADS_OF_CERTAIN_WORK 6.0

/* But first enough calls must have run for their time to be known: the first few are slow. */
#define SAMPLE_CALLS 256
#define LEAST_SAMPLE_CALLS 16
#define SAMPLE_LOADS 0.05

/* Measured times.  The least load includes planning the lookup and starting its nodes. */
#define LEAST_LOAD_NS 60000.0
#define PAGE_NS 600.0
#define READ_ROW_NS 15.0
#define INDEX_ROW_NS 250.0
#define LOOP_TEST_NS 20.0 /* for each row that the loop above us tests */
#define LOOKUP_NS 200.0
#define CACHE_ATTEMPT_NS 200.0

/* One fetch is timed for about so much work, which makes the clock cost a few thousandths. */
#define WORK_PER_TIMING_NS 30000.0
#define MAX_STRIDE 509
#define CLOCK_NS 20.0

/* A fetch that took this many times as long as those before it stands only for itself. */
#define OUTLIER 4.0

/* A cache that saves nothing may take this share of the time. */
#define CACHE_TAX 0.007

/* A lookup must be this much slower than stock's scan before calls go back to that. */
#define CLEARLY_SLOWER 1.5

TupleTableSlot *
timed_fetch(AutomaticIndex *index, Meter *meter)
{
	instr_time start;
	instr_time elapsed;

	INSTR_TIME_SET_CURRENT(start);

	TupleTableSlot *row = index->fetch(index);

	INSTR_TIME_SET_CURRENT(elapsed);
	INSTR_TIME_SUBTRACT(elapsed, start);

	double ns = Max(INSTR_TIME_GET_DOUBLE(elapsed) * 1e9 - CLOCK_NS, 1);
	double typical = meter->stride == 0 ? ns : Min(ns, OUTLIER * meter->recent_ns);

	meter->total_ns += ns + typical * Max(meter->stride - 1, 0);
	meter->recent_ns = meter->stride == 0 ? ns : (3 * meter->recent_ns + typical) / 4;

	/* An odd stride does not fall into step with calls that each give two or four rows. */
	meter->stride =
		(int) Min(WORK_PER_TIMING_NS / meter->recent_ns, Min(2 * meter->stride + 1, MAX_STRIDE)) |
		1;
	meter->countdown = meter->stride;
	return row;
}

static double
work_of(const AutomaticIndex *index, const Way *way)
{
	return way_total_ns(way) +
		   (index->site.kind == SITE_LOOP ? LOOP_TEST_NS * (double) way->fetches : 0);
}

static PlanState *
state_of_scan(const AutomaticIndex *index)
{
	PlanState *state = index->child;

	while (state->plan != index->lookup.search->scan)
		state = IsA(state, SubqueryScanState) ? ((SubqueryScanState *) state)->subplan
											  : outerPlanState(state);
	return state;
}

PlanState *
state_of_source(const AutomaticIndex *index)
{
	PlanState *scan = state_of_scan(index);

	return index->site.kind != SITE_LOOP && IsA(scan, SubqueryScanState)
			   ? ((SubqueryScanState *) scan)->subplan
			   : scan;
}

/* What a load adds to the call that it answers.  Also sets index->source_rows. */
static double
estimate_load(AutomaticIndex *index, double busy_share)
{
	const Search *search = index->lookup.search;
	PlanState *source = state_of_source(index);
	double calls = (double) Max(index->stock.calls, 1);
	double call_ns = way_total_ns(&index->stock) * busy_share / calls;
	double reading_ns = call_ns;

	if (index->site.kind == SITE_LOOP)
	{
		double rows_per_call = Max((double) index->stock.fetches / calls, 1);

		index->source_rows =
			Max(rows_per_call, index->has_complete_call ? 0 : source->plan->plan_rows);
		reading_ns *= index->source_rows / rows_per_call;
	}
	else if (search->borrows_source)
		index->source_rows = source->plan->plan_rows;
	else if (IsA(source, CteScanState))
		index->source_rows =
			(double) tuplestore_tuple_count(((CteScanState *) source)->leader->cte_table);
	else
	{
		BlockNumber pages;
		double visible_share;

		estimate_rel_size(((ScanState *) source)->ss_currentRelation, NULL, &pages,
						  &index->source_rows, &visible_share);
		reading_ns = pages * PAGE_NS +
					 index->source_rows * (search->reads_index ? INDEX_ROW_NS : READ_ROW_NS);
	}
	return LEAST_LOAD_NS + Max(reading_ns - call_ns, 0) +
		   index->source_rows * search->method->row_ns;
}

static bool
certain_calls_pay(const AutomaticIndex *index, double work, double load_ns)
{
	double calls = (double) index->stock.calls;
	double to_come = index->site.certain_calls - calls - (double) index->repeated.calls;
	const Plan *scan = index->lookup.search->scan;
	bool calls_are_alike = IsA(scan, SeqScan) || calls >= LEAST_SAMPLE_CALLS;

	return (calls >= SAMPLE_CALLS || (calls_are_alike && work >= SAMPLE_LOADS * load_ns)) &&
		   to_come * (work / calls - LOOKUP_NS) >= LOADS_OF_CERTAIN_WORK * load_ns;
}

/* Time spent waiting for a processor or a disk does not count, since a load would wait as well. */
static double
without_waits(AutomaticIndex *index, double work)
{
	double busy_ns = (double) clock() * (1e9 / CLOCKS_PER_SEC);

	if (index->next_review_ns == 0)
		index->busy_before_ns = busy_ns - work;
	return Min(work, busy_ns - index->busy_before_ns);
}

/* Asked before each call, so it usually answers by one comparison. */
bool
loading_pays(AutomaticIndex *index)
{
	if (automatic_index_after >= 0 || index->site.forced)
		return index->stock.calls >= Max(automatic_index_after, 0);

	double work = work_of(index, &index->stock);

	if (likely(work < Max(index->next_review_ns, LOADS_OF_WORK * LEAST_LOAD_NS)))
		return false;

	if (!prepare_lookup(index))
		return false;

	double busy = without_waits(index, work);
	double load_ns = estimate_load(index, busy / work);
	double saving = busy - (double) index->stock.calls * LOOKUP_NS;

	index->next_review_ns = work + Min(work, load_ns / 4);
	return saving >= LOADS_OF_WORK * load_ns || certain_calls_pay(index, busy, load_ns);
}

/*
 * Stock's scan may find the one row that is wanted at once, where a lookup sorts all that match,
 * and its Memoize may keep more results than our cache does.
 * Calls that go back to stock are timed too, so the choice is revised if those were lucky ones.
 */
bool
stock_has_proved_faster(const AutomaticIndex *index)
{
	const Way *stock = &index->stock;
	const Way *indexed = &index->indexed;

	return (index->lookup.sorts || index->site.is_memoized) && !index->site.forced &&
		   automatic_index_after < 0 &&
		   work_of(index, indexed) * (double) stock->calls >
			   CLEARLY_SLOWER * work_of(index, stock) * (double) indexed->calls;
}

/* The cache is tried while its cost stays within what it has saved, and a small tax on the rest. */
bool
caching_pays(const AutomaticIndex *index)
{
	if (index->site.is_memoized && !index->is_loaded)
		return false;
	if (index->site.forced)
		return true;

	double work = index->past_ns + way_total_ns(&index->stock) + way_total_ns(&index->indexed);
	double call_ns = (index->is_loaded ? &index->indexed : &index->stock)->first.recent_ns;
	double calls = (double) (index->past_calls + index->stock.calls + index->indexed.calls);

	if (!index->is_loaded)
		call_ns = work / Max(calls, 1);
	return work >= LEAST_LOAD_NS && (double) index->cache_attempts * CACHE_ATTEMPT_NS <=
										CACHE_TAX * work + (double) index->repeated.calls * call_ns;
}

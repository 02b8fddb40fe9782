/*
 * gather.c
 *	  Takes the filters of joins above a Gather to its workers.
 *
 * A worker knows only the plan below the Gather, and only a node of that plan can have shared
 * memory. So a carrier stands there, and hands its input's rows on untouched.  In the leader it
 * describes the tests that joins have placed below it.  In a worker it places the same tests.
 *
 * A join that looks whether its probe input is empty starts the workers before it has a filter.
 * They then pass all rows until it arrives.
 */
#include "postgres.h"

#include "access/parallel.h"
#include "executor/executor.h"
#include "miscadmin.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "utils/memutils.h"

#include "support/exprs.h"
#include "join_nodes/bloom/gather.h"
#include "join_nodes/bloom/state.h"
#include "join_nodes/executor/execution.h"
#include "join_nodes/planner/finished_plan.h"

#define CARRIER_NAME "Bloom Filter"

typedef struct SharedTest
{
	int plan_node_id;
	BloomColumns columns;
	JoinSide side;
	PortableKeys keys;

	/* The leader sets the others before the last. */
	int worthwhile;
	BloomShape shape;
	dsa_pointer_atomic words;

	pg_atomic_uint64 rows_removed;
	pg_atomic_uint64 rows_untested;
} SharedTest;

typedef struct SharedTests
{
	int count;
	SharedTest test[FLEXIBLE_ARRAY_MEMBER];
} SharedTests;

typedef struct WorkerTest
{
	FilterTest test;
	BloomTarget target;
	BloomFilter *filter;
	int64 rows_removed;
	int64 rows_untested;
} WorkerTest;

typedef struct Carrier
{
	CustomScanState base;
	List *tests;		 /* FilterTests in the leader, and WorkerTests in a worker */
	SharedTests *shared; /* NULL unless workers may run */
	dsa_area *area;
	int awaited; /* filters that this worker lacks */
} Carrier;

/* ---- The leader ---- */

void
carrier_add_test(PlanState *node, FilterTest *test)
{
	Carrier *carrier = (Carrier *) node;

	Assert(carrier->shared == NULL);
	carrier->tests = lappend(carrier->tests, test);
}

void
carrier_send_filters(PlanState *node)
{
	Carrier *carrier = (Carrier *) node;

	for (int i = 0; carrier->shared != NULL && i < carrier->shared->count; i++)
	{
		const FilterTest *test = list_nth(carrier->tests, i);
		SharedTest *shared = &carrier->shared->test[i];
		const BloomFilter *filter = *test->filter;
		dsa_pointer words;

		if (filter == NULL || test->is_off ||
			DsaPointerIsValid(dsa_pointer_atomic_read(&shared->words)))
			continue;
		words = dsa_allocate(carrier->area, bloom_shape_room(filter->shape));
		memcpy(bloom_filter_at(dsa_get_address(carrier->area, words), filter->shape).words,
			   filter->words, bloom_shape_bytes(filter->shape));
		shared->worthwhile = test->worthwhile;
		shared->shape = filter->shape;
		pg_write_barrier();
		dsa_pointer_atomic_write(&shared->words, words);
	}
}

static Size
estimate_carrier(CustomScanState *node, ParallelContext *context)
{
	return offsetof(SharedTests, test) +
		   list_length(((Carrier *) node)->tests) * sizeof(SharedTest);
}

static void
initialize_carrier(CustomScanState *node, ParallelContext *context, void *memory)
{
	Carrier *carrier = (Carrier *) node;

	/* Without shared memory there are no workers. */
	if (context->seg == NULL)
		return;
	carrier->area = node->ss.ps.state->es_query_dsa;
	carrier->shared = memory;
	carrier->shared->count = list_length(carrier->tests);
	for (int i = 0; i < carrier->shared->count; i++)
	{
		const FilterTest *test = list_nth(carrier->tests, i);
		SharedTest *shared = &carrier->shared->test[i];

		shared->plan_node_id = test->target->node->plan->plan_node_id;
		shared->columns = test->target->key;
		shared->side = test->side;
		join_keys_export(&test->keys, &shared->keys);
		dsa_pointer_atomic_init(&shared->words, InvalidDsaPointer);
		pg_atomic_init_u64(&shared->rows_removed, 0);
		pg_atomic_init_u64(&shared->rows_untested, 0);
	}
	carrier_send_filters(&node->ss.ps);
}

/* The last workers have ended. */
static void
reinitialize_carrier(CustomScanState *node, ParallelContext *context, void *memory)
{
	Carrier *carrier = (Carrier *) node;

	for (int i = 0; carrier->shared != NULL && i < carrier->shared->count; i++)
	{
		dsa_pointer_atomic *words = &carrier->shared->test[i].words;

		if (DsaPointerIsValid(dsa_pointer_atomic_read(words)))
			dsa_free(carrier->area, dsa_pointer_atomic_read(words));
		dsa_pointer_atomic_write(words, InvalidDsaPointer);
	}
	carrier_send_filters(&node->ss.ps);
}

/* ---- A worker ---- */

static void
receive_filters(Carrier *carrier)
{
	for (int i = 0; i < carrier->shared->count; i++)
	{
		WorkerTest *own = list_nth(carrier->tests, i);
		SharedTest *shared = &carrier->shared->test[i];
		dsa_pointer words = dsa_pointer_atomic_read(&shared->words);

		if (own->filter != NULL || !DsaPointerIsValid(words))
			continue;
		pg_read_barrier();
		own->test.worthwhile = shared->worthwhile;
		own->filter =
			MemoryContextAlloc(carrier->base.ss.ps.state->es_query_cxt, sizeof(BloomFilter));
		*own->filter = bloom_filter_at(dsa_get_address(carrier->area, words), shared->shape);
		carrier->awaited--;
	}
}

typedef struct NodeSearch
{
	int plan_node_id;
	PlanState *found;
} NodeSearch;

static bool
find_node(PlanState *node, NodeSearch *search)
{
	search->found = node;
	return node->plan->plan_node_id == search->plan_node_id ||
		   planstate_tree_walker(node, find_node, search);
}

static void
initialize_carrier_in_worker(CustomScanState *node, shm_toc *toc, void *memory)
{
	Carrier *carrier = (Carrier *) node;
	MemoryContext caller = MemoryContextSwitchTo(node->ss.ps.state->es_query_cxt);

	carrier->area = node->ss.ps.state->es_query_dsa;
	carrier->shared = memory;
	carrier->awaited = carrier->shared->count;
	for (int i = 0; i < carrier->shared->count; i++)
	{
		const SharedTest *shared = &carrier->shared->test[i];
		WorkerTest *own = palloc0(sizeof(WorkerTest));
		NodeSearch search = {shared->plan_node_id};
		JoinKeys keys;

		/* This worker may have pruned that partition. */
		carrier->tests = lappend(carrier->tests, own);
		if (!find_node(&node->ss.ps, &search))
			continue;
		own->target = (BloomTarget){search.found, shared->columns};
		own->test.filter = &own->filter;
		own->test.rows_removed = &own->rows_removed;
		own->test.rows_untested = &own->rows_untested;
		join_keys_import(&keys, &shared->keys);
		filter_test_place(&own->test, &own->target, &keys, shared->side);
	}
	MemoryContextSwitchTo(caller);
}

/* ---- Both ---- */

static void
begin_carrier(CustomScanState *node, EState *estate, int eflags)
{
	outerPlanState(node) = ExecInitNode(outerPlan(node->ss.ps.plan), estate, eflags);
	node->ss.ps.resultopsset = true;
	node->ss.ps.resultopsfixed = false;
}

static TupleTableSlot *
exec_carrier(CustomScanState *node)
{
	if (((Carrier *) node)->awaited > 0)
		receive_filters((Carrier *) node);
	return ExecProcNode(outerPlanState(node));
}

static void
rescan_carrier(CustomScanState *node)
{
	if (outerPlanState(node)->chgParam == NULL)
		ExecReScan(outerPlanState(node));
}

/* Under a LIMIT the leader gets here before its workers, whose counts are then missed. */
static void
shut_down_carrier(CustomScanState *node)
{
	Carrier *carrier = (Carrier *) node;

	for (int i = 0; carrier->shared != NULL && i < carrier->shared->count; i++)
	{
		FilterTest *test = list_nth(carrier->tests, i);
		SharedTest *shared = &carrier->shared->test[i];

		if (!IsParallelWorker())
		{
			*test->rows_removed += (int64) pg_atomic_read_u64(&shared->rows_removed);
			*test->rows_untested += (int64) pg_atomic_read_u64(&shared->rows_untested);
			continue;
		}
		pg_atomic_fetch_add_u64(&shared->rows_removed, ((WorkerTest *) test)->rows_removed);
		pg_atomic_fetch_add_u64(&shared->rows_untested, ((WorkerTest *) test)->rows_untested);
	}
	carrier->shared = NULL;
	carrier->awaited = 0;
}

static void
end_carrier(CustomScanState *node)
{
	ExecEndNode(outerPlanState(node));
}

static const CustomExecMethods carrier_exec_methods = {
	.CustomName = CARRIER_NAME,
	.BeginCustomScan = begin_carrier,
	.ExecCustomScan = exec_carrier,
	.EndCustomScan = end_carrier,
	.ReScanCustomScan = rescan_carrier,
	.EstimateDSMCustomScan = estimate_carrier,
	.InitializeDSMCustomScan = initialize_carrier,
	.ReInitializeDSMCustomScan = reinitialize_carrier,
	.InitializeWorkerCustomScan = initialize_carrier_in_worker,
	.ShutdownCustomScan = shut_down_carrier};

static Node *
create_carrier(CustomScan *plan)
{
	Carrier *carrier = (Carrier *) newNode(sizeof(Carrier), T_CustomScanState);

	carrier->base.methods = &carrier_exec_methods;
	return (Node *) carrier;
}

static const CustomScanMethods carrier_scan_methods = {CARRIER_NAME, create_carrier};

void
register_filter_carrier(void)
{
	register_our_scan(&carrier_scan_methods);
}

bool
is_filter_carrier(const PlanState *node)
{
	return IsA(node, CustomScanState) &&
		   ((const CustomScanState *) node)->methods == &carrier_exec_methods;
}

/* ---- The plan ---- */

static List *
columns_from(int varno, List *targetlist)
{
	List *columns = NIL;
	ListCell *cell;

	foreach(cell, targetlist)
	{
		TargetEntry *column = flatCopyTargetEntry(lfirst(cell));

		column->expr = (Expr *) makeVarFromTargetEntry(varno, column);
		columns = lappend(columns, column);
	}
	return columns;
}

static void
add_carrier(PlannedStmt *statement, Plan *gather)
{
	Plan *input = outerPlan(gather);
	CustomScan *carrier;

	if (IsA(input, CustomScan) && ((CustomScan *) input)->methods == &carrier_scan_methods)
		return;
	carrier = makeNode(CustomScan);
	carrier->methods = &carrier_scan_methods;
	carrier->custom_scan_tlist = columns_from(OUTER_VAR, input->targetlist);
	carrier->scan.plan = *input;
	NodeSetTag(carrier, T_CustomScan);
	carrier->scan.plan.plan_node_id = last_plan_node_id(statement) + 1;
	carrier->scan.plan.parallel_aware = true;
	carrier->scan.plan.async_capable = false;
	carrier->scan.plan.targetlist = columns_from(INDEX_VAR, input->targetlist);
	carrier->scan.plan.qual = carrier->scan.plan.initPlan = NIL;
	carrier->scan.plan.lefttree = input;
	carrier->scan.plan.righttree = NULL;
	outerPlan(gather) = &carrier->scan.plan;
}

/* A forecast of trace.c.  A carrier too many costs little, and one too few only stops a filter. */
void
add_filter_carriers(PlannedStmt *statement, Plan *plan, int column)
{
	const Var *var =
		(Var *) without_relabeling(list_nth_node(TargetEntry, plan->targetlist, column)->expr);
	List *inputs = plan_input_slots(plan);
	ListCell *cell;

	check_stack_depth();
	if (!IsA(var, Var) || var->varattno <= 0)
		return;
	column = var->varattno - 1;
	if (IsA(plan, Gather) || IsA(plan, GatherMerge))
		add_carrier(statement, plan);
	else if (is_bloom_plan(plan))
		foreach(cell, inputs)
		{
			Plan *input = *(Plan **) lfirst(cell);

			if (column >= 0 && column < list_length(input->targetlist))
				add_filter_carriers(statement, input, column);
			column -= list_length(input->targetlist);
		}
	else if (IsA(plan, HashJoin) || IsA(plan, MergeJoin) || IsA(plan, NestLoop))
		add_filter_carriers(statement, var->varno == OUTER_VAR ? outerPlan(plan) : innerPlan(plan),
							column);
	else if (IsA(plan, Agg) || IsA(plan, Append) || IsA(plan, Hash) || IsA(plan, IncrementalSort) ||
			 IsA(plan, Material) || IsA(plan, MergeAppend) || IsA(plan, Result) ||
			 IsA(plan, Sort) || IsA(plan, SubqueryScan))
		foreach(cell, inputs)
			add_filter_carriers(statement, *(Plan **) lfirst(cell), column);
}

/*
 * advise.c
 *	  joinery_advise(): which node serves each join of a query, or why none does.
 *
 * The query is planned while the nodes' reasons for declining are collected.  The paths that the
 * planner chose then say which of the joins that it considered are in the plan.
 */
#include "postgres.h"

#include "executor/executor.h"
#include "funcapi.h"
#include "miscadmin.h"
#include "optimizer/pathnode.h"
#include "optimizer/planner.h"
#include "parser/parsetree.h"
#include "tcop/tcopprot.h"
#include "utils/builtins.h"
#include "utils/snapmgr.h"

#include "join_nodes/planner/planning.h"

typedef struct Note
{
	PlannerInfo *root;
	Relids relids;
	const JoinMethod *method; /* NULL if the reason holds for all */
	char *reason;
	char *remedy;
} Note;

typedef struct Advice
{
	MemoryContext context;
	PlannerInfo *top_root;
	List *notes;
	ReturnSetInfo *result;
} Advice;

typedef enum AdviceColumn
{
	ADVICE_RELATIONS,
	ADVICE_METHOD,
	ADVICE_SERVED,
	ADVICE_REASON,
	ADVICE_REMEDY,
	ADVICE_COLUMNS
} AdviceColumn;

static Advice *listener;
static create_upper_paths_hook_type previous_upper_hook;

bool
advice_is_wanted(void)
{
	return listener != NULL;
}

/* The genetic optimiser plans in short-lived contexts, so everything is copied. */
void
note_for_advice(const JoinRequest *request, const char *reason, const char *remedy)
{
	MemoryContext caller = MemoryContextSwitchTo(listener->context);
	Note *note = palloc(sizeof(Note));

	*note = (Note){request->root, bms_copy(request->joinrel->relids), request->method,
				   pstrdup(reason), remedy != NULL ? pstrdup(remedy) : NULL};
	listener->notes = lappend(listener->notes, note);
	MemoryContextSwitchTo(caller);
}

/* Functions that run during planning may plan queries of their own, in other memory. */
static void
remember_root(PlannerInfo *root, UpperRelationKind stage, RelOptInfo *input, RelOptInfo *output,
			  void *extra)
{
	if (previous_upper_hook != NULL)
		previous_upper_hook(root, stage, input, output, extra);
	if (listener != NULL && stage == UPPERREL_FINAL && root->parent_root == NULL &&
		root->planner_cxt == listener->context)
		listener->top_root = root;
}

void
install_advice_hook(void)
{
	previous_upper_hook = create_upper_paths_hook;
	create_upper_paths_hook = remember_root;
}

static char *
relation_names(PlannerInfo *root, Relids relids)
{
	StringInfoData names;

	initStringInfo(&names);
	for (int relid = -1; (relid = bms_next_member(relids, relid)) >= 0;)
	{
		RangeTblEntry *entry = planner_rt_fetch(relid, root);

		if (entry->rtekind != RTE_JOIN)
			appendStringInfo(&names, "%s%s", names.len > 0 ? ", " : "",
							 quote_identifier(entry->eref->aliasname));
	}
	return names.data;
}

static void
append_once(StringInfo text, const char *separator, const char *item)
{
	if (item != NULL && strstr(text->data, item) == NULL)
		appendStringInfo(text, "%s%s", text->len > 0 ? separator : "", item);
}

static const char *
method_name(const Path *path)
{
	switch (nodeTag(path))
	{
		case T_NestPath:
			return "Nested Loop";
		case T_MergePath:
			return "Merge Join";
		case T_HashPath:
			return "Hash Join";
		case T_CustomPath:
			return ((const CustomPath *) path)->methods->CustomName;
		default:
			return "Foreign Scan";
	}
}

static void
report_join(Advice *advice, PlannerInfo *root, const Path *path)
{
	bool served = is_offered_path(path);
	Datum values[ADVICE_COLUMNS];
	bool nulls[ADVICE_COLUMNS] = {false};
	StringInfoData reason;
	StringInfoData remedy;
	ListCell *cell;

	initStringInfo(&reason);
	initStringInfo(&remedy);
	foreach(cell, advice->notes)
	{
		Note *note = lfirst(cell);

		if (note->root != root || !bms_equal(note->relids, path->parent->relids))
			continue;
		append_once(&reason, "\n",
					note->method ? psprintf("%s: %s", note->method->name, note->reason)
								 : note->reason);
		append_once(&remedy, "\n", note->remedy);
	}
	if (reason.len == 0)
		appendStringInfoString(&reason, joinery_enabled
											? "the planner offers no such join to extensions"
											: "joinery.enabled is off");

	values[ADVICE_RELATIONS] = CStringGetTextDatum(relation_names(root, path->parent->relids));
	values[ADVICE_METHOD] = CStringGetTextDatum(method_name(path));
	values[ADVICE_SERVED] = BoolGetDatum(served);
	values[ADVICE_REASON] = CStringGetTextDatum(reason.data);
	values[ADVICE_REMEDY] = CStringGetTextDatum(remedy.data);
	nulls[ADVICE_REASON] = served;
	nulls[ADVICE_REMEDY] = remedy.len == 0;
	tuplestore_putvalues(advice->result->setResult, advice->result->setDesc, values, nulls);
}

#define ONE_INPUT(type)                                                                            \
	case T_##type:                                                                                 \
		return list_make1(((type *) path)->subpath)

static List *
inputs_of(Path *path)
{
	switch (nodeTag(path))
	{
		ONE_INPUT(AggPath);
		ONE_INPUT(GatherMergePath);
		ONE_INPUT(GatherPath);
		ONE_INPUT(GroupPath);
		ONE_INPUT(GroupingSetsPath);
		ONE_INPUT(LimitPath);
		ONE_INPUT(LockRowsPath);
		ONE_INPUT(MaterialPath);
		ONE_INPUT(MemoizePath);
		ONE_INPUT(ModifyTablePath);
		ONE_INPUT(ProjectSetPath);
		ONE_INPUT(ProjectionPath);
		ONE_INPUT(SubqueryScanPath);
		ONE_INPUT(UniquePath);
		ONE_INPUT(UpperUniquePath);
		ONE_INPUT(WindowAggPath);
		case T_SortPath:
		case T_IncrementalSortPath:
			return list_make1(((SortPath *) path)->subpath);
		case T_SetOpPath:
			return compat_set_op_inputs((SetOpPath *) path);
		case T_NestPath:
		case T_MergePath:
		case T_HashPath:
			return list_make2(((JoinPath *) path)->outerjoinpath,
							  ((JoinPath *) path)->innerjoinpath);
		case T_RecursiveUnionPath:
			return list_make2(((RecursiveUnionPath *) path)->leftpath,
							  ((RecursiveUnionPath *) path)->rightpath);
		case T_AppendPath:
			return ((AppendPath *) path)->subpaths;
		case T_MergeAppendPath:
			return ((MergeAppendPath *) path)->subpaths;
		case T_CustomPath:
			return ((CustomPath *) path)->custom_paths;
		default:
			return NIL;
	}
}

static bool
is_join(const Path *path)
{
	return IS_JOIN_REL(path->parent) &&
		   (IsA(path, NestPath) || IsA(path, MergePath) || IsA(path, HashPath) ||
			IsA(path, CustomPath) || IsA(path, ForeignPath));
}

static void
report_joins_below(Advice *advice, PlannerInfo *root, Path *path)
{
	ListCell *cell;

	check_stack_depth();
	if (IsA(path, SubqueryScanPath))
		root = path->parent->subroot;
	foreach(cell, inputs_of(path))
		report_joins_below(advice, root, lfirst(cell));
	if (is_join(path))
		report_join(advice, root, path);
}

/* A min() or max() that an index serves is planned without a final relation, and has no join. */
static void
report_query_level(Advice *advice, PlannerInfo *root)
{
	RelOptInfo *final = fetch_upper_rel(root, UPPERREL_FINAL, NULL);

	if (final->cheapest_total_path != NULL)
		report_joins_below(advice, root, get_cheapest_fractional_path(final, root->tuple_fraction));
}

/* Starting the executor as EXPLAIN does checks the privileges, and runs nothing. */
static void
check_privileges(PlannedStmt *plan, const char *source)
{
	QueryDesc *query = CreateQueryDesc(plan, source, GetActiveSnapshot(), InvalidSnapshot,
									   None_Receiver, NULL, NULL, 0);

	ExecutorStart(query, EXEC_FLAG_EXPLAIN_ONLY);
	ExecutorEnd(query);
	FreeQueryDesc(query);
}

static void
advise_on(Query *query, const char *source, ReturnSetInfo *result)
{
	Advice advice = {.context = CurrentMemoryContext, .result = result};
	Advice *outer_listener = listener;
	PlannedStmt *volatile plan = NULL;
	ListCell *subplan;
	ListCell *subroot;

	listener = &advice;
	PG_TRY();
	{
		plan = pg_plan_query(query, source, CURSOR_OPT_PARALLEL_OK, NULL);
	}
	PG_FINALLY();
	{
		listener = outer_listener;
	}
	PG_END_TRY();

	check_privileges(plan, source);
	if (advice.top_root == NULL)
		return;
	forboth(subplan, plan->subplans, subroot, advice.top_root->glob->subroots)
		if (lfirst(subplan) != NULL)
			report_query_level(&advice, lfirst(subroot));
	report_query_level(&advice, advice.top_root);
}

static RawStmt *
parse_one_query(const char *source)
{
	List *statements = pg_parse_query(source);
	Node *statement;

	if (list_length(statements) != 1)
		ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("joinery_advise takes exactly one statement"));

	statement = linitial_node(RawStmt, statements)->stmt;
	if (!(IsA(statement, SelectStmt) && ((SelectStmt *) statement)->intoClause == NULL) &&
		!IsA(statement, InsertStmt) && !IsA(statement, UpdateStmt) && !IsA(statement, DeleteStmt) &&
		!IsA(statement, MergeStmt))
		ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("joinery_advise takes a SELECT, INSERT, UPDATE, DELETE or MERGE statement"));
	return linitial(statements);
}

/* Makes an error's position refer to the advised query, not to the call. */
static void
point_into_query(void *source)
{
	int position = geterrposition();

	if (position > 0)
	{
		errposition(0);
		internalerrposition(position);
		internalerrquery(source);
	}
}

PG_FUNCTION_INFO_V1(joinery_advise);

Datum
joinery_advise(PG_FUNCTION_ARGS)
{
	char *source = text_to_cstring(PG_GETARG_TEXT_PP(0));
	ErrorContextCallback on_error = {error_context_stack, point_into_query, source};
	ListCell *cell;

	InitMaterializedSRF(fcinfo, 0);
	error_context_stack = &on_error;
	foreach(cell,
			pg_analyze_and_rewrite_fixedparams(parse_one_query(source), source, NULL, 0, NULL))
		if (lfirst_node(Query, cell)->commandType != CMD_UTILITY)
			advise_on(lfirst(cell), source, (ReturnSetInfo *) fcinfo->resultinfo);
	error_context_stack = on_error.previous;
	return (Datum) 0;
}

/*
 * decisions.c
 *	  Why each join of a plan has its method.
 *
 * The query is planned while notes are taken on every join that the planner considers.  The paths
 * that it chose then say which of those joins are in the plan.
 */
#include "postgres.h"

#include <math.h>

#include "miscadmin.h"
#include "optimizer/pathnode.h"
#include "parser/parsetree.h"
#include "utils/builtins.h"

#include "join_nodes/planner/decisions.h"
#include "join_nodes/planner/planning.h"

typedef enum NoteKind
{
	NOTE_REASON,
	NOTE_REMEDY,
	NOTE_CORRECTION,
	NOTE_SELECTIVITY,
	NOTE_RIVAL,
	NOTE_PARTIAL_RIVAL
} NoteKind;

typedef struct Note
{
	NoteKind kind;
	PlannerInfo *root;
	Relids relids;
	char *text;
	Cost cost; /* of a rival */
} Note;

/* A plan does not say which path it came from, but its Hash node has the figures of the inner one.
 */
typedef struct Replacement
{
	const char *method;
	double rows;
	double hashed_rows;
	Cost hashed_cost;
} Replacement;

typedef struct Listener
{
	MemoryContext context;
	bool advising;
	PlannerInfo *top_root;
	List *notes;
	List *replacements;
	List *decisions;
} Listener;

static Listener *listener;
static create_upper_paths_hook_type previous_upper_hook;

bool
decisions_are_wanted(void)
{
	return listener != NULL;
}

bool
advice_is_wanted(void)
{
	return listener != NULL && listener->advising;
}

/* The genetic optimiser plans in short-lived contexts, so everything is copied. */
static Note *
take_note(NoteKind kind, PlannerInfo *root, Relids relids, const char *text)
{
	MemoryContext caller = MemoryContextSwitchTo(listener->context);
	Note *note = palloc(sizeof(Note));

	*note = (Note){kind, root, bms_copy(relids), pstrdup(text)};
	listener->notes = lappend(listener->notes, note);
	MemoryContextSwitchTo(caller);
	return note;
}

void
join_decline(const JoinRequest *request, const char *reason, const char *remedy)
{
	if (!request->explaining)
		return;
	if (request->method != NULL)
		reason = psprintf("%s: %s", request->method->name, reason);
	take_note(NOTE_REASON, request->root, request->joinrel->relids, reason);
	if (remedy != NULL)
		take_note(NOTE_REMEDY, request->root, request->joinrel->relids, remedy);
}

void
note_correction(PlannerInfo *root, Relids relids, const char *format, ...)
{
	char text[256];
	va_list arguments;

	if (listener == NULL)
		return;
	va_start(arguments, format);
	vsnprintf(text, sizeof(text), format, arguments);
	va_end(arguments);
	take_note(NOTE_CORRECTION, root, relids, text);
}

void
note_selectivity(PlannerInfo *root, const RestrictInfo *rinfo)
{
	if (listener != NULL)
		take_note(
			NOTE_SELECTIVITY, root, rinfo->clause_relids,
			psprintf("The selectivity of a condition was corrected to %.2g.", rinfo->norm_selec));
}

const char *
path_method_name(const Path *path)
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

void
note_rival(const JoinRequest *request)
{
	RelOptInfo *joinrel = request->joinrel;
	ListCell *cell;

	if (listener == NULL)
		return;
	foreach(cell, request->partial ? joinrel->partial_pathlist : joinrel->pathlist)
	{
		const Path *path = lfirst(cell);

		if (is_join(path) && !is_offered_path(path) && path->param_info == NULL)
		{
			take_note(request->partial ? NOTE_PARTIAL_RIVAL : NOTE_RIVAL, request->root,
					  joinrel->relids, path_method_name(path))
				->cost = path->total_cost;
			return;
		}
	}
}

void
note_replacement(const HashJoin *join, const char *method)
{
	Replacement *replacement;

	if (listener == NULL || CurrentMemoryContext != listener->context)
		return;
	replacement = palloc(sizeof(Replacement));
	*replacement = (Replacement){method, join->join.plan.plan_rows, innerPlan(join)->plan_rows,
								 innerPlan(join)->total_cost};
	listener->replacements = lappend(listener->replacements, replacement);
}

static void
find_replacement(Decision *decision)
{
	const JoinPath *join = (const JoinPath *) decision->path;
	ListCell *cell;

	foreach(cell, IsA(join, HashPath) ? listener->replacements : NIL)
	{
		const Replacement *replacement = lfirst(cell);

		if (replacement->rows == join->path.rows &&
			replacement->hashed_rows == join->innerjoinpath->rows &&
			replacement->hashed_cost == join->innerjoinpath->total_cost)
		{
			decision->method = replacement->method;
			decision->is_replaced = true;
		}
	}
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
install_decision_hook(void)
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
add_line_once(char **lines, const char *line)
{
	if (strstr(*lines, line) == NULL)
		*lines = psprintf("%s%s%s", *lines, **lines != '\0' ? "\n" : "", line);
}

static bool
is_about(const Note *note, const RelOptInfo *joinrel)
{
	if (note->kind != NOTE_SELECTIVITY)
		return bms_equal(note->relids, joinrel->relids);
	return bms_is_subset(note->relids,
						 IS_OTHER_REL(joinrel) ? joinrel->top_parent_relids : joinrel->relids);
}

static Decision *
decision_for(PlannerInfo *root, const Path *path)
{
	Decision *decision = palloc(sizeof(Decision));
	NoteKind rival_kind = path->parallel_aware ? NOTE_PARTIAL_RIVAL : NOTE_RIVAL;
	ListCell *cell;

	*decision = (Decision){.path = path,
						   .relations = relation_names(root, path->parent->relids),
						   .method = path_method_name(path),
						   .offer = is_offered_path(path) ? &((OfferedPath *) path)->offer : NULL,
						   .reasons = "",
						   .remedies = "",
						   .corrections = ""};
	foreach(cell, listener->notes)
	{
		Note *note = lfirst(cell);

		if (note->root != root || !is_about(note, path->parent))
			continue;
		if (note->kind == NOTE_REASON)
			add_line_once(&decision->reasons, note->text);
		else if (note->kind == NOTE_REMEDY)
			add_line_once(&decision->remedies, note->text);
		else if (note->kind == NOTE_CORRECTION || note->kind == NOTE_SELECTIVITY)
			add_line_once(&decision->corrections, note->text);
		else if (note->kind == rival_kind &&
				 (decision->rival == NULL || note->cost < decision->rival_cost))
		{
			decision->rival = note->text;
			decision->rival_cost = note->cost;
		}
		note->root = NULL; /* so that no join above repeats it */
	}
	find_replacement(decision);
	if (decision->reasons[0] == '\0')
		decision->reasons = joinery_enabled ? "the planner offers no such join to extensions"
											: "joinery.enabled is off";
	return decision;
}

static void
list_joins_below(PlannerInfo *root, Path *path)
{
	ListCell *cell;

	check_stack_depth();
	if (IsA(path, SubqueryScanPath))
		root = path->parent->subroot;
	foreach(cell, inputs_of(path))
		list_joins_below(root, lfirst(cell));
	if (is_join(path))
		listener->decisions = lappend(listener->decisions, decision_for(root, path));
}

/*
 * The planner does not record which path it took, but the plan has that path's cost.  A min() or
 * max() that an index serves is planned without a final relation, and has no join.
 */
static void
list_joins_of_level(PlannerInfo *root, const Plan *plan)
{
	Path *taken = NULL;
	ListCell *cell;

	foreach(cell, fetch_upper_rel(root, UPPERREL_FINAL, NULL)->pathlist)
	{
		Path *path = lfirst(cell);

		if (taken == NULL ||
			fabs(path->total_cost - plan->total_cost) < fabs(taken->total_cost - plan->total_cost))
			taken = path;
	}
	if (taken != NULL)
		list_joins_below(root, taken);
}

static void
list_joins(const PlannedStmt *statement)
{
	ListCell *subplan;
	ListCell *subroot;

	if (listener->top_root == NULL)
		return;
	forboth(subplan, statement->subplans, subroot, listener->top_root->glob->subroots)
		if (lfirst(subplan) != NULL)
			list_joins_of_level(lfirst(subroot), lfirst(subplan));
	list_joins_of_level(listener->top_root, statement->planTree);
}

PlannedStmt *
plan_with_decisions(planner_hook_type plan, Query *query, const char *source, int options,
					ParamListInfo parameters, bool advising, List **decisions)
{
	Listener own = {.context = CurrentMemoryContext, .advising = advising};
	Listener *outer = listener;
	PlannedStmt *volatile statement = NULL;

	listener = &own;
	PG_TRY();
	{
		statement = plan(query, source, options, parameters);
		list_joins(statement);
		*decisions = own.decisions;
	}
	PG_FINALLY();
	{
		listener = outer;
	}
	PG_END_TRY();
	return statement;
}

/*
 * decisions.c
 *	  Takes notes on every join that the planner considers.  join_nodes/adviser reads them.
 */
#include "postgres.h"

#include "join_nodes/planner/decisions.h"
#include "join_nodes/planner/planning.h"

const char lost_by_cost[] = "another plan is estimated to be faster";

static Listener *listener;

bool
advice_is_wanted(void)
{
	return listener != NULL && listener->advising;
}

const Listener *
listener_of(const PlannerInfo *root)
{
	return listener != NULL && root->planner_cxt == listener->context ? listener : NULL;
}

bool
remedy_is_supposed(const char *remedy)
{
	ListCell *cell;

	foreach(cell, listener != NULL ? listener->supposed_remedies : NIL)
		if (strcmp(lfirst(cell), remedy) == 0)
			return true;
	return false;
}

/* The genetic optimiser tries joins in memory that it frees, and then makes the best ones again. */
void
note_pairing(JoinRequest *request)
{
	if (listener_of(request->root) == NULL || CurrentMemoryContext != listener->context)
		return;

	NotedPairing *pairing = palloc(sizeof(NotedPairing));

	*pairing = (NotedPairing){.root = request->root,
							  .joinrel = request->joinrel,
							  .rel = {request->rel[OUTER_SIDE], request->rel[INNER_SIDE]},
							  .jointype = request->jointype,
							  .conditions = list_copy(request->extra->restrictlist)};
	listener->pairings = lappend(listener->pairings, pairing);
	request->explaining = true;
	request->advising = listener->advising;
}

void
join_decline(const JoinRequest *request, const char *reason, const char *remedy)
{
	if (!request->explaining)
		return;

	NotedPairing *pairing = llast(listener->pairings);
	Refusal *refusal = palloc(sizeof(Refusal));

	Assert(pairing->joinrel == request->joinrel && CurrentMemoryContext == listener->context);
	*refusal = (Refusal){request->method, reason, remedy};
	pairing->refusals = lappend(pairing->refusals, refusal);
}

/* A correction that is made during a genetic search may outlast it, so everything is copied. */
static CostNote *
take_note(CostNoteKind kind, PlannerInfo *root, Relids relids, const char *text)
{
	MemoryContext caller = MemoryContextSwitchTo(listener->context);
	CostNote *note = palloc(sizeof(CostNote));

	*note = (CostNote){kind, root, bms_copy(relids), pstrdup(text)};
	listener->cost_notes = lappend(listener->cost_notes, note);
	MemoryContextSwitchTo(caller);
	return note;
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

static bool
is_join(const Path *path)
{
	return IS_JOIN_REL(path->parent) &&
		   (IsA(path, NestPath) || IsA(path, MergePath) || IsA(path, HashPath) ||
			IsA(path, CustomPath) || IsA(path, ForeignPath));
}

static CostNote *
note_cost(CostNoteKind kind, const JoinRequest *request, const char *method, Cost cost)
{
	CostNote *note = take_note(kind, request->root, request->joinrel->relids, method);

	note->cost = cost;
	note->partial = request->partial;
	return note;
}

void
note_offer(const JoinRequest *request, const JoinOffer *offer, Cost cost)
{
	RelOptInfo *joinrel = request->joinrel;
	ListCell *cell;

	if (listener == NULL)
		return;
	note_cost(NOTE_OFFER, request, request->method->name, cost)->remark = offer->cost_remark;
	foreach(cell, request->partial ? joinrel->partial_pathlist : joinrel->pathlist)
	{
		const Path *path = lfirst(cell);

		if (is_join(path) && !is_offered_path(path) && path->param_info == NULL)
		{
			note_cost(NOTE_RIVAL, request, path_method_name(path), path->total_cost);
			return;
		}
	}
}

PlannedStmt *
plan_with_listener(planner_hook_type plan, Query *query, const char *source, int options,
				   ParamListInfo parameters, Listener *own)
{
	Listener *outer = listener;
	PlannedStmt *volatile statement = NULL;

	own->context = CurrentMemoryContext;
	listener = own;
	PG_TRY();
	{
		statement = plan(query, source, options, parameters);
	}
	PG_FINALLY();
	{
		listener = outer;
	}
	PG_END_TRY();
	return statement;
}

/*
 * survey.c
 *	  The planner's forecast of what trace.c will find under an input.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "nodes/makefuncs.h"
#include "optimizer/restrictinfo.h"
#include "parser/parsetree.h"

#include "join_nodes/bloom/state.h"
#include "join_nodes/bloom/remote/facts.h"
#include "join_nodes/bloom/remote/servers.h"
#include "join_nodes/bloom/remote/remote_site.h"
#include "join_nodes/bloom/survey.h"
#include "join_nodes/planner/ahead.h"
#include "join_nodes/planner/decisions.h"
#include "support/exprs.h"

/* Values travel as text, each with a length. */
#define ROW_OVERHEAD 7
#define VALUE_OVERHEAD 8

/* The size of a foreign table that was never analysed, until its server has been asked. */
#define GUESSED_ROWS 1000000.0

/* A join also works on its other input, whatever the filter drops. */
#define AVOIDABLE_SHARE_OF_JOIN 0.5

/* Where the search stands. */
typedef struct Search
{
	BloomSurvey *survey;
	PlannerInfo *root;
	int relid;
	AttrNumber column; /* of that relation; 0 among its children, where it may differ */
	double weight;	   /* the share of a path's cost that the input's cost includes */
	bool routed;	   /* the key decides among the partitions */
	double all_rows;   /* of those */
} Search;

static void visit(Search search, Path *path);

Var *
bloom_key_variable(Expr *key)
{
	key = without_relabeling(key);
	return IsA(key, Var) && ((Var *) key)->varattno > 0 ? (Var *) key : NULL;
}

/* postgres_fdw takes a table that was never analysed to have ten pages. */
static void
correct_size(BloomForeignPath *foreign, Oid table)
{
	double rows;

	if (bloom_is_analysed(table) || bloom_uses_remote_estimate(foreign->server, table))
		return;
	rows = bloom_remembered_rows(table);
	foreign->is_guessed = rows < 0;
	rows = foreign->is_guessed ? GUESSED_ROWS : Max(rows, 1);
	foreign->rows *= rows / foreign->stored_rows;
	foreign->stored_rows = rows;
}

static void
weigh_conditions(BloomForeignPath *foreign, PlannerInfo *root, const RelOptInfo *rel)
{
	List *conditions = extract_actual_clauses(rel->baserestrictinfo, false);

	foreign->has_parameters = bloom_executor_parameters(conditions) != NULL;
	foreign->is_fragile =
		list_length(conditions) > 1 &&
		condition_fails_by_row(root, (Node *) make_andclause(conditions), rel->relids);
}

static void
visit_foreign(Search search, Path *path)
{
	RelOptInfo *rel = path->parent;
	Oid table = IS_SIMPLE_REL(rel) ? planner_rt_fetch(rel->relid, search.root)->relid : InvalidOid;
	BloomForeignPath *foreign = palloc0(sizeof(BloomForeignPath));

	foreign->server = rel->serverid;
	foreign->excluded = bloom_server_is_excluded(rel->serverid);
	foreign->lists_joinery = !foreign->excluded &&
							 (bloom_server_lists_joinery(rel->serverid) ||
							  (advice_is_wanted() &&
							   remedy_is_supposed(bloom_statement_to_list_joinery(rel->serverid))));
	foreign->key_share = search.routed ? Min(path->rows / Max(search.all_rows, 1), 1) : 1;
	foreign->rows = path->rows;
	foreign->stored_rows = Max(Max(rel->tuples, path->rows), 1);
	foreign->row_bytes =
		ROW_OVERHEAD + rel->reltarget->width + VALUE_OVERHEAD * list_length(rel->reltarget->exprs);
	foreign->cost = path->total_cost;
	foreign->weight = search.weight;
	foreign->fetch_size = bloom_fetch_size(rel->serverid, table);
	if (OidIsValid(table))
	{
		correct_size(foreign, table);
		weigh_conditions(foreign, search.root, rel);
	}
	search.survey->foreign = lappend(search.survey->foreign, foreign);
}

static bool
has_key(Search search, const Path *path)
{
	return bms_is_member(search.relid, path->parent->relids) ||
		   bms_is_member(search.relid, path->parent->top_parent_relids);
}

static void
visit_join(Search search, Path *path, JoinType jointype, Path *outer, Path *inner)
{
	bool in_outer = has_key(search, outer);
	Cost own_cost = path->total_cost - outer->total_cost - inner->total_cost;

	if (!bloom_may_pass_join(jointype, in_outer) || (!in_outer && IsA(path, NestPath)))
	{
		search.survey->has_local_rows = true;
		return;
	}

	/* A Bloom Join costs less than its inputs if it has restricted them. */
	if (own_cost < 0)
		search.weight *= path->total_cost / (outer->total_cost + inner->total_cost);
	else if (in_outer)
		search.survey->passed_cost += own_cost * search.weight * AVOIDABLE_SHARE_OF_JOIN;
	visit(search, in_outer ? outer : inner);
}

static void
visit_subquery(Search search, SubqueryScanPath *path)
{
	List *outputs = path->path.parent->subroot->parse->targetList;
	TargetEntry *output = get_tle_by_resno(outputs, search.column);
	Var *key = output ? bloom_key_variable(output->expr) : NULL;

	if (key == NULL)
	{
		search.survey->has_local_rows = true;
		return;
	}
	search.root = path->path.parent->subroot;
	search.relid = key->varno;
	search.column = key->varattno;
	visit(search, path->subpath);
}

static bool
is_partitioned_by_key(Search search, const RelOptInfo *rel)
{
	Var *column;

	if (!IS_SIMPLE_REL(rel) || rel->part_scheme == NULL || rel->part_scheme->partnatts != 1)
		return false;
	column = bloom_key_variable(linitial(rel->partexprs[0]));
	return column != NULL && column->varno == search.relid && column->varattno == search.column;
}

static void
visit_children(Search search, const Path *parent, List *paths)
{
	ListCell *cell;

	if (is_partitioned_by_key(search, parent->parent))
	{
		search.routed = true;
		search.all_rows = parent->rows;
	}
	search.column = 0;
	foreach(cell, paths)
		visit(search, lfirst(cell));
}

static void
visit(Search search, Path *path)
{
	check_stack_depth();
	switch (nodeTag(path))
	{
		case T_ForeignPath:
			if (!bloom_is_postgres_fdw(path->parent->serverid))
				break;
			visit_foreign(search, path);
			return;
		case T_AppendPath:
			visit_children(search, path, ((AppendPath *) path)->subpaths);
			return;
		case T_MergeAppendPath:
			visit_children(search, path, ((MergeAppendPath *) path)->subpaths);
			return;
		case T_SubqueryScanPath:
			visit_subquery(search, (SubqueryScanPath *) path);
			return;
		case T_ProjectionPath:
			visit(search, ((ProjectionPath *) path)->subpath);
			return;
		case T_SortPath:
			search.survey->passed_cost +=
				(path->total_cost - ((SortPath *) path)->subpath->total_cost) * search.weight;
			visit(search, ((SortPath *) path)->subpath);
			return;
		case T_HashPath:
		case T_MergePath:
		case T_NestPath:
			visit_join(search, path, ((JoinPath *) path)->jointype,
					   ((JoinPath *) path)->outerjoinpath, ((JoinPath *) path)->innerjoinpath);
			return;
		case T_CustomPath:
			if (strcmp(((CustomPath *) path)->methods->CustomName, bloom_join_method.name) != 0)
				break;
			visit_join(search, path, JOIN_INNER, linitial(((CustomPath *) path)->custom_paths),
					   lsecond(((CustomPath *) path)->custom_paths));
			return;
		default:
			break;
	}
	search.survey->has_local_rows = true;
}

BloomSurvey
bloom_survey(PlannerInfo *root, Path *input, Expr *key)
{
	BloomSurvey survey = {0};
	Var *variable = bloom_key_variable(key);

	if (variable == NULL)
		survey.has_local_rows = true;
	else
		visit((Search){&survey, root, variable->varno, variable->varattno, 1}, input);
	return survey;
}

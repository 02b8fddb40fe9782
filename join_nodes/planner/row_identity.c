/*
 * row_identity.c
 *	  Joins under an UPDATE, DELETE or MERGE of a partitioned or inherited table.
 *
 * The target's rows are then identified by ROWID_VARs, which the server allows in any plan node but
 * a scan, and a custom join counts as a scan.  So the join calls them by other names, under an
 * Append of one child.  An Append passes columns on by position, and the server removes this one
 * once the nodes above have been wired to it.
 */
#include "postgres.h"

#include "nodes/nodeFuncs.h"
#include "optimizer/pathnode.h"

#include "join_nodes/planner/planning.h"

static bool
is_row_identity(const Node *node)
{
	return IsA(node, Var) && ((const Var *) node)->varno == ROWID_VAR;
}

Path *
wrap_for_row_identity(PlannerInfo *root, Path *path)
{
	ListCell *cell;

	if (root->row_identity_vars == NIL)
		return path;
	foreach(cell, path->pathtarget->exprs)
		if (is_row_identity(lfirst(cell)))
		{
			Path *append = (Path *) create_append_path(root, path->parent, list_make1(path), NIL,
													   NIL, NULL, 0, false, path->rows);

			compat_set_disabled_nodes(append, compat_disabled_nodes(path));
			return append;
		}
	return path;
}

/* A placeholder is matched by its number alone; its expression is only for EXPLAIN. */
static Node *
rename_in(Node *node, PlannerInfo *root)
{
	PlaceHolderVar *placeholder;
	RowIdentityVarInfo *identity;
	Var *shown;

	if (node == NULL || !is_row_identity(node))
		return expression_tree_mutator(node, rename_in, root);

	identity = list_nth(root->row_identity_vars, ((Var *) node)->varattno - 1);
	shown = copyObject(identity->rowidvar);
	shown->varno = root->parse->resultRelation;
	shown->varnosyn = 0;
	placeholder = makeNode(PlaceHolderVar);
	placeholder->phexpr = (Expr *) shown;
	placeholder->phid = root->glob->lastPHId + 1 - ((Var *) node)->varattno;
	return (Node *) placeholder;
}

void
rename_row_identity(PlannerInfo *root, CustomScan *plan)
{
	if (root->row_identity_vars == NIL)
		return;
	root->glob->lastPHId += list_length(root->row_identity_vars);
	plan->scan.plan.targetlist = (List *) rename_in((Node *) plan->scan.plan.targetlist, root);
	plan->custom_scan_tlist = (List *) rename_in((Node *) plan->custom_scan_tlist, root);
}

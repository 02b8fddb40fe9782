/*
 * families.c
 *	  Letting the planner derive for a bbtree the conditions that it derives for a B-tree.
 *
 * The planner turns LIKE 'abc%' into a range of pattern operators, and before PostgreSQL 16 a bare
 * boolean into an equality, only for built-in families that it knows by OID.  So it is told that
 * such a column has the B-tree family which ours mirrors.  The executor still looks each operator
 * up in our own.
 *
 * Opening a bbtree loads the library, so the hook is in time even where that is not preloaded.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "catalog/pg_amop.h"
#include "catalog/pg_opfamily.h"
#include "optimizer/plancat.h"
#include "utils/catcache.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"

#include "bbtree_am/bbtree.h"
#include "bbtree_am/families.h"

static get_relation_info_hook_type earlier_hook;

/* A class that was made by hand may lack some. */
static bool
has_operators_of(Oid family, Oid model)
{
	CatCList *members = SearchSysCacheList1(AMOPSTRATEGY, ObjectIdGetDatum(model));
	bool has_all = true;

	for (int i = 0; i < members->n_members && has_all; i++)
	{
		Form_pg_amop member = (Form_pg_amop) GETSTRUCT(&members->members[i]->tuple);

		has_all = get_op_opfamily_strategy(member->amopopr, family) == member->amopstrategy;
	}
	ReleaseSysCacheList(members);
	return has_all;
}

static void
name_btree_families(PlannerInfo *root, Oid relid, bool is_parent, RelOptInfo *rel)
{
	ListCell *cell;

	if (earlier_hook != NULL)
		earlier_hook(root, relid, is_parent, rel);

	foreach(cell, rel->indexlist)
	{
		IndexOptInfo *index = lfirst(cell);

		if (index->sortopfamily == NULL || !bbtree_is_index(index))
			continue;
		for (int i = 0; i < index->nkeycolumns; i++)
		{
			Oid model = index->sortopfamily[i];

			if ((model == TEXT_PATTERN_BTREE_FAM_OID || model == BPCHAR_PATTERN_BTREE_FAM_OID ||
				 model == BOOL_BTREE_FAM_OID) &&
				has_operators_of(index->opfamily[i], model))
				index->opfamily[i] = model;
		}
	}
}

void
bbtree_install_planner_hook(void)
{
	earlier_hook = get_relation_info_hook;
	get_relation_info_hook = name_btree_families;
}

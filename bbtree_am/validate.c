/*
 * validate.c
 *	  amvalidate(): is an operator class, with its family, complete and well formed?
 */
#include "postgres.h"

#include "access/amvalidate.h"
#include "access/htup_details.h"
#include "catalog/pg_amop.h"
#include "catalog/pg_amproc.h"
#include "catalog/pg_opclass.h"
#include "catalog/pg_type.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/regproc.h"
#include "utils/syscache.h"

#include "bbtree_am/routines.h"
#include "bbtree_am/tree.h"

#define ALL_STRATEGIES ((1 << (BTMaxStrategyNumber + 1)) - 2)

static bool
complain(Form_pg_opclass class, const char *fault, const char *subject)
{
	ereport(INFO, errcode(ERRCODE_INVALID_OBJECT_DEFINITION),
			errmsg("operator class \"%s\" of access method bbtree has %s %s",
				   NameStr(class->opcname), fault, subject));
	return false;
}

static char *
type_pair(Oid left, Oid right)
{
	return psprintf("(%s, %s)", format_type_be(left), format_type_be(right));
}

static bool
functions_are_sound(Form_pg_opclass class, CatCList *functions)
{
	bool sound = true;

	for (int i = 0; i < functions->n_members; i++)
	{
		Form_pg_amproc member = (Form_pg_amproc) GETSTRUCT(&functions->members[i]->tuple);

		if (member->amprocnum != BB_ORDER_PROC ||
			!check_amproc_signature(member->amproc, INT4OID, true, 2, 2, member->amproclefttype,
									member->amprocrighttype))
			sound = complain(class, "a wrong number or signature for function",
							 format_procedure(member->amproc));
	}
	return sound;
}

static bool
operators_are_sound(Form_pg_opclass class, CatCList *operators)
{
	bool sound = true;

	for (int i = 0; i < operators->n_members; i++)
	{
		Form_pg_amop member = (Form_pg_amop) GETSTRUCT(&operators->members[i]->tuple);

		if (member->amopstrategy < 1 || member->amopstrategy > BTMaxStrategyNumber ||
			member->amoppurpose != AMOP_SEARCH ||
			!check_amop_signature(member->amopopr, BOOLOID, member->amoplefttype,
								  member->amoprighttype))
			sound = complain(class, "a wrong strategy or signature for operator",
							 format_operator(member->amopopr));
	}
	return sound;
}

static bool
has_group(List *groups, Oid left, Oid right)
{
	ListCell *cell;

	foreach(cell, groups)
	{
		const OpFamilyOpFuncGroup *group = lfirst(cell);

		if (group->lefttype == left && group->righttype == right)
			return true;
	}
	return false;
}

/* Each pair of types needs all five operators and a comparison; = ANY also sorts the right type. */
static bool
groups_are_complete(Form_pg_opclass class, List *groups)
{
	bool complete = true;
	ListCell *cell;

	foreach(cell, groups)
	{
		const OpFamilyOpFuncGroup *group = lfirst(cell);

		if (group->operatorset != ALL_STRATEGIES)
			complete = complain(class, "missing operators for",
								type_pair(group->lefttype, group->righttype));
		if (!(group->functionset & (1 << BB_ORDER_PROC)))
			complete = complain(class, "no comparison function for",
								type_pair(group->lefttype, group->righttype));
		else if (!OidIsValid(get_opfamily_proc(class->opcfamily, group->righttype, group->righttype,
											   BB_ORDER_PROC)))
			complete = complain(class, "no comparison function for",
								type_pair(group->righttype, group->righttype));
	}
	if (!has_group(groups, class->opcintype, class->opcintype))
		complete = complain(class, "nothing for", type_pair(class->opcintype, class->opcintype));
	return complete;
}

/* The planner takes any two types of a family to be comparable. */
static bool
all_types_meet(Form_pg_opclass class, List *groups)
{
	List *types = NIL;
	bool meet = true;
	ListCell *left;
	ListCell *right;

	foreach(left, groups)
	{
		const OpFamilyOpFuncGroup *group = lfirst(left);

		types = list_append_unique_oid(types, group->lefttype);
		types = list_append_unique_oid(types, group->righttype);
	}
	foreach(left, types)
	{
		foreach(right, types)
		{
			if (!has_group(groups, lfirst_oid(left), lfirst_oid(right)))
				meet = complain(class, "no operators for",
								type_pair(lfirst_oid(left), lfirst_oid(right)));
		}
	}
	return meet;
}

bool
bb_validate(Oid opclass)
{
	HeapTuple tuple = SearchSysCache1(CLAOID, ObjectIdGetDatum(opclass));
	Form_pg_opclass class;
	CatCList *operators;
	CatCList *functions;
	List *groups;
	bool valid;

	if (!HeapTupleIsValid(tuple))
		elog(ERROR, "cache lookup failed for operator class %u", opclass);
	class = (Form_pg_opclass) GETSTRUCT(tuple);
	operators = SearchSysCacheList1(AMOPSTRATEGY, ObjectIdGetDatum(class->opcfamily));
	functions = SearchSysCacheList1(AMPROCNUM, ObjectIdGetDatum(class->opcfamily));

	valid = functions_are_sound(class, functions);
	valid &= operators_are_sound(class, operators);
	groups = identify_opfamily_groups(operators, functions);
	valid &= groups_are_complete(class, groups);
	valid &= all_types_meet(class, groups);

	ReleaseCatCacheList(functions);
	ReleaseCatCacheList(operators);
	ReleaseSysCache(tuple);
	return valid;
}

/*
 * supposed_index.c
 *	  The bbtrees that might serve a join, and how the planner is made to believe in them.
 */
#include "postgres.h"

#include <math.h>

#include "access/amapi.h"
#include "catalog/catalog.h"
#include "catalog/partition.h"
#include "catalog/pg_class.h"
#include "commands/defrem.h"
#include "nodes/makefuncs.h"
#include "optimizer/plancat.h"
#include "parser/parsetree.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/typcache.h"

#include "bbtree_am/bbtree.h"
#include "join_nodes/adviser/adviser.h"

/* An entry's bytes beside its key, and the share of the file that entries fill.  Both err high. */
#define ENTRY_OVERHEAD 12
#define FILLED_SHARE 0.75

static get_relation_info_hook_type previous_hook;

static Oid
default_class(Oid type)
{
	Oid method = get_am_oid("bbtree", true);

	return OidIsValid(method) ? GetDefaultOpClass(type, method) : InvalidOid;
}

/* Returns the column's average width. */
static int
describe_column(IndexOptInfo *index, Oid table, int position, AttrNumber number)
{
	Oid type;
	int32 typmod;
	Oid collation;

	get_atttypetypmodcoll(table, number, &type, &typmod, &collation);

	Oid class = default_class(type);
	Var *column = makeVar((int) index->rel->relid, number, type, typmod, collation, 0);
	int width = get_attavgwidth(table, number);

	index->indexkeys[position] = number;
	index->indexcollations[position] = collation;
	index->opfamily[position] = get_opclass_family(class);
	index->opcintype[position] = get_opclass_input_type(class);
	index->sortopfamily[position] =
		lookup_type_cache(index->opcintype[position], TYPECACHE_BTREE_OPFAMILY)->btree_opf;
	index->canreturn[position] = true;
	index->indextlist =
		lappend(index->indextlist,
				makeTargetEntry((Expr *) column, (AttrNumber) (position + 1), NULL, false));
	return width > 0 ? width : get_typavgwidth(type, typmod);
}

/* As get_relation_info() would, had the index been built. */
static IndexOptInfo *
describe_index(RelOptInfo *rel, Oid table, List *columns)
{
	IndexOptInfo *index = makeNode(IndexOptInfo);
	const IndexAmRoutine *routine;
	int count = list_length(columns);
	int width = 0;

	index->hypothetical = true;
	index->indexoid = table; /* any valid OID, as the plan is never started */
	index->rel = rel;
	index->reltablespace = rel->reltablespace;
	index->relam = get_am_oid("bbtree", false);
	index->ncolumns = index->nkeycolumns = count;
	index->indexkeys = palloc(count * sizeof(int));
	index->indexcollations = palloc(count * sizeof(Oid));
	index->opfamily = palloc(count * sizeof(Oid));
	index->opcintype = palloc(count * sizeof(Oid));
	index->sortopfamily = palloc(count * sizeof(Oid));
	index->reverse_sort = palloc0(count * sizeof(bool));
	index->nulls_first = palloc0(count * sizeof(bool));
	index->opclassoptions = palloc0(count * sizeof(bytea *));
	index->canreturn = palloc(count * sizeof(bool));
	for (int i = 0; i < count; i++)
		width += describe_column(index, table, i, get_attnum(table, strVal(list_nth(columns, i))));
	index->tuples = rel->tuples;
	index->pages = (BlockNumber) ceil(rel->tuples * (MAXALIGN(width) + ENTRY_OVERHEAD) /
									  (BLCKSZ * FILLED_SHARE)) +
				   1;
	index->tree_height = -1;
	index->immediate = true;

	routine = GetIndexAmRoutineByAmId(index->relam, false);
	index->amoptionalkey = routine->amoptionalkey;
	index->amsearcharray = routine->amsearcharray;
	index->amsearchnulls = routine->amsearchnulls;
	index->amcanparallel = routine->amcanparallel;
	index->amhasgettuple = index->amhasgetbitmap = index->amcanmarkpos = true;
	index->amcostestimate = routine->amcostestimate;
	return index;
}

static void
add_supposed_indexes(PlannerInfo *root, Oid table, bool is_parent, RelOptInfo *rel)
{
	const Listener *listener = listener_of(root);
	ListCell *cell;

	if (previous_hook != NULL)
		previous_hook(root, table, is_parent, rel);

	if (listener == NULL || is_parent || get_rel_relkind(table) == RELKIND_FOREIGN_TABLE)
		return;
	foreach(cell, listener->supposed_indexes)
	{
		const SupposedIndex *index = lfirst(cell);

		if (index->table == table ||
			(get_rel_relispartition(table) &&
			 list_member_oid(get_partition_ancestors(table), index->table)))
			rel->indexlist = lappend(rel->indexlist, describe_index(rel, table, index->columns));
	}
}

void
install_supposed_indexes(void)
{
	previous_hook = get_relation_info_hook;
	get_relation_info_hook = add_supposed_indexes;
}

/* The operand if it is a column that a bbtree can be made on, or else NULL. */
static const Var *
indexable_column(const PlannerInfo *root, Expr *operand)
{
	const Var *column = (const Var *) without_relabeling(operand);

	if (!IsA(column, Var) || column->varattno <= 0)
		return NULL;

	const RangeTblEntry *entry = planner_rt_fetch(column->varno, root);

	return entry->rtekind == RTE_RELATION && entry->relkind != RELKIND_FOREIGN_TABLE &&
				   !IsCatalogRelationOid(entry->relid) && OidIsValid(default_class(column->vartype))
			   ? column
			   : NULL;
}

static bool
has_bbtree_on(const RelOptInfo *rel, const Var *first_column)
{
	ListCell *cell;

	foreach(cell, rel->indexlist)
	{
		const IndexOptInfo *index = lfirst(cell);

		if (bbtree_is_index(index) && index->indpred == NIL &&
			index->indexkeys[0] == first_column->varattno)
			return true;
	}
	return false;
}

static Remedy *
remedy_for_index(Oid table, List *columns)
{
	Remedy *remedy = palloc0(sizeof(Remedy));
	SupposedIndex *index = palloc(sizeof(SupposedIndex));
	StringInfoData names;
	ListCell *cell;

	*index = (SupposedIndex){table, columns};
	initStringInfo(&names);
	foreach(cell, columns)
		appendStringInfo(&names, "%s%s", names.len > 0 ? ", " : "",
						 quote_identifier(strVal(lfirst(cell))));
	remedy->statement =
		psprintf("CREATE INDEX ON %s USING bbtree (%s);", qualified_table_name(table), names.data);
	remedy->index = index;
	return remedy;
}

/* The equalities of a join that compare columns of the same one or two tables. */
typedef struct KeyColumns
{
	const Var *first[2]; /* by operand of the first equality; NULL if that is no column */
	List *names[2];
	List *equalities; /* OpExprs, of which "turned" have their operands the other way round */
	Bitmapset *turned;
} KeyColumns;

static bool
are_of_one_table(const Var *a, const Var *b)
{
	return a == NULL || b == NULL ? a == b : a->varno == b->varno;
}

static void
add_equality(KeyColumns *keys, const PlannerInfo *root, OpExpr *equality)
{
	const Var *columns[2] = {indexable_column(root, linitial(equality->args)),
							 indexable_column(root, lsecond(equality->args))};

	if ((columns[0] == NULL && columns[1] == NULL) ||
		list_length(keys->equalities) == INDEX_MAX_KEYS)
		return;
	if (keys->equalities == NIL)
		memcpy(keys->first, columns, sizeof(columns));

	int turned = are_of_one_table(columns[0], keys->first[0]) ? 0 : 1;

	if (!are_of_one_table(columns[turned], keys->first[0]) ||
		!are_of_one_table(columns[1 - turned], keys->first[1]))
		return;
	for (int i = 0; i < 2; i++)
	{
		const Var *column = columns[i ^ turned];

		if (column != NULL)
			keys->names[i] = lappend(
				keys->names[i], makeString(get_attname(planner_rt_fetch(column->varno, root)->relid,
													   column->varattno, false)));
	}
	if (turned)
		keys->turned = bms_add_member(keys->turned, list_length(keys->equalities));
	keys->equalities = lappend(keys->equalities, equality);
}

/* The missing indexes on the join's keys.  Also measures what the planner would learn from them. */
List *
index_remedies(const NotedPairing *pairing, double *selectivity)
{
	PlannerInfo *root = pairing->root;
	const RangeTblEntry *tables[2] = {NULL, NULL};
	KeyColumns keys = {0};
	List *remedies = NIL;
	ListCell *cell;

	foreach(cell, pairing->conditions)
		if (lfirst_node(RestrictInfo, cell)->can_join &&
			lfirst_node(RestrictInfo, cell)->mergeopfamilies != NIL)
			add_equality(&keys, root, (OpExpr *) lfirst_node(RestrictInfo, cell)->clause);
	for (int i = 0; i < 2; i++)
	{
		if (keys.first[i] == NULL)
			continue;
		tables[i] = planner_rt_fetch(keys.first[i]->varno, root);
		if (!has_bbtree_on(root->simple_rel_array[keys.first[i]->varno], keys.first[i]))
			remedies = lappend(remedies, remedy_for_index(tables[i]->relid, keys.names[i]));
	}

	/* The planner does not look at rows that row security may hide, and neither may we. */
	if (remedies != NIL && tables[0] != NULL && tables[1] != NULL && root->qual_security_level == 0)
		*selectivity = sample_equal_keys(tables, keys.names, keys.equalities, keys.turned);
	return remedies;
}

/*
 * partitionwise.c
 *	  Joining partitioned tables a pair of partitions at a time.
 *
 * Unlike the server's partition-wise join, this plans nothing for each pair, and needs no memory
 * for one.  So it does not wait for enable_partitionwise_join.
 */
#include "postgres.h"

#include "access/stratnum.h"
#include "nodes/nodeFuncs.h"
#include "nodes/parsenodes.h"
#include "optimizer/appendinfo.h"
#include "optimizer/optimizer.h"
#include "optimizer/pathnode.h"
#include "partitioning/partbounds.h"
#include "utils/lsyscache.h"

#include "join_nodes/bf_merge/partitionwise.h"

/* Bounds the time to plan, and the size of the plan. */
#define MAX_PAIRS 4096

typedef struct Pairing
{
	const JoinRequest *request;
	JoinSide leading;
	bool once;
	List *any_other; /* one table of the other side */
	List *pairs;
} Pairing;

static inline bool
is_live(RelOptInfo *partition)
{
	return partition != NULL && !IS_DUMMY_REL(partition);
}

static inline bool
has_partitions(const RelOptInfo *rel)
{
	return IS_SIMPLE_REL(rel) && rel->part_scheme != NULL && rel->part_rels != NULL;
}

static bool
has_parameter(Node *node, void *context)
{
	return node != NULL &&
		   (IsA(node, Param) || expression_tree_walker(node, has_parameter, context));
}

static bool
may_prune_later(const RelOptInfo *rel)
{
	Bitmapset *key_columns = NULL;
	ListCell *cell;

	for (int i = 0; i < rel->part_scheme->partnatts; i++)
		pull_varattnos((Node *) rel->partexprs[i], rel->relid, &key_columns);
	foreach(cell, rel->baserestrictinfo)
	{
		Node *condition = (Node *) lfirst_node(RestrictInfo, cell)->clause;
		Bitmapset *columns = NULL;

		pull_varattnos(condition, rel->relid, &columns);
		if (bms_overlap(columns, key_columns) &&
			(has_parameter(condition, NULL) || contain_mutable_functions(condition)))
			return true;
	}
	return false;
}

static bool
collect_tables(RelOptInfo *rel, List **tables)
{
	if (!has_partitions(rel))
	{
		*tables = lappend(*tables, rel);
		return true;
	}
	if (may_prune_later(rel))
		return false;
	for (int i = 0; i < rel->nparts; i++)
	{
		if (is_live(rel->part_rels[i]) && !collect_tables(rel->part_rels[i], tables))
			return false;
	}
	return true;
}

List *
tables_of_relation(RelOptInfo *rel)
{
	List *tables = NIL;

	return collect_tables(rel, &tables) ? tables : NIL;
}

Node *
in_terms_of_table(PlannerInfo *root, Node *expr, const RelOptInfo *rel, const RelOptInfo *table)
{
	if (table->relid == rel->relid)
		return expr;

	AppendRelInfo *link = root->append_rel_array[table->relid];

	expr = in_terms_of_table(root, expr, rel, root->simple_rel_array[link->parent_relid]);
	return adjust_appendrel_attrs(root, expr, 1, &link);
}

static bool
is_partition_column(const JoinRequest *request, const JoinKeyClause *key, JoinSide side,
					const RelOptInfo *rel, int column)
{
	Node *expr =
		in_terms_of_table(request->root, (Node *) key->expr[side], request->rel[side], rel);

	return equal(without_relabeling((Expr *) expr),
				 without_relabeling(linitial(rel->partexprs[column])));
}

/* Whether rows that match have values in this column that partitioning takes for equal. */
static bool
joins_on_column(const Pairing *pairing, const RelOptInfo *leading, const RelOptInfo *other,
				int column)
{
	const JoinRequest *request = pairing->request;
	PartitionScheme scheme = leading->part_scheme;
	int equality =
		scheme->strategy == PARTITION_STRATEGY_HASH ? HTEqualStrategyNumber : BTEqualStrategyNumber;
	ListCell *cell;

	foreach(cell, request->keys)
	{
		const JoinKeyClause *key = lfirst(cell);

		if (key->collation == scheme->partcollation[column] &&
			get_op_opfamily_strategy(key->opno, scheme->partopfamily[column]) == equality &&
			is_partition_column(request, key, pairing->leading, leading, column) &&
			is_partition_column(request, key, OTHER_SIDE(pairing->leading), other, column))
			return true;
	}
	return false;
}

/* Whether a row of one relation's partition can match only in the same partition of the other. */
static bool
are_aligned(const Pairing *pairing, const RelOptInfo *leading, const RelOptInfo *other)
{
	PartitionScheme scheme = leading->part_scheme;

	if (!has_partitions(leading) || !has_partitions(other) || scheme != other->part_scheme ||
		leading->nparts != other->nparts ||
		!partition_bounds_equal(scheme->partnatts, scheme->parttyplen, scheme->parttypbyval,
								leading->boundinfo, other->boundinfo))
		return false;
	for (int column = 0; column < scheme->partnatts; column++)
	{
		if (!joins_on_column(pairing, leading, other, column))
			return false;
	}
	return true;
}

/* "other" has all partners of the rows of "leading", and is NULL if they have none. */
static bool
add_pairs(Pairing *pairing, RelOptInfo *leading, RelOptInfo *other)
{
	if (has_partitions(leading))
	{
		bool aligned = other != NULL && are_aligned(pairing, leading, other);

		for (int i = 0; i < leading->nparts; i++)
		{
			RelOptInfo *partner = aligned ? other->part_rels[i] : other;

			if (is_live(leading->part_rels[i]) &&
				!add_pairs(pairing, leading->part_rels[i], is_live(partner) ? partner : NULL))
				return false;
		}
		return true;
	}

	List *partners = other != NULL ? tables_of_relation(other) : NIL;
	ListCell *cell;

	/* Rows without a partner may be wanted too, and find none in whichever table they look. */
	if (partners == NIL && pairing->once)
		partners = pairing->any_other;
	if (pairing->once && list_length(partners) > 1)
		return false;
	foreach(cell, partners)
	{
		TablePair *pair = palloc(sizeof(TablePair));

		*pair = (TablePair){leading, lfirst(cell)};
		pairing->pairs = lappend(pairing->pairs, pair);
	}
	return list_length(pairing->pairs) <= MAX_PAIRS;
}

List *
pair_tables(const JoinRequest *request, JoinSide leading, bool once)
{
	RelOptInfo *other = request->rel[OTHER_SIDE(leading)];
	Pairing pairing = {request, leading, once, list_truncate(tables_of_relation(other), 1), NIL};

	return pairing.any_other != NIL && add_pairs(&pairing, request->rel[leading], other)
			   ? pairing.pairs
			   : NIL;
}

Path *
scan_of_tables(PlannerInfo *root, RelOptInfo *rel, List *indexes)
{
	List *scans = NIL;
	ListCell *cell;

	foreach(cell, indexes)
		scans = lappend(scans,
						create_seqscan_path(root, lfirst_node(IndexOptInfo, cell)->rel, NULL, 0));
	if (!has_partitions(rel))
		return linitial(scans);

	/* An Append that sees conditions may prune at startup, and a pruned table must not be opened.
	 */
	RelOptInfo *unconditional = memcpy(palloc(sizeof(RelOptInfo)), rel, sizeof(RelOptInfo));

	unconditional->baserestrictinfo = NIL;
	return (Path *) create_append_path(root, unconditional, scans, NIL, NIL, NULL, 0, false,
									   rel->rows);
}

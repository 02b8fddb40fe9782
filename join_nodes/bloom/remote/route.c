/*
 * route.c
 *	  Finds the shards that can hold a key, by the bounds of their partitions.
 *
 * A key walks down a tree that mirrors the partitioned tables. A table that is not partitioned by
 * columns of the key is left out of the tree, so that all of its partitions get what it gets. As
 * with the planner's own pruning, a foreign partition is trusted to keep within its bounds.
 */
#include "postgres.h"

#include "access/table.h"
#include "catalog/pg_class.h"
#include "catalog/pg_type.h"
#include "executor/executor.h"
#include "partitioning/partbounds.h"
#include "partitioning/partdesc.h"
#include "utils/partcache.h"
#include "utils/typcache.h"

#include "join_nodes/bloom/remote/route.h"

typedef struct RouteNode
{
	int group;	  /* of the links that get every key that comes here; or -1 */
	List *splits; /* several, if the join's input has several partitioned tables */
} RouteNode;

/* A partitioned table. All is copied, so that it need not stay open. */
typedef struct Split
{
	Index range_index;
	AttrNumber columns[BLOOM_MAX_COLUMNS]; /* of the join's key in this table */
	PartitionBoundInfo bounds;			   /* NULL if the key does not decide the partition */

	/* For each column of the partition key. */
	int count;
	int key_column[PARTITION_MAX_KEYS];
	Oid types[PARTITION_MAX_KEYS];
	Oid collations[PARTITION_MAX_KEYS];
	FmgrInfo *functions;

	int partition_count;
	Oid *partitions;
	RouteNode **below; /* NULL for a partition with no link under it */
} Split;

static RouteNode *
new_node(void)
{
	RouteNode *node = palloc(sizeof(RouteNode));

	*node = (RouteNode){-1, NIL};
	return node;
}

/* Are keys that the join calls equal sure to fall in one partition, and can we tell in which? */
static bool
can_route_by(Oid key_type, const PartitionKeyData *key, int column)
{
	Oid type = bloom_key_type(key->parttypid[column], -1).type;
	TypeCacheEntry *entry =
		lookup_type_cache(type, TYPECACHE_BTREE_OPFAMILY | TYPECACHE_HASH_OPFAMILY);
	Oid class = bloom_key_class(type);

	if (key->partopfamily[column] !=
		(key->strategy == PARTITION_STRATEGY_HASH ? entry->hash_opf : entry->btree_opf))
		return false;
	return type == key_type || (class == bloom_key_class(key_type) && class != FLOAT8OID &&
								type != NAMEOID && key_type != NAMEOID);
}

static bool
match_partition_key(Split *split, const BloomRouter *router, const PartitionKeyData *key)
{
	split->count = key->partnatts;
	split->functions = palloc(split->count * sizeof(FmgrInfo));
	for (int i = 0; i < split->count; i++)
	{
		int column = 0;

		while (column < router->key_count && split->columns[column] != key->partattrs[i])
			column++;
		if (column == router->key_count || !can_route_by(router->key_types[column], key, i))
			return false;
		split->key_column[i] = column;
		split->types[i] = bloom_key_type(key->parttypid[i], -1).type;
		split->collations[i] = key->partcollation[i];
		fmgr_info_copy(&split->functions[i], &key->partsupfunc[i], CurrentMemoryContext);
	}
	return true;
}

static Split *
find_split(const BloomRouter *router, RouteNode *node, Index range_index, Oid table,
		   const AttrNumber *columns)
{
	Split *split;
	Relation relation;
	PartitionKey key;
	ListCell *cell;

	foreach(cell, node->splits)
	{
		split = lfirst(cell);
		if (split->range_index == range_index &&
			memcmp(split->columns, columns, sizeof(split->columns)) == 0)
			return split;
	}
	split = palloc0(sizeof(Split));
	split->range_index = range_index;
	memcpy(split->columns, columns, sizeof(split->columns));
	node->splits = lappend(node->splits, split);

	relation = table_open(table, AccessShareLock);
	key = RelationGetPartitionKey(relation);
	if (match_partition_key(split, router, key))
	{
		PartitionDesc partitions = RelationGetPartitionDesc(relation, false);

		split->partition_count = partitions->nparts;
		split->partitions = palloc(partitions->nparts * sizeof(Oid));
		for (int i = 0; i < partitions->nparts; i++)
			split->partitions[i] = partitions->oids[i];
		split->below = palloc0(partitions->nparts * sizeof(RouteNode *));
		if (partitions->nparts > 0)
			split->bounds = partition_bounds_copy(partitions->boundinfo, key);
	}
	table_close(relation, NoLock);
	return split;
}

/*
 * The node for a relation of the query, in which the key has these columns. "parents" leads from a
 * range table index to how the planner reached that relation.
 */
static RouteNode *
node_of(const BloomRouter *router, EState *estate, AppendRelInfo **parents, Index range_index,
		const AttrNumber *columns)
{
	const AppendRelInfo *parent = parents[range_index];
	AttrNumber parent_columns[BLOOM_MAX_COLUMNS] = {0};
	RouteNode *node;
	Split *split;

	if (parent == NULL || !OidIsValid(parent->parent_reloid) ||
		exec_rt_fetch(parent->parent_relid, estate)->relkind != RELKIND_PARTITIONED_TABLE)
		return router->root;
	for (int i = 0; i < router->key_count; i++)
		parent_columns[i] = parent->parent_colnos[columns[i] - 1];
	node = node_of(router, estate, parents, parent->parent_relid, parent_columns);
	split = find_split(router, node, parent->parent_relid, parent->parent_reloid, parent_columns);

	/* One that has been detached since the query was planned is not found. */
	for (int i = 0; i < split->partition_count; i++)
	{
		if (split->partitions[i] != exec_rt_fetch(range_index, estate)->relid)
			continue;
		if (split->below[i] == NULL)
			split->below[i] = new_node();
		return split->below[i];
	}
	return node;
}

BloomRouter *
bloom_router(List *links, const Oid *key_types)
{
	const BloomLink *first = linitial(links);
	EState *estate = first->target->node->state;
	AppendRelInfo **parents = palloc0((estate->es_range_table_size + 1) * sizeof(AppendRelInfo *));
	BloomRouter *router = palloc0(sizeof(BloomRouter));
	ListCell *cell;

	router->key_count = first->condition.count;
	memcpy(router->key_types, key_types, router->key_count * sizeof(Oid));
	router->root = new_node();
	foreach(cell, estate->es_plannedstmt->appendRelations)
		parents[lfirst_node(AppendRelInfo, cell)->child_relid] = lfirst(cell);

	foreach(cell, links)
	{
		BloomLink *link = lfirst(cell);
		RouteNode *node = node_of(router, estate, parents, link->range_index, link->local_columns);
		ListCell *group;

		if (node->group < 0)
		{
			node->group = list_length(router->groups);
			router->groups = lappend(router->groups, NIL);
		}
		group = list_nth_cell(router->groups, node->group);
		lfirst(group) = lappend(lfirst(group), link);
		router->routes |= node != router->root;
	}
	pfree(parents);
	return router;
}

static int
partition_of(Split *split, Datum *values)
{
	PartitionBoundInfo bounds = split->bounds;
	bool nulls[PARTITION_MAX_KEYS] = {0};
	bool equal = false;
	int partition = -1;
	int bound;

	if (bounds->strategy == PARTITION_STRATEGY_HASH)
		return bounds->indexes[compute_partition_hash_value(split->count, split->functions,
															split->collations, values, nulls) %
							   bounds->nindexes];
	if (bounds->strategy == PARTITION_STRATEGY_LIST)
	{
		bound =
			partition_list_bsearch(split->functions, split->collations, bounds, values[0], &equal);
		if (bound >= 0 && equal)
			partition = bounds->indexes[bound];
	}
	else
	{
		/* This finds the last bound that is not above the key. A range is filed under its end. */
		bound = partition_range_datum_bsearch(split->functions, split->collations, bounds,
											  split->count, values, &equal);
		partition = bounds->indexes[bound + 1];
	}
	return partition >= 0 ? partition : bounds->default_index;
}

static const RouteNode *
follow_split(const BloomRouter *router, Split *split, const Datum *key)
{
	Datum values[PARTITION_MAX_KEYS];
	int partition;

	if (split->bounds == NULL)
		return NULL;
	Assert(split->count > 0);
	for (int i = 0; i < split->count; i++)
	{
		int column = split->key_column[i];

		values[i] = bloom_widen_key(router->key_types[column], key[column]);
		if (!bloom_narrow_key(split->types[i], &values[i]))
			return NULL;
	}
	partition = partition_of(split, values);
	return partition >= 0 ? split->below[partition] : NULL;
}

static int
route_from(const BloomRouter *router, const RouteNode *node, const Datum *key, int *groups)
{
	int count = 0;
	ListCell *cell;

	if (node == NULL)
		return 0;
	if (node->group >= 0)
		groups[count++] = node->group;
	foreach(cell, node->splits)
		count += route_from(router, follow_split(router, lfirst(cell), key), key, groups + count);
	return count;
}

int
bloom_route(const BloomRouter *router, const Datum *key, int *groups)
{
	return route_from(router, router->root, key, groups);
}

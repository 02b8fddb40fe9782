/*
 * route.h
 *	  Finds the shards that can hold a key, by the bounds of their partitions.
 */
#ifndef JOINERY_BLOOM_REMOTE_ROUTE_H
#define JOINERY_BLOOM_REMOTE_ROUTE_H

#include "join_nodes/bloom/remote/link.h"

typedef struct BloomRouter
{
	/* Lists of links that get the same keys. Each link is in one. */
	List *groups;
	bool routes; /* false if there is one group, which gets every key */

	/* The rest is for route.c. */
	int key_count;
	Oid key_types[BLOOM_MAX_COLUMNS];
	struct RouteNode *root;
} BloomRouter;

/* The types are those of the keys that will be routed. */
extern BloomRouter *bloom_router(List *links, const Oid *key_types);

/* Writes the numbers of the groups that get the key, and returns how many. May leak memory. */
extern int bloom_route(const BloomRouter *router, const Datum *key, int *groups);

#endif

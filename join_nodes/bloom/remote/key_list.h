/*
 * key_list.h
 *	  The build side's keys themselves, for few keys, or for servers without joinery.
 */
#ifndef JOINERY_BLOOM_REMOTE_KEY_LIST_H
#define JOINERY_BLOOM_REMOTE_KEY_LIST_H

#include "join_nodes/bloom/remote/parcel.h"

typedef struct BloomKeyList BloomKeyList;

/* Lives in the current memory context; must be closed before that goes. */
extern BloomKeyList *bloom_list_create(int count, const Oid *types, int memory_kb,
									   BloomTraffic *traffic);

/* Equal keys should have equal hashes. May leak into the current memory context. */
extern void bloom_list_add(BloomKeyList *list, const Datum *key, uint64 hash);
extern void bloom_list_finish(BloomKeyList *list);
extern void bloom_list_close(BloomKeyList *list);

/* Can the remote server find every row whose key, once fetched, equals one of these types? */
extern bool bloom_list_suits(const BloomLink *link, const Oid *types);

/* Sets the link's condition. Returns false if these keys cannot be sent to this scan. */
extern bool bloom_list_address(BloomKeyList *list, BloomLink *link);

#endif

/*
 * key_list.h
 *	  The build side's keys as "= ANY ($1)", for few keys, or for servers without joinery.
 */
#ifndef JOINERY_BLOOM_REMOTE_KEY_LIST_H
#define JOINERY_BLOOM_REMOTE_KEY_LIST_H

#include "join_nodes/bloom/remote/parcel.h"

typedef struct BloomKeyList BloomKeyList;

/* Would the remote server find every row whose key, once fetched, equals one of this type? */
extern bool bloom_list_suits(const BloomLink *link, Oid type);

/* Lives in the current memory context; must be closed before that goes. */
extern BloomKeyList *bloom_list_create(Oid type, BloomTraffic *traffic);
extern void bloom_list_add(BloomKeyList *list, Datum key);
extern void bloom_list_finish(BloomKeyList *list);
extern void bloom_list_close(BloomKeyList *list);

/*
 * Sets the link's condition, or arranges for batches. Returns false if these keys cannot
 * be sent to this scan.
 */
extern bool bloom_list_address(BloomKeyList *list, BloomLink *link);

/* Ends the link's batches, if it has any. */
extern void bloom_list_withdraw(BloomLink *link);

#endif

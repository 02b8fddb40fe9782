/*
 * hash_check.h
 *	  Whether a type's own hash function is still the one that made an index's filters.
 */
#ifndef BBTREE_HASH_CHECK_H
#define BBTREE_HASH_CHECK_H

#include "bbtree_am/tree.h"

/* A digest of the definition of a KEY_HASH_SERVER function.  It is never zero. */
extern uint64 bb_hash_identity(const KeyHasher *hasher);

/* Whether the tree's hasher may read and write filters.  The identity is the metapage's. */
extern bool bb_hash_fits_filters(BBTree *tree, uint64 identity);

#endif

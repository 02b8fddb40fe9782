/*
 * sorted_input.h
 *	  A sorted input in the guise of a bbtree: chunks of its rows are segments that are always open.
 */
#ifndef JOINERY_BF_MERGE_SORTED_INPUT_H
#define JOINERY_BF_MERGE_SORTED_INPUT_H

#include "bbtree_am/bbtree.h"
#include "join_nodes/bf_merge/spec.h"
#include "join_nodes/executor/join_state.h"

typedef struct SortedInput SortedInput;

/* The side's exprs are its keys. Must be called from the node's begin(). */
extern SortedInput *sorted_input_create(JoineryState *join, JoinSide side, const MergeSpec *spec);
extern void sorted_input_release(SortedInput *input);
extern BBTreeSegment *sorted_input_segment(SortedInput *input);

extern void sorted_input_start(SortedInput *input);

/* Reads the next chunk. With "keep", which only the inner side may ask for, this one is kept. */
extern void sorted_input_next(SortedInput *input, bool keep);

/* Goes back to the first chunk that was kept; false if there is none. */
extern bool sorted_input_rewind(SortedInput *input);
extern bool sorted_input_has_spilled(const SortedInput *input);

/* These last until the next chunk is read. */
extern const JoinRow *sorted_input_row(const SortedInput *input, int row);
extern void sorted_input_key(const SortedInput *input, int row, BBTreeKey *key);

#endif

/*
 * ranges.h
 *	  The ranges of the outer index that the processes of a parallel join take in turn.
 */
#ifndef JOINERY_BF_MERGE_RANGES_H
#define JOINERY_BF_MERGE_RANGES_H

#include "join_nodes/bf_merge/merge_sides.h"

typedef struct KeyRanges KeyRanges;

/* Divides the outer index. The result is flat, of "size" bytes, and may be copied anywhere. */
extern KeyRanges *key_ranges_create(Merge *merge, int processes, Size *size);
extern void key_ranges_reset(KeyRanges *ranges);

/*
 * Takes a range that no process has had, or returns false. Appends up to two limits, whose values
 * are allocated in the current memory context.
 */
extern bool key_ranges_take(KeyRanges *ranges, BBTreeLimit *limits, int *nlimits);

#endif

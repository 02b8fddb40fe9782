/*
 * steps.h
 *	  Stepping over the parts of an index that a scan's conditions rule out.
 *
 * A step starts from something that the index holds, an item or a bound, and leads to the next
 * place where an allowed item could be.  For a IN (1, 4) AND c = 5 on (a, b, c):
 *
 *	  from (1, 7, 2)	to (1, 7, 5)
 *	  from (1, 7, 9)	to just after all of (1, 7)
 *	  from (2, 0, 0)	to just before all of (4)
 *
 * Each step passes at least one item, so no product of lists can cost more than reading the index.
 */
#ifndef BBTREE_STEPS_H
#define BBTREE_STEPS_H

#include "bbtree_am/conditions.h"

typedef enum BBStep
{
	BB_STEP_NONE, /* the place is allowed */
	BB_STEP_MADE,
	BB_STEP_OFF_THE_END
} BBStep;

typedef struct BBSteps
{
	BBConditions *conditions;

	/* Every allowed item has low <= item < high. */
	BBKey low;
	BBKey high;

	/* For each column with a list, the value that the last step met or led to. */
	int places[INDEX_MAX_KEYS];
} BBSteps;

/* To be called whenever the conditions have been set, unless they are impossible. */
extern void bb_steps_begin(BBSteps *steps, BBConditions *conditions);

/* The step to steps->low, or backward to steps->high. */
extern void bb_step_to_start(BBSteps *steps, bool backward);

/* Moves a key that was made from a bound on, to where the scan resumes. */
extern BBStep bb_step_from_bound(BBSteps *steps, BBKey *key, bool backward);

/* After a step into this entry's range: false if its filter lacks every value that is wanted. */
extern bool bb_steps_pass_filter(BBSteps *steps, const char *parent, const BBEntry *entry,
								 const BBRange *range, bool backward);

/* Keeps the allowed ones among a leaf's rows. */
extern void bb_steps_select(BBSteps *steps, const char *leaf, BBRows *rows);

#endif

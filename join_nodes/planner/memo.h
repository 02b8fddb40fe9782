/*
 * memo.h
 *	  Remembers answers while one statement is planned.
 *
 * The planner asks about a join once for every way to make it of two inputs, which for a dozen
 * tables is thousands of times.  What depends only on a table or a condition is worked out once.
 */
#ifndef JOINERY_PLANNER_MEMO_H
#define JOINERY_PLANNER_MEMO_H

#include "nodes/pathnodes.h"

/* Returns the answer in memory that it allocates, or NULL. */
typedef void *(*MemoQuestion)(const void *argument);

/*
 * Asks a question, unless it has been asked with the same "subject" and "detail".  The subject is a
 * planner structure; the detail stands for all else that the answer depends on.
 */
extern void *memo_ask(PlannerInfo *root, MemoQuestion question, const void *argument,
					  const void *subject, uint64 detail);

/* A subject that stands for two others; NULL if they do not last. */
extern void *memo_pair(PlannerInfo *root, const void *first, const void *second);

#endif

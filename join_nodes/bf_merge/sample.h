/*
 * sample.h
 *	  Measuring at plan time how many keys of a join match.
 */
#ifndef JOINERY_BF_MERGE_SAMPLE_H
#define JOINERY_BF_MERGE_SAMPLE_H

#include "join_nodes/bf_merge/spec.h"

/* Of whole indexes, before any conditions on their tables. */
typedef struct Overlap
{
	double pairs;
	double matched[2]; /* the share of a side's entries that have a partner */
	double active[2];  /* the share of its leaves whose range holds keys of the other side */
	double hit[2];	   /* the share of its leaves that hold a match, at most */
	bool has_filters[2];
	bool has_hot_key; /* a key had too many partners to count, so that "pairs" is too low */
} Overlap;

/* Joins a few leaves of each index with the other. The result is kept for later queries. */
extern void sample_overlap(const MergeSpec *spec, IndexOptInfo *const indexes[2], Overlap *overlap);

/*
 * For a join with one index: looks up the histogram of the other side's first key in it. Returns
 * the share of those values that may be there, or -1 if there is no histogram to be had.
 */
extern double sample_histogram(PlannerInfo *root, const MergeSpec *spec, const IndexOptInfo *index,
							   JoinSide plain, Expr *key);

#endif

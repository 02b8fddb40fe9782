/*
 * functions.h
 *	  What the join must compute exactly as set_jaccard() does.
 */
#ifndef JOINERY_SET_OVERLAP_FUNCTIONS_H
#define JOINERY_SET_OVERLAP_FUNCTIONS_H

static inline float8
jaccard_index(int64 overlap, int64 size_a, int64 size_b)
{
	return overlap == 0 ? 0 : (float8) overlap / (float8) (size_a + size_b - overlap);
}

#endif

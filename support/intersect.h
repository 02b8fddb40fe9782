/*
 * intersect.h
 *	  Kernels that look for equal values in two sorted arrays.
 *
 * The vector forms compare a block of one array with a block of the other, all against all, and
 * then step past the block that ends first. Unlike a merge, that has no branch to mispredict.
 */
#ifndef JOINERY_INTERSECT_H
#define JOINERY_INTERSECT_H

#define INTERSECT_BLOCK 16

/*
 * Whether the arrays share a value. Both lengths are multiples of INTERSECT_BLOCK: pad an array by
 * repeating its last value.
 */
extern bool intersect_any(const uint32 *a, int na, const uint32 *b, int nb);

/*
 * Moves *i and *j forward to the first occurrences of the least value that a[*i..na) and b[*j..nb)
 * share. Returns false if there is none; the positions then mean nothing.
 */
extern bool intersect_next(const uint64 *a, int na, int *i, const uint64 *b, int nb, int *j);

#endif

/*
 * side.h
 *	  The two inputs of a join.
 */
#ifndef JOINERY_ROWS_SIDE_H
#define JOINERY_ROWS_SIDE_H

/* Arrays of two are indexed by these. */
typedef enum JoinSide
{
	OUTER_SIDE,
	INNER_SIDE
} JoinSide;

#define OTHER_SIDE(side) ((JoinSide) (1 - (side)))

#endif

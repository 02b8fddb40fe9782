/*
 * inequality.h
 *	  What the recognisers of extents share.
 */
#ifndef JOINERY_CONDITIONS_INEQUALITY_H
#define JOINERY_CONDITIONS_INEQUALITY_H

#include "join_nodes/planner/conditions/proximity.h"

/* lesser <= greater, or lesser < greater, with an end from each side. */
typedef struct Inequality
{
	RestrictInfo *rinfo;
	JoinSide lesser_side;
	End lesser;
	End greater;
	bool strict;
	bool exact;
	Oid opfamily; /* InvalidOid if the ends are approximate */
	Oid collation;
} Inequality;

/* differences.c */
extern int shift_sign(Oid function);
extern Expr *absolute_value_of(Expr *expr);
extern bool is_difference_of_numbers(Expr *expr, List **operands);
extern int split_difference(const JoinRequest *request, const Inequality *comparison,
							Inequality parts[2]);
extern void make_approximate(Inequality *inequality, double unit);

static inline bool
is_approximate(const Inequality *inequality)
{
	return inequality->lesser.scale != 0;
}

#endif

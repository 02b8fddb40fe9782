/*
 * shape.h
 *	  A join's conditions in the one form that the sweep understands.
 *
 * Each row has a group, from the equality keys, and an extent [lo, hi] on up to two axes.  Two rows
 * meet if their groups are equal and, on each axis,
 *
 *		outer.lo <= inner.hi  and  inner.lo <= outer.hi.
 *
 * Nothing assumes that lo <= hi.  "a contains b" is the same test with b's ends exchanged, and a
 * lone inequality is the same test with two ends missing.
 */
#ifndef JOINERY_EXTENTS_SHAPE_H
#define JOINERY_EXTENTS_SHAPE_H

#include "nodes/primnodes.h"

#include "join_nodes/rows/side.h"

#define MAX_AXES 2

typedef enum OperandKind
{
	OPERAND_ABSENT,
	OPERAND_COLUMN,	  /* "index" is into the offer's exprs; below, into its constants */
	OPERAND_CONSTANT, /* evaluated once for each scan */
	OPERAND_COMPUTED, /* evaluated for each row */
	OPERAND_GUARDED	  /* the same, but may fail on a row that stock would never test */
} OperandKind;

typedef struct Operand
{
	Expr *expr; /* only in the planner */
	OperandKind kind;
	int index;
	Oid type;
} Operand;

/* One end of an extent: value + shift_sign * shift, moved by "nudge" if the end is open. */
typedef struct End
{
	Operand value;
	Operand shift;
	int shift_sign;
	Oid shift_function; /* for an interval that follows the calendar; else months are 30 days */
	int nudge;			/* 1 is just above the value, and -1 just below */
	Oid type;			/* the operator's input types: this end's, and the one it is tested with */
	Oid other_type;

	/* If not 0, the end is a double that errs outwards, and the shift is multiplied by this. */
	double scale;

	bool null_is_open; /* a NULL makes the end infinite */
	bool faces_open;   /* the end that it is tested with may be so, and then meets even a NULL */
} End;

typedef enum ExtentKind
{
	EXTENT_ENDS,	   /* lo and hi; an absent one is infinite */
	EXTENT_PERIOD,	   /* lo and hi of OVERLAPS: in either order, and one may be NULL */
	EXTENT_EITHER_WAY, /* lo and hi of BETWEEN SYMMETRIC */

	/* These take lo.value apart. */
	EXTENT_RANGE,
	EXTENT_MULTIRANGE,
	EXTENT_NETWORK,
	EXTENT_BOX,
	EXTENT_CIRCLE,
	EXTENT_AROUND,	 /* a number or a point, as a double; lo.shift is the radius, if any */
	EXTENT_GEOMETRY, /* PostGIS's, with a radius likewise */

	/* So do these, whose ends are the keys of prefixes.h. */
	EXTENT_STRING,
	EXTENT_PREFIX,
	EXTENT_PATTERN,
	EXTENT_PATH,
	EXTENT_SUBTREE
} ExtentKind;

typedef enum ExtentRole
{
	ROLE_OVERLAPS,
	ROLE_CONTAINS,
	ROLE_CONTAINED
} ExtentRole;

typedef struct Extent
{
	ExtentKind kind;
	ExtentRole role;
	bool is_point; /* hi is always lo */
	End lo;
	End hi;
} Extent;

typedef enum AxisOrder
{
	ORDER_CODED,	   /* ends are 64-bit codes; the next code stands for "just above" */
	ORDER_RANGE_CODED, /* the same, with room for infinite ends, and a tie bit for open ones */
	ORDER_COMPARED	   /* ends are values, and need a comparator */
} AxisOrder;

typedef struct Axis
{
	AxisOrder order;
	Oid opfamily; /* InvalidOid for networks, prefixes and doubles, which have an order of their own
				   */
	Oid collation;
	Oid value_type;
	int coordinate; /* of a geometric value: 0 for x, 1 for y */
	bool loose;		/* any two rows that meet may still fail the condition */

	/* For geometries. */
	Oid box_function;
	bool empties_meet;
	bool shows_errors; /* a pair on which the condition is sure to fail must meet */

	Extent extent[2];
} Axis;

static inline bool
extent_is_of_prefixes(const Extent *extent)
{
	return extent->kind >= EXTENT_STRING;
}

static inline bool
extent_is_of_ranges(const Extent *extent)
{
	return extent->kind == EXTENT_RANGE || extent->kind == EXTENT_MULTIRANGE;
}

/* The offer's spec. */
typedef struct Shape
{
	bool grouped;
	int axis_count;
	Axis axis[MAX_AXES]; /* only the first may be other than ORDER_CODED */

	bool early;	   /* report pairs while reading */
	bool ordered;  /* report pairs in key order */
	bool shared;   /* both inputs are partial, and the processes share the inner runs */
	JoinSide kept; /* the side that is expected to be the smaller */
	double expected_rows[2];
	double wanted_pairs; /* the LIMIT, or 0 */
} Shape;

#endif

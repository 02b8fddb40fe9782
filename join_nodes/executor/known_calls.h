/*
 * known_calls.h
 *	  The functions and operators of which we know when they fail.
 */
#ifndef JOINERY_EXECUTOR_KNOWN_CALLS_H
#define JOINERY_EXECUTOR_KNOWN_CALLS_H

#include "support/exprs.h"

typedef enum CallKind
{
	CALL_UNKNOWN, /* it may fail for any argument */
	CALL_SAFE,	  /* it cannot fail */

	/* These fail only if the result is out of range, which checked.c tests beforehand. */
	CALL_ADD,
	CALL_SUBTRACT,
	CALL_MULTIPLY,
	CALL_DIVIDE,
	CALL_MODULO,
	CALL_CONVERT, /* the result is about as large as the last argument, with either sign */
	CALL_FROM_EPOCH,
	CALL_MAKE_INTERVAL,
	CALL_MAKE_RANGE,

	CALL_FORBIDS_NULLS, /* intarray's operators fail for an array with a NULL element */
	CALL_LIKE,			/* it fails only for a pattern that ends with its escape character */

	/* It fails for two SRIDs or a negative distance, and may for an invalid geometry as well. */
	CALL_ON_GEOMETRIES
} CallKind;

/* Says nothing about the arguments' own evaluation.  "expr" is any node that calls one function. */
extern CallKind call_kind(Expr *expr);

/* The symbol of a strict function in a loaded library, or "". */
extern const char *function_symbol(Oid function);

/* Is the function a member of the extension, in whatever schema? */
extern bool function_belongs_to(Oid function, const char *extension);

#endif

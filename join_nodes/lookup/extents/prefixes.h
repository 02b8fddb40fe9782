/*
 * prefixes.h
 *	  Strings, LIKE patterns and ltree paths as keys that sort by their bytes.
 *
 * The keys that begin with a prefix lie between it and its successor, whatever the collation.  All
 * keys are varlenas, perhaps with a short header, in the current memory context or in the value.
 */
#ifndef JOINERY_EXTENTS_PREFIXES_H
#define JOINERY_EXTENTS_PREFIXES_H

#include "fmgr.h"

#include "support/compat.h"

/* Keys are cut off here, so a prefix of this length admits more than it should. */
#define MAX_PREFIX_BYTES 512

typedef enum PatternForm
{
	PATTERN_LITERAL, /* it matches its prefix alone */
	PATTERN_PREFIX,	 /* it matches all that begins so */
	PATTERN_OTHER	 /* it matches some of that */
} PatternForm;

extern bytea *key_of_long_string(Datum string);
extern bytea *key_of_path(Datum ltree);

/* The characters that come before the first wildcard. */
extern bytea *key_of_pattern(Datum pattern, PatternForm *form);

/* The least key above all that begin with the prefix; NULL if there is none. */
extern bytea *key_after_prefix(const bytea *prefix);

/* Of a text or a bytea. */
static inline bytea *
key_of_string(Datum string)
{
	bytea *stored = (bytea *) DatumGetPointer(string);

	return VARATT_IS_SHORT(stored) && !VARATT_IS_EXTERNAL(stored) ? stored
																  : key_of_long_string(string);
}

#endif

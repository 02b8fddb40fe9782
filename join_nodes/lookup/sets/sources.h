/*
 * sources.h
 *	  The kinds of value that are read as sets, and the elements of those that are no arrays.
 */
#ifndef JOINERY_SETS_SOURCES_H
#define JOINERY_SETS_SOURCES_H

#include "fmgr.h"
#include "lib/stringinfo.h"

typedef enum SetSource
{
	SOURCE_ARRAY,
	SOURCE_KEY_ARRAY, /* the same, but its NULL elements are passed over */
	SOURCE_SCALAR,	  /* one value, as a set of one */

	/* The elements of these are worked out by the functions below. */
	SOURCE_JSONB_KEYS,	 /* what the ? operator finds, as text */
	SOURCE_JSONB_VALUES, /* an int4 for each scalar and the keys that lead to it */
	SOURCE_TRIGRAMS		 /* pg_trgm's, each as an int4 */
} SetSource;

/*
 * Each appends elements as they lie in an array, and returns their number.  They may leak memory.
 * A jsonb must be aligned, and not toasted.
 */
extern int append_jsonb_keys(StringInfo elements, const void *jsonb);
extern int append_jsonb_values(StringInfo elements, const void *jsonb);
extern int append_trigrams(StringInfo elements, FmgrInfo *show_trgm, Oid collation, Datum string);

#endif

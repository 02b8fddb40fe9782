/*
 * elements.h
 *	  Reads a set as batches of hashed elements.
 */
#ifndef JOINERY_SETS_ELEMENTS_H
#define JOINERY_SETS_ELEMENTS_H

#include "access/htup_details.h"
#include "fmgr.h"

#include "join_nodes/lookup/sets/sources.h"
#include "support/compat.h"

#define ELEMENT_BATCH 64

/* How two elements are found equal. Where two forms meet, the later one serves for both. */
typedef enum ElementForm
{
	ELEMENT_INT32, /* by their hashes alone, since the hash is one-to-one */
	ELEMENT_INT64, /* as integers */
	ELEMENT_BYTES, /* as strings of bytes */
	ELEMENT_OTHER  /* by the operator's function */
} ElementForm;

typedef union Element
{
	int64 integer;
	Datum datum;
} Element;

typedef struct SetReader
{
	ElementForm form;
	SetSource source;
	int16 typlen;
	bool typbyval;
	char typalign;

	/* For ELEMENT_OTHER. */
	Oid collation;
	FmgrInfo hash;	/* fn_oid is invalid if the type has none */
	FmgrInfo equal; /* takes an element of this reader, then one in the directory */

	FmgrInfo show_trgm; /* the caller sets it for SOURCE_TRIGRAMS */

	/* The open set. */
	int count; /* of elements that are not NULL, with duplicates */
	bool has_null;
	Size bytes; /* that those elements take */
	const char *first;
	const char *next;
	int position;
	void *detoasted;
	StringInfoData derived; /* the elements, if the value does not hold them as an array would */
	const uint32 *known_hashes; /* the caller may set it, having read the set before */

	/* The last batch read. */
	int batch_size;
	Size batch_bytes;
	const uint32 *hashes;
	uint32 own_hashes[ELEMENT_BATCH];
	Element elements[ELEMENT_BATCH]; /* not set for ELEMENT_INT32 */

	/* An array with a one-byte header is aligned here, which saves a palloc. */
	union
	{
		char data[VARHDRSZ + 128];
		int64 force_alignment;
	} small;

	MemoryContext context; /* of the detoasted copy */
	MemoryContext scratch; /* for what the type's functions leak */
} SetReader;

extern void set_reader_init(SetReader *reader, Oid element_type, SetSource source, Oid equality,
							Oid hash_function, Oid collation);
extern void set_reader_open(SetReader *reader, Datum value);
extern void set_reader_close(SetReader *reader);
extern bool set_reader_next(SetReader *reader, int end);
extern ElementForm element_form(Oid equality, Oid collation);

static inline void
set_reader_rewind(SetReader *reader)
{
	reader->next = reader->first;
	reader->position = 0;
}

/* The bytes that identify an element of the form ELEMENT_BYTES. */
static inline const char *
element_bytes(const SetReader *reader, Element element, uint32 *length)
{
	const char *start = DatumGetPointer(element.datum);

	if (reader->typlen > 0)
	{
		*length = reader->typlen;
		return start;
	}
	*length = VARSIZE_ANY_EXHDR(start);
	return VARDATA_ANY(start);
}

#endif

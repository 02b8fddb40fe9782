/*
 * list_form.h
 *	  How a remote server is to compare its rows with a key list.
 */
#ifndef JOINERY_BLOOM_REMOTE_LIST_FORM_H
#define JOINERY_BLOOM_REMOTE_LIST_FORM_H

#include "join_nodes/bloom/remote/link.h"

/* What the strings among a list's keys are like. */
typedef struct BloomKeyTraits
{
	bool beyond_ascii;
	int longest[BLOOM_MAX_COLUMNS]; /* in characters */
} BloomKeyTraits;

/* Can the remote server tell what each of the key's columns will be once it is fetched? */
extern bool bloom_columns_take_keys(const BloomLink *link);

/* The first sets the types and operands of the link's condition, and the second its form. */
extern void bloom_choose_operands(BloomLink *link, const BloomKeyTraits *traits);
extern void bloom_choose_list_form(BloomLink *link, double keys);

#endif

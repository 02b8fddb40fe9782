/*
 * options.h
 *	  The storage options of a bbtree.
 */
#ifndef BBTREE_OPTIONS_H
#define BBTREE_OPTIONS_H

#include "utils/relcache.h"

typedef struct BBOptions
{
	int32 vl_len_;
	int fillfactor;
	int filter_levels;
	double fpp;
} BBOptions;

/* Registers the options.  To be called once, when the library is loaded. */
extern void bbtree_init(void);

extern bytea *bb_parse_options(Datum options, bool validate);

/* They govern what is written next; pages describe themselves. */
extern BBOptions bb_options(Relation index);

#endif

/*
 * link.h
 *	  One join's dealings with one remote scan.
 */
#ifndef JOINERY_BLOOM_REMOTE_LINK_H
#define JOINERY_BLOOM_REMOTE_LINK_H

#include "join_nodes/bloom/model.h"
#include "join_nodes/bloom/remote/remote_site.h"
#include "join_nodes/bloom/trace.h"

typedef struct BloomLink
{
	BloomSite *site;
	BloomTarget *target;
	BloomCondition condition;

	/* The key's columns here. */
	Index range_index;
	Oid local_table;
	AttrNumber local_columns[BLOOM_MAX_COLUMNS];
	BloomKeyFormat format;

	bool excluded; /* it gets neither keys nor filters */
	bool lists_joinery;
	bool as_lookups; /* stock would have sent its server each key in turn */
	bool fenced;	 /* a condition of ours must not change how the planned query runs */

	/* What bloom_links_inquire() adds to the above, and to the condition's "actual". */
	bool inquired;
	bool usable;  /* a condition can be sent */
	char *schema; /* of the remote joinery, quoted; NULL if there is none that we can use */
	bool same_encoding;
	bool hashes_arrays; /* the remote server does, for "= ANY" */
	bool rereadable;	/* the planned query gives the same rows each time; a view may not */
	bool was_analysed;
	int parts;			/* the remote tables that hold the rows */
	int indexed_column; /* of the key, with which some index starts; or -1 */
	bool index_has_key; /* some index leads straight to the rows of a whole key */
	BloomRemoteTable table;
	double rows; /* that the planned query returns */
	double row_bytes;

	double time_spent; /* on restricted passes, beyond what rereading kept rows would have taken */

	/* For EXPLAIN ANALYZE. */
	bool was_filtered;
	bool was_listed;
} BloomLink;

/* NULL unless the target is a remote scan that can test a key of these classes. */
extern BloomLink *bloom_link_create(BloomTarget *target, const Oid *classes);

/* Fills in what the links' servers say, unless that has been done and not proved wrong. */
extern void bloom_links_inquire(List *links);

/* Runs the rescans that are due on the way to the scan. Is all of the scan then still to come? */
extern bool bloom_link_is_unread(BloomLink *link);

/*
 * May its remote query be sent now, before the scan is asked for a row? Not if stock might never
 * send it, or would first have to compute a parameter.
 */
extern bool bloom_link_is_ready(BloomLink *link);

static inline void
bloom_link_set_form(BloomLink *link, BloomForm form)
{
	bloom_site_set_form(link->site, &link->condition, form);
}

#endif

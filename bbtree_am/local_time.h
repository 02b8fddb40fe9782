/*
 * local_time.h
 *	  Where comparing a local time with an instant is no order.
 *
 * A timestamp or date is compared with a timestamptz as the instant that it means. If the clocks
 * skip from 02:00 to 03:00, then 02:30 means the same as 03:30, and something later than 03:00.
 */
#ifndef BBTREE_LOCAL_TIME_H
#define BBTREE_LOCAL_TIME_H

#include "catalog/pg_type.h"
#include "datatype/timestamp.h"

/* The clocks have never skipped as much as this. */
#define BB_SKIP_MARGIN (2 * USECS_PER_DAY)

static inline bool
bb_is_local_time(Oid type)
{
	return type == TIMESTAMPOID || type == DATEOID;
}

/* Orders two local times of that type as a timestamptz sees them. */
extern int bb_compare_as_instants(Oid type, Datum a, Datum b);

/* Whether a local time that the clocks skipped means this instant. */
extern bool bb_instant_has_two_names(TimestampTz instant);

#endif

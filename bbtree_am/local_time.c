/*
 * local_time.c
 *	  Where comparing a local time with an instant is no order.
 */
#include "postgres.h"

#include "utils/date.h"
#include "utils/datetime.h"
#include "utils/timestamp.h"

#include "bbtree_am/local_time.h"

/* A time beyond the range of instants lies just inside the infinity on that side. */
static TimestampTz
instant_of(Oid type, Datum local)
{
	int overflow;
	TimestampTz instant =
		type == DATEOID ? date2timestamptz_opt_overflow(DatumGetDateADT(local), &overflow)
						: timestamp2timestamptz_opt_overflow(DatumGetTimestamp(local), &overflow);

	return instant - overflow;
}

int
bb_compare_as_instants(Oid type, Datum a, Datum b)
{
	return timestamp_cmp_internal(instant_of(type, a), instant_of(type, b));
}

bool
bb_instant_has_two_names(TimestampTz instant)
{
	pg_time_t second;
	pg_time_t from;
	pg_time_t change;
	long offsets[2];
	int is_dst[2];

	if (!IS_VALID_TIMESTAMP(instant))
		return false;
	second = instant / USECS_PER_SEC - (instant % USECS_PER_SEC < 0) +
			 (pg_time_t) (POSTGRES_EPOCH_JDATE - UNIX_EPOCH_JDATE) * SECS_PER_DAY;

	/* After the clocks go forward, each instant has two names for as long as they skipped. */
	for (from = second - BB_SKIP_MARGIN / USECS_PER_SEC;
		 pg_next_dst_boundary(&from, &offsets[0], &is_dst[0], &change, &offsets[1], &is_dst[1],
							  session_timezone) > 0 &&
		 change <= second;
		 from = change)
	{
		if (second - change < offsets[1] - offsets[0])
			return true;
	}
	return false;
}

/*
 * numbers.c
 *	  Arithmetic on numbers and times that raises no error.
 */
#include "postgres.h"

#include <math.h>

#include "utils/builtins.h"
#include "utils/date.h"
#include "utils/datetime.h"

#include "support/numbers.h"

double
value_as_double(Datum value, Oid type)
{
	const Interval *interval;

	switch (type)
	{
		case INT2OID:
			return DatumGetInt16(value);
		case INT4OID:
			return DatumGetInt32(value);
		case INT8OID:
		case TIMEOID:
			return (double) DatumGetInt64(value);
		case FLOAT4OID:
			return DatumGetFloat4(value);
		case FLOAT8OID:
			return DatumGetFloat8(value);
		case NUMERICOID:
			return DatumGetFloat8(DirectFunctionCall1(numeric_float8_no_overflow, value));
		case DATEOID:
			return (double) DatumGetDateADT(value) *
				   (DATE_NOT_FINITE(DatumGetDateADT(value)) ? INFINITY : (double) USECS_PER_DAY);
		case TIMESTAMPOID:
		case TIMESTAMPTZOID:
			return (double) DatumGetTimestamp(value) *
				   (TIMESTAMP_NOT_FINITE(DatumGetTimestamp(value)) ? INFINITY : 1);
		case INTERVALOID:
			interval = DatumGetIntervalP(value);
			return ((double) interval->month * DAYS_PER_MONTH + interval->day) * USECS_PER_DAY +
				   (double) interval->time;
		default:
			return NAN;
	}
}

/* Moves the date by months or by days, and keeps the time that a clock would show. */
static bool
move_date(Timestamp *moment, int64 months, int64 days, bool in_zone)
{
	struct pg_tm clock;
	fsec_t fraction;
	int offset;
	int *zone = in_zone ? &offset : NULL;

	if (timestamp2tm(*moment, zone, &clock, &fraction, NULL, NULL) != 0)
		return false;
	if (months != 0)
	{
		/* Counting from the first Julian year keeps the division away from negative numbers. */
		months += (int64) (clock.tm_year - JULIAN_MINYEAR) * MONTHS_PER_YEAR + clock.tm_mon - 1;
		if (months < 0)
			return false;
		clock.tm_year = (int) (months / MONTHS_PER_YEAR) + JULIAN_MINYEAR;
		clock.tm_mon = (int) (months % MONTHS_PER_YEAR) + 1;
		clock.tm_mday = Min(clock.tm_mday, day_tab[isleap(clock.tm_year)][clock.tm_mon - 1]);
	}
	else
	{
		days += date2j(clock.tm_year, clock.tm_mon, clock.tm_mday);
		if (days < -1 || days > TIMESTAMP_END_JULIAN)
			return false;
		j2date((int) days, &clock.tm_year, &clock.tm_mon, &clock.tm_mday);
	}
	if (in_zone)
		offset = DetermineTimeZoneOffset(&clock, session_timezone);
	return tm2timestamp(&clock, fraction, zone, moment) == 0;
}

bool
shift_timestamp(Timestamp *moment, const Interval *interval, int sign, bool in_zone)
{
	Assert(!TIMESTAMP_NOT_FINITE(*moment) && abs(sign) == 1);
	if (interval->month != 0 && !move_date(moment, (int64) sign * interval->month, 0, in_zone))
		return false;
	if (interval->day != 0 && !move_date(moment, 0, (int64) sign * interval->day, in_zone))
		return false;
	if (sign > 0 ? pg_add_s64_overflow(*moment, interval->time, moment)
				 : pg_sub_s64_overflow(*moment, interval->time, moment))
		return false;
	return IS_VALID_TIMESTAMP(*moment);
}

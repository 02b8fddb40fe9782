/*
 * numbers.h
 *	  Arithmetic on numbers and times that raises no error.
 */
#ifndef JOINERY_NUMBERS_H
#define JOINERY_NUMBERS_H

#include "catalog/pg_type.h"
#include "common/int.h"
#include "utils/timestamp.h"

static inline bool
type_is_integer(Oid type)
{
	return type == INT2OID || type == INT4OID || type == INT8OID;
}

static inline bool
type_is_float(Oid type)
{
	return type == FLOAT4OID || type == FLOAT8OID;
}

static inline bool
type_is_number(Oid type)
{
	return type_is_integer(type) || type_is_float(type) || type == NUMERICOID;
}

static inline bool
type_is_moment(Oid type)
{
	return type == DATEOID || type == TIMESTAMPOID || type == TIMESTAMPTZOID;
}

/*
 * A number, or a date, time or interval in microseconds.  A value too great for a double is
 * infinite, and one of any other type is NAN.
 */
extern double value_as_double(Datum value, Oid type);

/* An interval's length, as comparisons of intervals count it.  False if that overflows. */
static inline bool
count_microseconds(const Interval *interval, int64 *total)
{
	int64 days = (int64) interval->month * DAYS_PER_MONTH + interval->day;

	return !pg_mul_s64_overflow(days, USECS_PER_DAY, total) &&
		   !pg_add_s64_overflow(*total, interval->time, total);
}

/*
 * Adds an interval to a finite timestamp, or subtracts it if "sign" is -1, by the calendar as the
 * server's operators do.  False where those would report that the result is out of range.
 */
extern bool shift_timestamp(Timestamp *moment, const Interval *interval, int sign, bool in_zone);

#endif

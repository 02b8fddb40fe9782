/*
 * spans.h
 *	  Tests one extent against sixteen at a time.
 */
#ifndef JOINERY_EXTENTS_SPANS_H
#define JOINERY_EXTENTS_SPANS_H

#define SPAN_GROUP_BITS 4
#define SPAN_GROUP (1 << SPAN_GROUP_BITS)

/*
 * An extent.  With the upper end inverted, both halves of the overlap test are "<=", and the least
 * of each half over some spans is a span that covers them all.
 */
typedef struct Span
{
	uint64 lo;
	uint64 not_hi;
} Span;

/* The limits within which both halves of a span lie if it meets this one. */
static inline Span
span_limits(Span span)
{
	return (Span){~span.not_hi, ~span.lo};
}

static inline Span
span_cover(const Span *spans, size_t count)
{
	Span cover = spans[0];

	for (size_t i = 1; i < count; i++)
	{
		cover.lo = Min(cover.lo, spans[i].lo);
		cover.not_hi = Min(cover.not_hi, spans[i].not_hi);
	}
	return cover;
}

/* Bit i of the result says that spans[i] is within the limits.  Reads SPAN_GROUP spans. */
typedef uint32 (*SpanMatcher)(const Span *spans, Span limits);

extern SpanMatcher choose_span_matcher(void);

#endif

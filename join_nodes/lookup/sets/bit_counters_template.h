/*
 * bit_counters_template.h
 *	  The kernels of bit_counters.h, included by bit_counters.c once for each level of CPU.
 *
 * The includer defines KERNEL(name), KERNEL_TARGET and VECTOR, and these functions under KERNEL():
 * parity() and majority() of three vectors, and list_rows().
 */

/* Adds two vectors to a plane's, and returns the carry. */
static inline KERNEL_TARGET VECTOR
KERNEL(full_add)(VECTOR *plane, VECTOR a, VECTOR b)
{
	VECTOR carry = KERNEL(majority)(*plane, a, b);

	*plane = KERNEL(parity)(*plane, a, b);
	return carry;
}

/* A tree of carry-save adders takes eight bitmaps in, and sends one carry up the higher planes. */
static KERNEL_TARGET void
KERNEL(add)(const Counters *counters, const uint64 *const *bitmaps, int nbitmaps)
{
	const Size per_stripe = STRIPE_BYTES / sizeof(VECTOR);
	const Size stride = counters->planes.stride / STRIPE_WORDS * per_stripe;
	const Size nvectors = counters->nstripes * per_stripe;
	const Size first = counters->first_stripe * per_stripe;
	const int nplanes = counters->planes.count;
	VECTOR *planes = (VECTOR *) counters->planes.words;

	for (int group = 0; group < nbitmaps; group += ADDER_WIDTH)
	{
		const VECTOR *in[ADDER_WIDTH];

		for (int i = 0; i < ADDER_WIDTH; i++)
			in[i] = (const VECTOR *) bitmaps[group + i] + first;

		/* Bitmaps are short and scattered, so the processor would not foresee the next ones. */
		for (int i = group + ADDER_WIDTH; i < Min(group + 2 * ADDER_WIDTH, nbitmaps); i++)
			for (Size v = 0; v < nvectors; v += per_stripe)
				__builtin_prefetch((const VECTOR *) bitmaps[i] + first + v);
		for (Size v = 0; v < nvectors; v++)
		{
			VECTOR ones = planes[v];
			VECTOR twos = planes[stride + v];
			VECTOR fours = planes[2 * stride + v];
			VECTOR two_a = KERNEL(full_add)(&ones, in[0][v], in[1][v]);
			VECTOR two_b = KERNEL(full_add)(&ones, in[2][v], in[3][v]);
			VECTOR two_c = KERNEL(full_add)(&ones, in[4][v], in[5][v]);
			VECTOR two_d = KERNEL(full_add)(&ones, in[6][v], in[7][v]);
			VECTOR four_a = KERNEL(full_add)(&twos, two_a, two_b);
			VECTOR four_b = KERNEL(full_add)(&twos, two_c, two_d);
			VECTOR carry = KERNEL(full_add)(&fours, four_a, four_b);

			planes[v] = ones;
			planes[stride + v] = twos;
			planes[2 * stride + v] = fours;
			for (int plane = MIN_PLANES; plane < nplanes; plane++)
			{
				VECTOR bits = planes[plane * stride + v];

				planes[plane * stride + v] = bits ^ carry;
				carry &= bits;
			}
		}
	}
}

/*
 * Compares from the lowest bit up: a counter is ahead of its need if it wins at this bit, or ties
 * here and was not behind before. That is the majority of the bit, the need's inverse and "ahead".
 */
static KERNEL_TARGET int
KERNEL(select)(const Counters *counters, uint32 need, const Planes *row_needs, uint32 *rows)
{
	const Size per_stripe = STRIPE_BYTES / sizeof(VECTOR);
	const Size stride = counters->planes.stride / STRIPE_WORDS * per_stripe;
	const Size need_stride = row_needs->stride / STRIPE_WORDS * per_stripe;
	const Size nvectors = counters->nstripes * per_stripe;
	const Size first = counters->first_stripe * per_stripe;
	const int nplanes = counters->planes.count;
	const int need_planes = row_needs->count;
	const VECTOR *planes = (const VECTOR *) counters->planes.words;
	const VECTOR *needs = (const VECTOR *) row_needs->words;
	const VECTOR zero = {0};
	VECTOR inverse[32];
	int count = 0;

	for (int plane = 0; plane < nplanes; plane++)
		inverse[plane] = (need >> plane & 1) ? zero : ~zero;
	for (Size v = 0; v < nvectors; v++)
	{
		VECTOR ahead = ~zero;

		for (int plane = 0; plane < nplanes; plane++)
			ahead = KERNEL(majority)(planes[plane * stride + v], inverse[plane], ahead);
		if (need_planes > 0)
		{
			VECTOR own = ~zero;

			for (int plane = 0; plane < Max(nplanes, need_planes); plane++)
				own = KERNEL(majority)(
					plane < nplanes ? planes[plane * stride + v] : zero,
					plane < need_planes ? ~needs[plane * need_stride + first + v] : ~zero, own);
			ahead &= own;
		}
		count += KERNEL(list_rows)(ahead, (first + v) * sizeof(VECTOR) * 8, rows + count);
	}
	return count;
}

#undef KERNEL
#undef KERNEL_TARGET
#undef VECTOR

/*
 * stored_numeric.h
 *	  Reads the sign, weight and digits of a numeric in place.
 *
 * The server offers no access to them, so this reads the stored form, which pg_upgrade keeps from
 * changing.  The bytes need not be aligned.
 */
#ifndef JOINERY_STORED_NUMERIC_H
#define JOINERY_STORED_NUMERIC_H

/* The digits are to base 10,000, and the first counts 10,000 to the power of "weight". */
typedef struct StoredNumeric
{
	uint16 special; /* not 0 for NaN and the infinities, which have nothing else */
	bool negative;
	int weight;
	const char *digits; /* without zeros at either end, so that zero has none */
	int count;
} StoredNumeric;

static inline uint16
numeric_word(const char *words, int index)
{
	uint16 word;

	memcpy(&word, words + index * sizeof(word), sizeof(word));
	return word;
}

/* Takes the bytes after the varlena header. */
static inline StoredNumeric
read_stored_numeric(const char *data, Size length)
{
	enum
	{
		FORM_MASK = 0xC000,
		FORM_LONG_NEGATIVE = 0x4000,
		FORM_SHORT = 0x8000,
		FORM_SPECIAL = 0xC000,
		SPECIAL_MASK = 0xF000,
		SHORT_NEGATIVE = 0x2000,
		SHORT_WEIGHT_SIGN = 0x0040,
		SHORT_WEIGHT_MASK = 0x003F
	};
	int end = (int) (length / sizeof(uint16));
	uint16 header = end > 0 ? numeric_word(data, 0) : FORM_SPECIAL;
	bool is_short = (header & FORM_MASK) == FORM_SHORT;
	int first = is_short ? 1 : 2;

	if ((header & FORM_MASK) == FORM_SPECIAL || end < first)
		return (StoredNumeric){.special = header & SPECIAL_MASK};

	bool negative =
		is_short ? (header & SHORT_NEGATIVE) != 0 : (header & FORM_MASK) == FORM_LONG_NEGATIVE;
	int weight = is_short ? (header & SHORT_WEIGHT_MASK) - (header & SHORT_WEIGHT_SIGN)
						  : (int16) numeric_word(data, 1);

	for (; first < end && numeric_word(data, first) == 0; first++)
		weight--;
	while (first < end && numeric_word(data, end - 1) == 0)
		end--;
	return (StoredNumeric){0, negative, weight, data + first * sizeof(uint16), end - first};
}

/*
 * A code that sorts as the value does, and is equal only for equal values.  False for a value that
 * has none: one that is special or toasted, or has too many digits.
 */
static inline bool
small_numeric_code(Datum value, int64 *code)
{
	enum
	{
		DIGITS = 4,
		DIGIT_BITS = 14,
		WEIGHT_BIAS = 64
	};
	const char *stored = DatumGetPointer(value);

	if (VARATT_IS_EXTERNAL(stored) || VARATT_IS_COMPRESSED(stored))
		return false;

	StoredNumeric number = read_stored_numeric(VARDATA_ANY(stored), VARSIZE_ANY_EXHDR(stored));

	if (number.special != 0 || number.count > DIGITS || abs(number.weight) >= WEIGHT_BIAS)
		return false;
	*code = number.count > 0 ? number.weight + WEIGHT_BIAS : 0;
	for (int i = 0; i < number.count; i++)
		*code = *code << DIGIT_BITS | numeric_word(number.digits, i);
	*code <<= DIGIT_BITS * (DIGITS - number.count);
	*code = number.negative ? -*code : *code;
	return true;
}

#endif

/*
 * prefixes.c
 *	  Strings, LIKE patterns and ltree paths as keys that sort by their bytes.
 */
#include "postgres.h"

#include "join_nodes/lookup/extents/prefixes.h"

static bytea *
make_key(const char *bytes, Size length)
{
	bytea *key = palloc(VARHDRSZ + length);

	SET_VARSIZE(key, VARHDRSZ + length);
	memcpy(VARDATA(key), bytes, length);
	return key;
}

bytea *
key_of_long_string(Datum string)
{
	bytea *stored = (bytea *) DatumGetPointer(string);

	if (!VARATT_IS_EXTENDED(stored) && VARSIZE(stored) <= VARHDRSZ + MAX_PREFIX_BYTES)
		return stored;
	return DatumGetByteaPSlice(string, 0, MAX_PREFIX_BYTES);
}

/*
 * On disk, an ltree is a 16-bit count of labels, and then each label as a 16-bit length and its
 * bytes.  The labels start at MAXALIGNed offsets.  In the key each ends with a dot, which no label
 * holds, so that "a.b" is no prefix of "a.bc".
 */
bytea *
key_of_path(Datum ltree)
{
	const char *path = (const char *) PG_DETOAST_DATUM(ltree);
	const char *label = path + MAXALIGN(VARHDRSZ + sizeof(uint16));
	char bytes[MAX_PREFIX_BYTES];
	Size length = 0;

	for (int left = *(const uint16 *) VARDATA(path); left > 0 && length < sizeof(bytes); left--)
	{
		Size size = *(const uint16 *) label;
		Size taken = Min(size, sizeof(bytes) - length);

		memcpy(bytes + length, label + sizeof(uint16), taken);
		length += taken;
		if (length < sizeof(bytes))
			bytes[length++] = '.';
		label += MAXALIGN(sizeof(uint16) + size);
	}
	return make_key(bytes, length);
}

/* In every server encoding, a byte that looks like ASCII is ASCII. */
bytea *
key_of_pattern(Datum pattern, PatternForm *form)
{
	const bytea *whole = DatumGetByteaPP(pattern);
	const char *at = VARDATA_ANY(whole);
	const char *end = at + VARSIZE_ANY_EXHDR(whole);
	char bytes[MAX_PREFIX_BYTES];
	Size length = 0;

	for (; at < end && *at != '%' && *at != '_' && length < sizeof(bytes); at++)
	{
		/* An escape with nothing after it is an error, which is for LIKE itself to raise. */
		if (*at == '\\' && at + 1 == end)
			break;
		bytes[length++] = *at == '\\' ? *++at : *at;
	}
	*form = at == end ? PATTERN_LITERAL : PATTERN_PREFIX;
	while (at < end && *at == '%')
		at++;
	if (at < end || length == sizeof(bytes))
		*form = PATTERN_OTHER;
	return make_key(bytes, length);
}

bytea *
key_after_prefix(const bytea *prefix)
{
	const uint8 *bytes = (const uint8 *) VARDATA_ANY(prefix);
	Size length = VARSIZE_ANY_EXHDR(prefix);

	while (length > 0 && bytes[length - 1] == PG_UINT8_MAX)
		length--;
	if (length == 0)
		return NULL;

	bytea *after = make_key((const char *) bytes, length);

	((uint8 *) VARDATA(after))[length - 1]++;
	return after;
}

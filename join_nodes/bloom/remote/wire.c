/*
 * wire.c
 *	  Filters as they travel between servers. What is read here is untrusted.
 *
 * Numbers are in network byte order.
 *
 *	  header	"JBF", version (1), blocks (4), hashes (1), encoding (1), columns (1),
 *				type and modifier of each column (4 + 4), label (4), tally (4),
 *				has base (1), the base's digest (16) if so
 *	  request	header
 *	  filter	header, digest (16), coding (1), bits
 *
 * Coding 0 is the words as they are. Coding 1 is for sparse bits, such as a difference: their
 * number (4), a shift s (1), and the gaps between them in Rice's code, which is gap >> s in unary
 * and then the low s bits.
 */
#include "postgres.h"

#include "libpq/pqformat.h"
#include "mb/pg_wchar.h"
#include "miscadmin.h"
#include "port/pg_bitutils.h"

#include "join_nodes/bloom/remote/wire.h"

#define MAGIC "JBF"
#define MAGIC_BYTES 3
#define MAX_SHIFT 29

typedef enum Coding
{
	CODING_WORDS,
	CODING_GAPS
} Coding;

/* Bits go into each byte from its lowest. */
typedef struct BitStream
{
	StringInfo bytes;
	uint64 pending;
	int npending;
} BitStream;

#define REJECT(...)                                                                                \
	ereport(ERROR, errcode(ERRCODE_INVALID_BINARY_REPRESENTATION),                                 \
			errmsg("malformed Bloom filter"), errdetail(__VA_ARGS__))

static void
write_header(StringInfo out, const BloomHeader *header)
{
	pq_begintypsend(out);
	pq_sendbytes(out, MAGIC, MAGIC_BYTES);
	pq_sendint8(out, BLOOM_WIRE_VERSION);
	pq_sendint32(out, header->shape.nblocks);
	pq_sendint8(out, header->shape.nhashes);
	pq_sendint8(out, header->format.encoding);
	pq_sendint8(out, header->format.ncolumns);
	for (int i = 0; i < header->format.ncolumns; i++)
	{
		pq_sendint32(out, header->format.columns[i].type);
		pq_sendint32(out, header->format.columns[i].typmod);
	}
	pq_sendint32(out, header->label);
	pq_sendint32(out, header->tally);
	pq_sendint8(out, header->has_base);
	if (header->has_base)
		pq_sendbytes(out, (const char *) header->base.bytes, sizeof(BloomDigest));
}

bytea *
bloom_write_request(const BloomHeader *header)
{
	StringInfoData out;

	write_header(&out, header);
	return pq_endtypsend(&out);
}

static inline void
write_bits(BitStream *stream, uint32 value, int count)
{
	stream->pending |= (uint64) value << stream->npending;
	for (stream->npending += count; stream->npending >= 8; stream->npending -= 8)
	{
		appendStringInfoCharMacro(stream->bytes, (char) stream->pending);
		stream->pending >>= 8;
	}
}

/* The shift that suits gaps which are geometrically distributed. */
static int
best_shift(BloomShape shape, uint64 nbits_set)
{
	uint64 mean_gap = (uint64) shape.nblocks * BLOOM_BLOCK_BITS / Max(nbits_set, 1);

	return pg_leftmost_one_pos64(Max(mean_gap * 7 / 8, 1));
}

/* An upper bound on the bytes that the gaps take. */
static uint64
gap_bytes(BloomShape shape, uint64 nbits_set)
{
	int shift = best_shift(shape, nbits_set);
	uint64 nbits_clear = (uint64) shape.nblocks * BLOOM_BLOCK_BITS - nbits_set;

	return 6 + (nbits_set * (shift + 1) + (nbits_clear >> shift)) / 8;
}

static void
write_gaps(StringInfo out, const BloomFilter *filter, uint64 nbits_set)
{
	int shift = best_shift(filter->shape, nbits_set);
	size_t nwords = bloom_shape_words(filter->shape);
	BitStream stream = {out};
	uint32 next = 0;

	pq_sendint32(out, nbits_set);
	pq_sendint8(out, shift);
	for (size_t w = 0; w < nwords; w++)
	{
		CHECK_FOR_INTERRUPTS();
		for (uint32 word = filter->words[w]; word != 0; word &= word - 1)
		{
			uint32 position = w * 32 + pg_rightmost_one_pos32(word);
			uint32 gap = position - next;
			uint32 zeros = gap >> shift;

			for (; zeros >= 32; zeros -= 32)
				write_bits(&stream, 0, 32);
			write_bits(&stream, 1U << zeros, (int) zeros + 1);
			write_bits(&stream, gap & ((1U << shift) - 1), shift);
			next = position + 1;
		}
	}
	write_bits(&stream, 0, 7);
}

static void
write_words(StringInfo out, const BloomFilter *filter)
{
	size_t nwords = bloom_shape_words(filter->shape);

	enlargeStringInfo(out, (int) bloom_shape_bytes(filter->shape));
	for (size_t w = 0; w < nwords; w++)
		pq_writeint32(out, filter->words[w]);
}

/* Coding takes time, so it must save a tenth of the bytes. */
static bool
worth_coding(BloomShape shape, uint64 nbits_set)
{
	return gap_bytes(shape, nbits_set) < bloom_shape_bytes(shape) * 9 / 10;
}

bytea *
bloom_write_filter(BloomHeader *header, const BloomFilter *filter, const BloomDigest *digest,
				   const BloomCached *base)
{
	uint64 nbits_set = bloom_filter_count_bits(filter);
	BloomFilter *difference = NULL;
	StringInfoData out;

	header->shape = filter->shape;
	header->has_base = false;
	if (base && bloom_shape_equal(base->filter->shape, filter->shape))
	{
		uint64 nbits_changed;

		difference = bloom_filter_copy(filter);
		bloom_filter_xor(difference, base->filter);
		nbits_changed = bloom_filter_count_bits(difference);
		if (nbits_changed < nbits_set && worth_coding(filter->shape, nbits_changed))
		{
			header->has_base = true;
			header->base = base->digest;
			filter = difference;
			nbits_set = nbits_changed;
		}
	}

	write_header(&out, header);
	pq_sendbytes(&out, (const char *) digest->bytes, sizeof(BloomDigest));
	if (worth_coding(filter->shape, nbits_set))
	{
		pq_sendint8(&out, CODING_GAPS);
		write_gaps(&out, filter, nbits_set);
	}
	else
	{
		pq_sendint8(&out, CODING_WORDS);
		write_words(&out, filter);
	}
	if (difference)
		pfree(difference);
	return pq_endtypsend(&out);
}

static inline const uint8 *
read_bytes(StringInfo in, size_t count)
{
	const char *bytes = in->data + in->cursor;

	if (count > (size_t) (in->len - in->cursor))
		REJECT("It ends too soon.");
	in->cursor += (int) count;
	return (const uint8 *) bytes;
}

static inline uint8
read_uint8(StringInfo in)
{
	return *read_bytes(in, 1);
}

static inline uint32
read_uint32(StringInfo in)
{
	uint32 value;

	memcpy(&value, read_bytes(in, sizeof(value)), sizeof(value));
	return pg_ntoh32(value);
}

static void
read_end(StringInfo in)
{
	if (in->cursor != in->len)
		REJECT("Bytes follow its end.");
}

static BloomShape
read_shape(StringInfo in)
{
	BloomShape shape;

	shape.nblocks = read_uint32(in);
	shape.nhashes = read_uint8(in);
	if (shape.nblocks > BLOOM_MAX_BLOCKS)
		ereport(ERROR, errcode(ERRCODE_PROGRAM_LIMIT_EXCEEDED), errmsg("Bloom filter is too large"),
				errdetail("It has %u blocks, and the most allowed is %d.", shape.nblocks,
						  BLOOM_MAX_BLOCKS));
	if (shape.nblocks == 0)
		REJECT("It has no blocks.");
	if (shape.nhashes < 1 || shape.nhashes > BLOOM_MAX_HASHES)
		REJECT("It has %d hash functions.", shape.nhashes);
	return shape;
}

static void
read_key_format(StringInfo in, BloomKeyFormat *format)
{
	format->encoding = read_uint8(in);
	format->ncolumns = read_uint8(in);
	if (!PG_VALID_BE_ENCODING(format->encoding))
		REJECT("Its encoding is unknown.");
	if (format->ncolumns < 1 || format->ncolumns > BLOOM_MAX_COLUMNS)
		REJECT("Its key has %d columns.", format->ncolumns);
	for (int i = 0; i < format->ncolumns; i++)
	{
		format->columns[i].type = read_uint32(in);
		format->columns[i].typmod = (int32) read_uint32(in);
		if (bloom_key_class(format->columns[i].type) == BLOOM_KEY_NONE)
			REJECT("Type %u cannot be a key.", format->columns[i].type);
	}
}

static void
read_header(StringInfo in, const bytea *message, BloomHeader *header)
{
	int version;
	int has_base;

	in->data = (char *) VARDATA_ANY(message);
	in->len = (int) VARSIZE_ANY_EXHDR(message);
	in->cursor = 0;
	if (memcmp(read_bytes(in, MAGIC_BYTES), MAGIC, MAGIC_BYTES) != 0)
		REJECT("It does not start as a filter does.");
	version = read_uint8(in);
	if (version != BLOOM_WIRE_VERSION)
		ereport(ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
				errmsg("unsupported Bloom filter version %d", version),
				errdetail("This server reads version %d.", BLOOM_WIRE_VERSION),
				errhint("Install the same release of joinery on both servers."));

	memset(header, 0, sizeof(BloomHeader));
	header->shape = read_shape(in);
	read_key_format(in, &header->format);
	header->label = read_uint32(in);
	header->tally = read_uint32(in);
	has_base = read_uint8(in);
	if (has_base > 1)
		REJECT("It has unknown flags.");
	header->has_base = has_base;
	if (has_base)
		memcpy(&header->base, read_bytes(in, sizeof(BloomDigest)), sizeof(BloomDigest));
}

void
bloom_read_request(const bytea *request, BloomHeader *header)
{
	StringInfoData in;

	read_header(&in, request, header);
	read_end(&in);
}

static inline uint32
read_bits(BitStream *stream, int count)
{
	uint32 value;

	for (; stream->npending < count; stream->npending += 8)
		stream->pending |= (uint64) read_uint8(stream->bytes) << stream->npending;
	value = stream->pending & ((1U << count) - 1);
	stream->pending >>= count;
	stream->npending -= count;
	return value;
}

static inline uint64
read_unary(BitStream *stream)
{
	uint64 zeros = 0;
	int run;

	while (stream->pending == 0)
	{
		zeros += stream->npending;
		stream->pending = read_uint8(stream->bytes);
		stream->npending = 8;
	}
	run = pg_rightmost_one_pos64(stream->pending);
	read_bits(stream, run + 1);
	return zeros + run;
}

static void
read_gaps(StringInfo in, BloomFilter *filter)
{
	uint64 nbits = (uint64) filter->shape.nblocks * BLOOM_BLOCK_BITS;
	uint32 nbits_set = read_uint32(in);
	int shift = read_uint8(in);
	BitStream stream = {in};
	uint64 position = 0;

	if (shift > MAX_SHIFT)
		REJECT("Its gaps have a shift of %d.", shift);
	for (uint32 i = 0; i < nbits_set; i++, position++)
	{
		CHECK_FOR_INTERRUPTS();
		position += read_unary(&stream) << shift;
		position += read_bits(&stream, shift);
		if (position >= nbits)
			REJECT("It sets a bit beyond its end.");
		filter->words[position / 32] |= 1U << (position % 32);
	}
}

static BloomFilter *
read_coded_bits(StringInfo in, BloomShape shape)
{
	int coding = read_uint8(in);
	BloomFilter *filter;

	if (coding != CODING_WORDS && coding != CODING_GAPS)
		REJECT("Its coding is unknown.");
	filter = bloom_filter_create(shape);
	if (coding == CODING_GAPS)
		read_gaps(in, filter);
	else
		for (size_t w = 0; w < bloom_shape_words(shape); w++)
			filter->words[w] = read_uint32(in);
	return filter;
}

BloomFilter *
bloom_read_filter(const bytea *message, BloomHeader *header)
{
	StringInfoData in;
	const uint8 *claimed_digest;
	BloomDigest digest;
	BloomFilter *filter;

	read_header(&in, message, header);
	claimed_digest = read_bytes(&in, sizeof(BloomDigest));
	filter = read_coded_bits(&in, header->shape);
	read_end(&in);

	if (header->has_base)
	{
		const BloomCached *base = bloom_cache_find(&header->base);

		if (base == NULL || !bloom_shape_equal(base->filter->shape, header->shape))
			ereport(
				ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				errmsg("Bloom filter is a difference from one that this session does not hold"));
		bloom_filter_xor(filter, base->filter);
	}
	digest = bloom_digest(filter);
	if (memcmp(&digest, claimed_digest, sizeof(BloomDigest)) != 0)
		REJECT("Its bits do not match its digest.");
	if (header->label != 0)
		bloom_cache_store(header->label, &digest, filter);
	return filter;
}

/*
 * parcel.c
 *	  Sending filters to remote scans, and having them built there.
 *
 * Both ends cache a filter that has travelled. The next is built afresh all the same, but may then
 * travel as a difference. Connections get replaced, so the sender of a difference first makes sure
 * that the receiver has its base: we ask the remote server, and tell it what we have.
 */
#include "postgres.h"

#include "catalog/pg_collation.h"
#include "catalog/pg_type.h"
#include "common/hashfn.h"
#include "nodes/makefuncs.h"
#include "utils/builtins.h"

#include "join_nodes/bloom/remote/parcel.h"

/* A difference must save this much to be worth the question whether its base is there. */
#define MIN_BYTES_SAVED 2048

static Const *
base64_parameter(bytea *bytes)
{
	Datum text =
		DirectFunctionCall2(binary_encode, PointerGetDatum(bytes), CStringGetTextDatum("base64"));

	pfree(bytes);
	return makeConst(TEXTOID, -1, DEFAULT_COLLATION_OID, -1, text, false, false);
}

static int64
parameter_bytes(const Const *parameter)
{
	return VARSIZE(DatumGetPointer(parameter->constvalue)) - VARHDRSZ;
}

/* Of a call that takes a message and the key. */
static char *
call_ending(const BloomLink *link, const char *suffix)
{
	StringInfoData sql;

	initStringInfo(&sql);
	appendStringInfoString(&sql, "::text, 'base64')");
	for (int i = 0; i < link->format.ncolumns; i++)
		appendStringInfo(&sql, ", c%d", link->columns[i]);
	appendStringInfo(&sql, ")%s", suffix);
	return sql.data;
}

/* Is the same for the same scan in the next run of the query. */
static uint32
cache_label(const BloomLink *link, BloomShape shape, uint32 purpose)
{
	const char *sql = link->site->sql;
	uint32 label = hash_bytes((const unsigned char *) sql, (int) strlen(sql));

	if (bloom_cache_kb == 0 || bloom_shape_bytes(shape) < MIN_BYTES_SAVED)
		return 0;
	label = hash_combine(label,
						 hash_bytes((const unsigned char *) link->columns, sizeof(link->columns)));
	return hash_combine(hash_combine(label, link->site->plan->fs_server), purpose) | 1;
}

/* The model knows the size of a whole filter. That of a difference depends on what has changed. */
static void
count_filter(BloomTraffic *traffic, const BloomJob *job, BloomShape shape, int64 bytes,
			 bool is_difference)
{
	BloomJob one_trip = *job;

	one_trip.byte_cost = BLOOM_TEXT_EXPANSION;
	traffic->differences += is_difference;
	traffic->predicted_bytes +=
		is_difference ? (double) bytes : bloom_filter_traffic(&one_trip, shape);
}

BloomShape
bloom_parcel_shape(const BloomJob *job, List *links, uint32 purpose)
{
	BloomShape shape = bloom_best_shape(job, bloom_max_remote_filter_bytes());

	if (bloom_fixed_filter_bits > 0)
		return shape;
	return bloom_cache_similar_shape(cache_label(linitial(links), shape, purpose), shape);
}

void
bloom_parcel_open(BloomParcel *parcel, const BloomFilter *filter, List *links, uint32 purpose,
				  BloomTraffic *traffic)
{
	memset(parcel, 0, sizeof(BloomParcel));
	parcel->filter = filter;
	parcel->digest = bloom_digest(filter);
	parcel->header.label = cache_label(linitial(links), filter->shape, purpose);
	parcel->traffic = traffic;
}

static bool
server_holds(BloomLink *link, const BloomDigest *digest)
{
	char hex[2 * sizeof(BloomDigest) + 1] = {0};
	char *answer;

	hex_encode((const char *) digest->bytes, sizeof(BloomDigest), hex);
	answer = bloom_site_ask(
		link->site,
		psprintf("SELECT %s.joinery_bloom_cached(decode($1::text, 'hex'))", link->schema),
		list_make1(bloom_text_parameter(hex)), 1)[0];
	return answer != NULL && answer[0] == 't';
}

/* Writes the first message for a header: the difference if that pays, or else the whole filter. */
static void
pack_parcel(BloomParcel *parcel)
{
	const BloomFilter *filter = parcel->filter;
	const BloomCached *base = bloom_cache_latest(parcel->header.label, filter->shape);
	bytea *message = bloom_write_filter(&parcel->header, filter, &parcel->digest, base);

	parcel->whole = parcel->difference = NULL;
	if (!parcel->header.has_base)
		parcel->whole = base64_parameter(message);
	else if (VARSIZE(message) + MIN_BYTES_SAVED <= bloom_shape_bytes(filter->shape))
		parcel->difference = base64_parameter(message);
}

void
bloom_parcel_address(BloomParcel *parcel, BloomLink *link, const BloomJob *job, uint32 tally,
					 BloomCondition *condition)
{
	BloomHeader *header = &parcel->header;
	bool as_difference;

	if (header->tally != tally ||
		memcmp(&header->format, &link->format, sizeof(BloomKeyFormat)) != 0)
	{
		header->format = link->format;
		header->tally = tally;
		pack_parcel(parcel);
	}
	as_difference = parcel->difference != NULL && server_holds(link, &header->base);
	if (!as_difference && parcel->whole == NULL)
	{
		BloomHeader plain = *header;

		parcel->whole =
			base64_parameter(bloom_write_filter(&plain, parcel->filter, &parcel->digest, NULL));
	}

	condition->before = psprintf("%s.joinery_bloom_test(decode(", link->schema);
	condition->parameter = as_difference ? parcel->difference : parcel->whole;
	condition->after = call_ending(link, "");

	parcel->traffic->filters_sent++;
	parcel->traffic->bytes_sent += parameter_bytes(condition->parameter);
	count_filter(parcel->traffic, job, parcel->filter->shape, parameter_bytes(condition->parameter),
				 as_difference);
}

void
bloom_parcel_close(BloomParcel *parcel)
{
	if (parcel->header.label != 0)
		bloom_cache_store(parcel->header.label, &parcel->digest, parcel->filter);
}

BloomFilter *
bloom_fetch_filter(BloomLink *link, const BloomCondition *condition, const BloomJob *job,
				   BloomShape shape, uint32 purpose, BloomTraffic *traffic)
{
	BloomHeader header = {shape, link->format, cache_label(link, shape, purpose)};
	const BloomCached *base = bloom_cache_latest(header.label, shape);
	BloomCondition aggregate;
	BloomFilter *filter;
	char *answer;
	Datum text;
	bytea *message;

	if (base != NULL)
	{
		header.has_base = true;
		header.base = base->digest;
	}
	aggregate.before = psprintf("encode(%s.joinery_bloom_build(decode(", link->schema);
	aggregate.parameter = base64_parameter(bloom_write_request(&header));
	aggregate.after = call_ending(link, ", 'base64')");
	answer = bloom_site_aggregate(link->site, &aggregate, condition);
	if (answer == NULL)
		return NULL;

	text = CStringGetTextDatum(answer);
	message =
		DatumGetByteaPP(DirectFunctionCall2(binary_decode, text, CStringGetTextDatum("base64")));
	filter = bloom_read_filter(message, &header);

	traffic->filters_received++;
	traffic->bytes_received += (int64) strlen(answer);
	count_filter(traffic, job, filter->shape, (int64) strlen(answer), header.has_base);
	pfree(message);
	pfree(DatumGetPointer(text));
	pfree(answer);
	return filter;
}

int64
bloom_fetch_tally(BloomLink *link, uint32 tally)
{
	char *answer = bloom_site_ask(
		link->site, psprintf("SELECT %s.joinery_bloom_removed($1::integer)", link->schema),
		list_make1(bloom_text_parameter(psprintf("%d", (int32) tally))), 1)[0];

	return answer ? pg_strtoint64(answer) : 0;
}

/*
 * parcel.c
 *	  Sending filters to remote scans, and having them built there.
 *
 * Both ends cache a filter that has travelled. The next is built afresh all the same, but may then
 * travel as a difference. Connections get replaced, so the sender of a difference first makes sure
 * that the receiver has its base: we ask the remote server, and tell it what we have.
 */
#include "postgres.h"

#include "common/hashfn.h"
#include "utils/builtins.h"

#include "join_nodes/bloom/remote/remote_cursor.h"
#include "join_nodes/bloom/remote/parcel.h"

/* A difference must save this much to be worth the question whether its base is there. */
#define MIN_BYTES_SAVED 2048

/* A parcel's messages for the scans that share a header. Either may be missing. */
typedef struct Packing
{
	BloomHeader header;
	char *whole;
	char *difference;
} Packing;

struct BloomParcel
{
	const BloomFilter *filter;
	BloomDigest digest;
	uint32 label;
	List *packings;
	BloomTraffic *traffic;
};

struct BloomDelivery
{
	BloomParcel *parcel;
	BloomLink *link;
	BloomJob job;
	Packing *packing;
	BloomAnswer *holds_base;
	BloomCondition *condition;
};

struct BloomOrder
{
	BloomJob job;
	BloomTraffic *traffic;
	BloomAnswer *answer;
};

static char *
in_base64(bytea *bytes)
{
	Datum encoded =
		DirectFunctionCall2(binary_encode, PointerGetDatum(bytes), CStringGetTextDatum("base64"));
	char *string = TextDatumGetCString(encoded);

	pfree(bytes);
	pfree(DatumGetPointer(encoded));
	return string;
}

/* Is the same for the same scan in the next run of the query. */
static uint32
cache_label(const BloomLink *link, BloomShape shape, uint32 purpose)
{
	const char *sql = link->site->sql;
	uint32 label = hash_bytes((const unsigned char *) sql, (int) strlen(sql));

	if (bloom_cache_kb == 0 || bloom_shape_bytes(shape) < MIN_BYTES_SAVED)
		return 0;
	label = hash_combine(label, hash_bytes((const unsigned char *) link->condition.columns,
										   sizeof(link->condition.columns)));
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

static size_t
room_for_filter(List *links)
{
	size_t room = SIZE_MAX;
	ListCell *cell;

	foreach(cell, links)
		room = Min(room, bloom_max_remote_filter_bytes(((BloomLink *) lfirst(cell))->table));
	return room;
}

BloomShape
bloom_parcel_shape(const BloomJob *job, List *links, uint32 purpose)
{
	BloomShape shape = bloom_best_shape(job, room_for_filter(links));

	if (bloom_fixed_filter_bits > 0)
		return shape;
	return bloom_cache_similar_shape(cache_label(linitial(links), shape, purpose), shape);
}

BloomParcel *
bloom_parcel(const BloomFilter *filter, List *links, uint32 purpose, BloomTraffic *traffic)
{
	BloomParcel *parcel = palloc(sizeof(BloomParcel));

	*parcel = (BloomParcel){filter, bloom_digest(filter),
							cache_label(linitial(links), filter->shape, purpose), NIL, traffic};
	return parcel;
}

/* Writes the first message for a header: the difference if that pays, or else the whole filter. */
static Packing *
packing_for(BloomParcel *parcel, const BloomKeyFormat *format, uint32 tally)
{
	const BloomFilter *filter = parcel->filter;
	Packing *packing;
	bytea *message;
	ListCell *cell;

	foreach(cell, parcel->packings)
	{
		packing = lfirst(cell);
		if (packing->header.tally == tally &&
			memcmp(&packing->header.format, format, sizeof(BloomKeyFormat)) == 0)
			return packing;
	}
	packing = palloc0(sizeof(Packing));
	packing->header = (BloomHeader){.format = *format, .label = parcel->label, .tally = tally};
	message = bloom_write_filter(&packing->header, filter, &parcel->digest,
								 bloom_cache_latest(parcel->label, filter->shape));
	if (!packing->header.has_base)
		packing->whole = in_base64(message);
	else if (VARSIZE(message) + MIN_BYTES_SAVED <= bloom_shape_bytes(filter->shape))
		packing->difference = in_base64(message);
	parcel->packings = lappend(parcel->packings, packing);
	return packing;
}

BloomDelivery *
bloom_delivery(BloomParcel *parcel, BloomLink *link, const BloomJob *job, uint32 tally,
			   BloomCondition *condition)
{
	BloomDelivery *delivery = palloc(sizeof(BloomDelivery));

	*delivery = (BloomDelivery){parcel, link,	  *job, packing_for(parcel, &link->format, tally),
								NULL,	condition};
	return delivery;
}

static BloomExchange *
ask_for_base(BloomDelivery *delivery)
{
	BloomLink *link = delivery->link;
	BloomExchange *exchange = bloom_exchange(bloom_site_connection(link->site));
	char *hex = palloc0(2 * sizeof(BloomDigest) + 1);

	hex_encode((const char *) delivery->packing->header.base.bytes, sizeof(BloomDigest), hex);
	delivery->holds_base = bloom_exchange_query(
		exchange, psprintf("SELECT %s.joinery_bloom_cached(decode($1::text, 'hex'))", link->schema),
		list_make1(hex));
	return exchange;
}

static void
fill_condition(const BloomDelivery *delivery)
{
	const char *held = delivery->holds_base ? bloom_answer_value(delivery->holds_base, 0, 0) : NULL;
	bool as_difference = held != NULL && held[0] == 't';
	BloomCondition *condition = delivery->condition;
	BloomParcel *parcel = delivery->parcel;
	Packing *packing = delivery->packing;
	int64 bytes;

	if (!as_difference && packing->whole == NULL)
	{
		BloomHeader plain = packing->header;

		packing->whole =
			in_base64(bloom_write_filter(&plain, parcel->filter, &parcel->digest, NULL));
	}
	condition->values[0] = as_difference ? packing->difference : packing->whole;
	condition->schema = delivery->link->schema;
	condition->fenced = delivery->link->fenced || delivery->link->parts > 1;
	condition->batches = NULL;
	condition->needs_no_facts = false;

	Assert(condition->values[0] != NULL);
	bytes = (int64) strlen(condition->values[0]);
	parcel->traffic->filters_sent++;
	parcel->traffic->bytes_sent += bytes;
	count_filter(parcel->traffic, &delivery->job, parcel->filter->shape, bytes, as_difference);
	if (parcel->label != 0)
		bloom_cache_store(parcel->label, &parcel->digest, parcel->filter);
}

void
bloom_deliver(List *deliveries)
{
	List *exchanges = NIL;
	ListCell *cell;

	foreach(cell, deliveries)
		if (((BloomDelivery *) lfirst(cell))->packing->difference != NULL)
			exchanges = lappend(exchanges, ask_for_base(lfirst(cell)));
	bloom_run_exchanges(exchanges);
	foreach(cell, deliveries)
		fill_condition(lfirst(cell));
}

BloomOrder *
bloom_order_filter(BloomLink *link, BloomCondition *condition, const BloomJob *job,
				   BloomShape shape, uint32 purpose, BloomTraffic *traffic, List **exchanges)
{
	BloomSite *site = link->site;
	BloomHeader header = {shape, link->format, cache_label(link, shape, purpose)};
	const BloomCached *base = bloom_cache_latest(header.label, shape);
	BloomExchange *exchange = bloom_exchange(bloom_site_connection(site));
	List *parameters = bloom_site_parameters(site);
	BloomCondition request = link->condition;
	BloomOrder *order = palloc(sizeof(BloomOrder));
	char *aggregate;
	char *source;

	/* Another shard's answer, read before this one, must not push the base out of the cache. */
	if (base != NULL)
	{
		(void) bloom_cache_pin(&base->digest);
		header.has_base = true;
		header.base = base->digest;
	}
	request.schema = link->schema;
	request.values[0] = in_base64(bloom_write_request(&header));
	aggregate = bloom_remote_call("joinery_bloom_build", &request, &parameters);
	source = bloom_restricted_source(site->sql, list_length(site->fetched), list_make1(condition),
									 &parameters);
	*order = (BloomOrder){*job, traffic};
	order->answer = bloom_exchange_query(
		exchange, psprintf("SELECT encode(%s, 'base64') FROM %s", aggregate, source), parameters);
	*exchanges = lappend(*exchanges, exchange);
	return order;
}

bool
bloom_receive_filter(const BloomOrder *order, BloomFilter **filter)
{
	char *answer = bloom_answer_value(order->answer, 0, 0);
	BloomHeader header;
	Datum text;
	bytea *message;

	*filter = NULL;
	if (answer == NULL)
		return order->answer->given;

	text = CStringGetTextDatum(answer);
	message =
		DatumGetByteaPP(DirectFunctionCall2(binary_decode, text, CStringGetTextDatum("base64")));
	*filter = bloom_read_filter(message, &header);

	order->traffic->filters_received++;
	order->traffic->bytes_received += (int64) strlen(answer);
	count_filter(order->traffic, &order->job, (*filter)->shape, (int64) strlen(answer),
				 header.has_base);
	pfree(message);
	pfree(DatumGetPointer(text));
	pfree(answer);
	return true;
}

int64
bloom_fetch_tally(BloomLink *link, uint32 tally)
{
	BloomExchange *exchange;
	BloomAnswer *answer;
	const char *removed;

	if (link->schema == NULL)
		return 0;
	exchange = bloom_exchange(bloom_site_connection(link->site));
	answer = bloom_exchange_query(
		exchange, psprintf("SELECT %s.joinery_bloom_removed($1::integer)", link->schema),
		list_make1(psprintf("%d", (int32) tally)));
	bloom_run_exchanges(list_make1(exchange));
	removed = bloom_answer_value(answer, 0, 0);
	return removed ? pg_strtoint64(removed) : 0;
}

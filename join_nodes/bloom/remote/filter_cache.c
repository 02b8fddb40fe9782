/*
 * filter_cache.c
 *	  The filters that this session last sent or received.
 *
 * A cached filter is never applied to rows. It is only the base from which a freshly built one is
 * sent as a difference, and the result is checked against the fresh one's digest. So an entry may
 * be arbitrarily old, and losing one costs bytes only.
 *
 * A label says which entry is likely to be a good base: successive filters of one join share it.
 */
#include "postgres.h"

#include "access/xact.h"
#include "common/cryptohash.h"
#include "common/sha2.h"
#include "lib/ilist.h"
#include "port/pg_bswap.h"
#include "utils/memutils.h"

#include "join_nodes/bloom/remote/filter_cache.h"

/* Keeps the searches short when filters are tiny. */
#define MAX_ENTRIES 256

/* The optimum is flat: a filter this much larger or smaller moves hardly more bytes. */
#define SIMILAR_SIZE 1.2

typedef struct CacheEntry
{
	dlist_node link; /* the most recently stored come first */
	uint32 label;
	TimestampTz pinned_in; /* start of the transaction that was promised this entry */
	BloomCached cached;
} CacheEntry;

int bloom_cache_kb = 16 * 1024;

static dlist_head entries = DLIST_STATIC_INIT(entries);
static int entry_count;
static size_t cached_bytes;
static MemoryContext cache_context;

/* A truncated SHA-256 of the shape and the words, in network byte order. */
BloomDigest
bloom_digest(const BloomFilter *filter)
{
	pg_cryptohash_ctx *context = pg_cryptohash_create(PG_SHA256);
	size_t nwords = bloom_shape_words(filter->shape);
	uint32 chunk[256] = {pg_hton32(filter->shape.nblocks), pg_hton32(filter->shape.nhashes)};
	uint8 sha[PG_SHA256_DIGEST_LENGTH];
	BloomDigest digest;
	bool failed = pg_cryptohash_init(context) < 0 ||
				  pg_cryptohash_update(context, (uint8 *) chunk, 2 * sizeof(uint32)) < 0;

	for (size_t done = 0; done < nwords && !failed; done += lengthof(chunk))
	{
		size_t count = Min(nwords - done, lengthof(chunk));

		for (size_t i = 0; i < count; i++)
			chunk[i] = pg_hton32(filter->words[done + i]);
		failed = pg_cryptohash_update(context, (uint8 *) chunk, count * sizeof(uint32)) < 0;
	}
	if (failed || pg_cryptohash_final(context, sha, sizeof(sha)) < 0)
		elog(ERROR, "could not compute the digest of a Bloom filter: %s",
			 pg_cryptohash_error(context));
	pg_cryptohash_free(context);
	memcpy(digest.bytes, sha, sizeof(digest.bytes));
	return digest;
}

static CacheEntry *
find_entry(const BloomDigest *digest)
{
	dlist_iter iter;

	dlist_foreach(iter, &entries)
	{
		CacheEntry *entry = dlist_container(CacheEntry, link, iter.cur);

		if (memcmp(&entry->cached.digest, digest, sizeof(BloomDigest)) == 0)
			return entry;
	}
	return NULL;
}

static CacheEntry *
latest_entry(uint32 label, BloomShape shape)
{
	dlist_iter iter;

	dlist_foreach(iter, &entries)
	{
		CacheEntry *entry = dlist_container(CacheEntry, link, iter.cur);

		if (entry->label == label && bloom_shape_equal(entry->cached.filter->shape, shape))
			return entry;
	}
	return NULL;
}

const BloomCached *
bloom_cache_find(const BloomDigest *digest)
{
	CacheEntry *entry = find_entry(digest);

	return entry ? &entry->cached : NULL;
}

const BloomCached *
bloom_cache_latest(uint32 label, BloomShape shape)
{
	CacheEntry *entry = bloom_cache_kb > 0 ? latest_entry(label, shape) : NULL;

	return entry ? &entry->cached : NULL;
}

BloomShape
bloom_cache_similar_shape(uint32 label, BloomShape shape)
{
	dlist_iter iter;

	dlist_foreach(iter, &entries)
	{
		CacheEntry *entry = dlist_container(CacheEntry, link, iter.cur);
		BloomShape cached = entry->cached.filter->shape;

		if (entry->label == label && abs(cached.nhashes - shape.nhashes) <= 1 &&
			Max(cached.nblocks, shape.nblocks) <= SIMILAR_SIZE * Min(cached.nblocks, shape.nblocks))
			return cached;
	}
	return shape;
}

/* Promises, if the filter is here, that it stays until the transaction ends. */
bool
bloom_cache_pin(const BloomDigest *digest)
{
	CacheEntry *entry = find_entry(digest);

	if (entry)
		entry->pinned_in = GetCurrentTransactionStartTimestamp();
	return entry != NULL;
}

static void
evict_unless_pinned(CacheEntry *entry)
{
	if (entry->pinned_in == GetCurrentTransactionStartTimestamp())
		return;
	dlist_delete(&entry->link);
	entry_count--;
	cached_bytes -= bloom_shape_bytes(entry->cached.filter->shape);
	pfree(entry->cached.filter);
	pfree(entry);
}

static bool
make_room(size_t bytes)
{
	size_t limit = (size_t) bloom_cache_kb * 1024;
	dlist_node *node = entries.head.prev;

	if (bytes > limit)
		return false;
	while (entry_count >= MAX_ENTRIES || cached_bytes + bytes > limit)
	{
		CacheEntry *oldest;

		if (node == &entries.head)
			return false;
		oldest = dlist_container(CacheEntry, link, node);
		node = node->prev;
		evict_unless_pinned(oldest);
	}
	return true;
}

/* Keeps a copy of the filter in place of its label's last one, if there is room. */
void
bloom_cache_store(uint32 label, const BloomDigest *digest, const BloomFilter *filter)
{
	CacheEntry *entry = latest_entry(label, filter->shape);
	MemoryContext caller;
	BloomFilter *copy;

	if (entry && memcmp(&entry->cached.digest, digest, sizeof(BloomDigest)) == 0)
	{
		dlist_move_head(&entries, &entry->link);
		return;
	}
	if (entry)
		evict_unless_pinned(entry);
	if (!make_room(bloom_shape_bytes(filter->shape)))
		return;

	if (cache_context == NULL)
		cache_context =
			AllocSetContextCreate(TopMemoryContext, "Bloom filter cache", ALLOCSET_SMALL_SIZES);
	caller = MemoryContextSwitchTo(cache_context);
	copy = bloom_filter_copy(filter);
	entry = palloc0(sizeof(CacheEntry));
	MemoryContextSwitchTo(caller);

	entry->label = label;
	entry->cached = (BloomCached){*digest, copy};
	dlist_push_head(&entries, &entry->link);
	entry_count++;
	cached_bytes += bloom_shape_bytes(filter->shape);
}

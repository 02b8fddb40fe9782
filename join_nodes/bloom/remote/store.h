/*
 * store.h
 *	  Rows set aside as plain bytes, in memory and then in a temporary file.
 */
#ifndef JOINERY_BLOOM_REMOTE_STORE_H
#define JOINERY_BLOOM_REMOTE_STORE_H

typedef struct BloomStore BloomStore;

extern BloomStore *bloom_store_create(MemoryContext context, int memory_kb);
extern void bloom_store_put(BloomStore *store, const void *row, Size bytes);

/* Would a further row of this size go to a file? */
extern bool bloom_store_is_full(const BloomStore *store, Size bytes);

/* The next row, aligned, and valid until the next call; NULL at the end. */
extern void *bloom_store_next(BloomStore *store, Size *bytes);
extern void bloom_store_rewind(BloomStore *store);

/* Sets *store to NULL, which it may be already. */
extern void bloom_store_close(BloomStore **store);

#endif

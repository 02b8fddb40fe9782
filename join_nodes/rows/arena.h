/*
 * arena.h
 *	  Memory for many rows that are freed together, with no overhead for each.
 */
#ifndef JOINERY_ROWS_ARENA_H
#define JOINERY_ROWS_ARENA_H

typedef struct ArenaBlock ArenaBlock;

typedef struct Arena
{
	char *free;
	char *end;
	Size used;		/* in the blocks in use, their free ends included */
	Size allocated; /* the same, and the spare blocks */
	Size max_block_size;
	ArenaBlock *blocks;
	ArenaBlock *spare;
	MemoryContext context;
} Arena;

/* Blocks come from the current memory context, and are a small part of "budget" at most. */
extern void arena_init(Arena *arena, Size budget);

/* Forgets the contents, but keeps ordinary blocks as spares: fresh pages are slow to touch. */
extern void arena_reset(Arena *arena);

/* Frees all blocks.  The arena can be used again. */
extern void arena_release(Arena *arena);

extern void arena_grow(Arena *arena, Size size);

/* "size" is a multiple of MAXIMUM_ALIGNOF. */
static inline void *
arena_alloc(Arena *arena, Size size)
{
	if (unlikely(size > (Size) (arena->end - arena->free)))
		arena_grow(arena, size);
	arena->free += size;
	return arena->free - size;
}

#endif

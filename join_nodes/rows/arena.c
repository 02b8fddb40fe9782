/*
 * arena.c
 *	  Blocks of memory for rows.
 */
#include "postgres.h"

#include "support/huge_pages.h"
#include "join_nodes/rows/arena.h"

#define MIN_BLOCK_SIZE ((Size) 1024)
#define MAX_BLOCK_SIZE ((Size) 8 * 1024 * 1024)
#define BLOCKS_IN_BUDGET 16

struct ArenaBlock
{
	ArenaBlock *next;
	Size size;
};

void
arena_init(Arena *arena, Size budget)
{
	memset(arena, 0, sizeof(Arena));
	arena->max_block_size = MIN_BLOCK_SIZE;
	while (arena->max_block_size * 2 <= Min(budget / BLOCKS_IN_BUDGET, MAX_BLOCK_SIZE))
		arena->max_block_size *= 2;
	arena->context = CurrentMemoryContext;
}

static void
free_block(Arena *arena, ArenaBlock *block)
{
	arena->allocated -= block->size;
	pfree(block);
}

static void
free_spares(Arena *arena)
{
	while (arena->spare != NULL)
	{
		ArenaBlock *block = arena->spare;

		arena->spare = block->next;
		free_block(arena, block);
	}
}

void
arena_reset(Arena *arena)
{
	while (arena->blocks != NULL)
	{
		ArenaBlock *block = arena->blocks;

		arena->blocks = block->next;
		if (block->size > arena->max_block_size)
			free_block(arena, block);
		else
		{
			block->next = arena->spare;
			arena->spare = block;
		}
	}
	arena->free = arena->end = NULL;
	arena->used = 0;
}

void
arena_release(Arena *arena)
{
	arena_reset(arena);
	free_spares(arena);
}

void
arena_grow(Arena *arena, Size size)
{
	Size needed = MAXALIGN(sizeof(ArenaBlock)) + size;
	ArenaBlock *block = NULL;

	/* A spare that is too small is freed, so that spares never add to the peak. */
	while (block == NULL && arena->spare != NULL)
	{
		ArenaBlock *spare = arena->spare;

		arena->spare = spare->next;
		if (spare->size >= needed)
			block = spare;
		else
			free_block(arena, spare);
	}
	if (block == NULL)
	{
		Size block_size = MIN_BLOCK_SIZE;

		while (block_size < Min(Max(arena->used, 8 * needed), arena->max_block_size))
			block_size *= 2;

		/* A wide row would leave much of an ordinary block unused. */
		if (needed > block_size / 4)
			block_size = needed;
		block = MemoryContextAllocHuge(arena->context, block_size);
		advise_filling(block, block_size);
		block->size = block_size;
		arena->allocated += block_size;
	}
	block->next = arena->blocks;
	arena->blocks = block;
	arena->used += block->size;
	arena->free = (char *) block + MAXALIGN(sizeof(ArenaBlock));
	arena->end = (char *) block + block->size;
}

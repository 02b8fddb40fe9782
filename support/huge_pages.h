/*
 * huge_pages.h
 *	  Asks the kernel to back an array with huge pages, or with all of its pages at once.
 *
 * A join touches its memory once and frees it, so page faults can be a third of its time.
 */
#ifndef JOINERY_HUGE_PAGES_H
#define JOINERY_HUGE_PAGES_H

#ifdef __linux__
#include <sys/mman.h>
#include <unistd.h>
#endif

#define HUGE_PAGE_BYTES ((Size) 2 * 1024 * 1024)
#define MIN_POPULATED_BYTES ((Size) 64 * 1024)

/* Call it before the memory is first written. It is only a hint, so a failure is ignored. */
static inline void
advise_huge_pages(void *start, Size size)
{
#ifdef MADV_HUGEPAGE
	if (size < HUGE_PAGE_BYTES)
		return;

	/* Rounding outwards keeps the allocator's mapping in one piece, which realloc() can move. */
	Size page = sysconf(_SC_PAGESIZE);
	Size before = (uintptr_t) start % page;

	(void) madvise((char *) start - before, TYPEALIGN(page, before + size), MADV_HUGEPAGE);
#endif
}

/* For an array that is about to be filled: if it is too small for a huge page, saves its faults. */
static inline void
advise_filling(void *start, Size size)
{
	advise_huge_pages(start, size);
#ifdef MADV_POPULATE_WRITE
	if (size < MIN_POPULATED_BYTES || size >= HUGE_PAGE_BYTES)
		return;

	Size before = (uintptr_t) start % sysconf(_SC_PAGESIZE);

	(void) madvise((char *) start - before, before + size, MADV_POPULATE_WRITE);
#endif
}

#endif

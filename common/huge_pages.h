/*
 * huge_pages.h
 *	  Asks the kernel to back a large array with huge pages.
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

#endif

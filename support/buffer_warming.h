/*
 * buffer_warming.h
 *	  Making the CPU ready for ReadBuffer() of several cached pages.
 */
#ifndef JOINERY_BUFFER_WARMING_H
#define JOINERY_BUFFER_WARMING_H

#include "storage/block.h"
#include "utils/relcache.h"

#define WARM_BUFFERS_MAX 16

/* Has no effect but on time. The caller holds no buffer mapping lock. */
extern void warm_buffers(Relation relation, const BlockNumber *blocks, int count);

#endif

/*
 * buffer_warming.c
 *	  Making the CPU ready for ReadBuffer() of several cached pages.
 *
 * With large shared buffers, most of ReadBuffer()'s time goes on cache misses in the buffer table,
 * and the atomic operations around each look-up keep them from overlapping with the next one's.
 * Look-ups made back to back do overlap, and leave the table's entries in the cache.
 */
#include "postgres.h"

#include "storage/buf_internals.h"
#include "storage/bufmgr.h"
#include "utils/rel.h"

#include "support/buffer_warming.h"
#include "support/compat.h"

void
warm_buffers(Relation relation, const BlockNumber *blocks, int count)
{
	BufferTag tags[WARM_BUFFERS_MAX];
	uint32 hashes[WARM_BUFFERS_MAX];
	int found[WARM_BUFFERS_MAX];
	int locked = 0;

	Assert(count <= WARM_BUFFERS_MAX);
	if (count < 2 || RelationUsesLocalBuffers(relation))
		return;

	/* Never waiting, we may take the locks in any order. */
	for (int i = 0; i < count; i++)
	{
		compat_init_buffer_tag(&tags[locked], relation, blocks[i]);
		hashes[locked] = BufTableHashCode(&tags[locked]);
		if (LWLockConditionalAcquire(BufMappingPartitionLock(hashes[locked]), LW_SHARED))
			locked++;
	}
	for (int i = 0; i < locked; i++)
		found[i] = BufTableLookup(&tags[i], hashes[i]);
	for (int i = locked - 1; i >= 0; i--)
	{
		LWLockRelease(BufMappingPartitionLock(hashes[i]));
		if (found[i] >= 0)
			__builtin_prefetch(GetBufferDescriptor(found[i]));
	}
}

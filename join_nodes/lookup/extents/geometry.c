/*
 * geometry.c
 *	  The bounding box and the SRID of a PostGIS geometry.
 *
 * On disk, a geometry starts with three bytes of SRID and one of flags.  Then come, if the flags
 * say so, eight bytes of further flags, and a box of floats: the two ends of x, then those of y.
 * Last come a 32-bit type, a 32-bit count and the coordinates.  All but the smallest have such a
 * box, so the first bytes are enough even of a toasted value.  Without a box we read a point
 * ourselves, and ask PostGIS about anything else.
 */
#include "postgres.h"

#include "utils/geo_decls.h"

#include "join_nodes/lookup/extents/geometry.h"
#include "support/compat.h"

#define SRID_BYTES 3
#define HEAD_BYTES 48

#define FLAG_HAS_BOX 0x04
#define FLAG_EXTENDED 0x10 /* only in the second version */
#define FLAG_SECOND_VERSION 0x40
#define FLAGS_UNKNOWN 0x88 /* a box on the sphere, or a later version */

#define TYPE_POINT 1

/* At least HEAD_BYTES, if there are as many; they need not be aligned. */
static const uint8 *
read_head(Datum geometry)
{
	struct varlena *stored = (struct varlena *) DatumGetPointer(geometry);

	if (VARATT_IS_EXTERNAL(stored) || VARATT_IS_COMPRESSED(stored))
		stored = PG_DETOAST_DATUM_SLICE(geometry, 0, HEAD_BYTES);
	return (const uint8 *) VARDATA_ANY(stored);
}

static int32
srid_in(const uint8 *head)
{
	return head[0] << 16 | head[1] << 8 | head[2];
}

int32
geometry_srid(Datum geometry)
{
	return srid_in(read_head(geometry));
}

static bool
read_stored_box(const uint8 *head, GeometryBox *box)
{
	uint8 flags = head[SRID_BYTES];
	const uint8 *at = head + SRID_BYTES + 1;
	uint32 type_and_count[2];
	float ends[2][2];

	if (flags & FLAGS_UNKNOWN)
		return false;
	if ((flags & FLAG_SECOND_VERSION) && (flags & FLAG_EXTENDED))
		at += sizeof(uint64);
	if (flags & FLAG_HAS_BOX)
	{
		memcpy(ends, at, sizeof(ends));
		for (int i = 0; i < 2; i++)
		{
			box->low[i] = ends[i][0];
			box->high[i] = ends[i][1];
		}
		return true;
	}
	memcpy(type_and_count, at, sizeof(type_and_count));
	if (type_and_count[0] != TYPE_POINT || type_and_count[1] != 1)
		return false;
	memcpy(box->low, at + sizeof(type_and_count), sizeof(box->low));
	memcpy(box->high, box->low, sizeof(box->high));
	return true;
}

void
geometry_read_box(Datum geometry, FmgrInfo *to_box, GeometryBox *box)
{
	const uint8 *head = read_head(geometry);
	LOCAL_FCINFO(call, 1);

	box->srid = srid_in(head);
	box->empty = false;
	if (read_stored_box(head, box))
		return;

	InitFunctionCallInfoData(*call, to_box, 1, InvalidOid, NULL, NULL);
	call->args[0] = (NullableDatum){geometry, false};

	const BOX *computed = DatumGetBoxP(FunctionCallInvoke(call));

	if (call->isnull)
		*box = (GeometryBox){.srid = box->srid, .empty = true};
	else
		*box = (GeometryBox){.srid = box->srid,
							 .low = {computed->low.x, computed->low.y},
							 .high = {computed->high.x, computed->high.y}};
}

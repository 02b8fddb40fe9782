/*
 * geometry.h
 *	  The bounding box and the SRID of a PostGIS geometry.
 */
#ifndef JOINERY_EXTENTS_GEOMETRY_H
#define JOINERY_EXTENTS_GEOMETRY_H

#include "fmgr.h"

typedef struct GeometryBox
{
	int32 srid; /* as it is stored */
	bool empty;
	double low[2];
	double high[2];
} GeometryBox;

/* Both may leak memory.  "to_box" is PostGIS's cast from geometry to box. */
extern void geometry_read_box(Datum geometry, FmgrInfo *to_box, GeometryBox *box);
extern int32 geometry_srid(Datum geometry);

#endif

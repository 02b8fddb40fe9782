/*
 * joinery.c
 *	  Loading of the library.
 */
#include "postgres.h"

#include "fmgr.h"
#include "utils/guc.h"

#include "common/cpu.h"

PG_MODULE_MAGIC;

PGDLLEXPORT void _PG_init(void);

void
_PG_init(void)
{
	cpu_define_setting();
	MarkGUCPrefixReserved("joinery");
}

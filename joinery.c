/*
 * joinery.c
 *	  Loading of the library.
 */
#include "postgres.h"

#include "fmgr.h"
#include "utils/guc.h"

#include "bbtree_am/options.h"
#include "support/cpu.h"
#include "join_nodes/methods.h"

PG_MODULE_MAGIC;

PGDLLEXPORT void _PG_init(void);

void
_PG_init(void)
{
	cpu_define_setting();
	bbtree_init();
	join_methods_init();
	MarkGUCPrefixReserved("joinery");
}

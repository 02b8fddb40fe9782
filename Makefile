MODULE_big = joinery
PGFILEDESC = "joinery - the BB+ tree index and five join methods"
EXTVERSION = 0.1.0

SOURCES = joinery.c $(sort $(wildcard common/*.c bbtree_am/*.c join_nodes/*.c join_nodes/*/*.c))
OBJS = $(SOURCES:.c=.o)
SQL_PARTS = joinery.sql $(sort $(wildcard common/*.sql bbtree_am/*.sql join_nodes/*.sql join_nodes/*/*.sql))

MODULEDIR = extension
DATA_built = joinery.control joinery--$(EXTVERSION).sql
EXTRA_CLEAN = $(OBJS:.o=.d)

PG_CPPFLAGS = -I.
PG_CFLAGS = -MMD -MP

# The JIT has nothing to inline from this library, so its bitcode would only cost build time.
override with_llvm = no

PG_CONFIG ?= pg_config
PGXS := $(shell $(PG_CONFIG) --pgxs)
include $(PGXS)

override CFLAGS += -Wno-declaration-after-statement -fno-semantic-interposition

joinery.control: contrib.control
	cp $< $@

joinery--$(EXTVERSION).sql: $(SQL_PARTS)
	cat $^ >$@

-include $(OBJS:.o=.d)

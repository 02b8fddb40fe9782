MODULE_big = joinery
PGFILEDESC = "joinery - the BB+ tree index and five join methods"
EXTVERSION := $(shell sed -n "s/^default_version = '\(.*\)'/\1/p" contrib.control)

SOURCES = joinery.c $(sort $(wildcard support/*.c bbtree_am/*.c join_nodes/*.c join_nodes/*/*.c join_nodes/*/*/*.c))
OBJS = $(SOURCES:.c=.o)
TEST_LIBRARIES = sql/filter_probe bench/step_timer

MODULEDIR = extension
DATA = $(wildcard joinery--*.sql)
DATA_built = joinery.control
EXTRA_CLEAN = $(OBJS:.o=.d) $(foreach suffix,.o .d $(DLSUFFIX),$(TEST_LIBRARIES:=$(suffix))) .built-for exports.map

REGRESS = setup $(filter-out setup,$(sort $(basename $(notdir $(wildcard sql/*.sql)))))
REGRESS_OPTS = --encoding=UTF8 --no-locale
ISOLATION = $(sort $(basename $(notdir $(wildcard specs/*.spec))))
ISOLATION_OPTS = $(REGRESS_OPTS) --load-extension=joinery
# TAP tests start servers of their own, which root may not do. "make test" changes user for them.
TAP_TESTS = $(filter-out 0,$(shell id -u))

# Bloom Join speaks on postgres_fdw's connections.
PG_CPPFLAGS = -I. -I$(libpq_srcdir)
SHLIB_LINK_INTERNAL = $(libpq)
PG_CFLAGS = -MMD -MP

# The JIT has nothing to inline from this library, so its bitcode would only cost build time.
override with_llvm = no

PG_CONFIG ?= pg_config
PGXS := $(wildcard $(shell $(PG_CONFIG) --pgxs 2>/dev/null))
SERVER_HEADERS := $(wildcard $(shell $(PG_CONFIG) --includedir-server 2>/dev/null)/postgres.h)

ifneq ($(and $(PGXS),$(SERVER_HEADERS)),)
include $(PGXS)
else
all install installcheck uninstall clean:
	$(error $(PG_CONFIG) finds no PostgreSQL server headers: run "scripts/require build", or set PG_CONFIG)
endif

override CFLAGS += -Wno-declaration-after-statement -fno-semantic-interposition
PG_PROVE_FLAGS += -I t

installcheck: export PGOPTIONS += -c session_preload_libraries=joinery

# The tests and the benchmarks reach some kernels through libraries that are never installed.
KERNELS = $(addprefix support/,cpu.o external_sort.o hash.o intersect.o radix_sort.o run_merger.o \
	sealed_filter.o sealed_intersect.o spill.o temp_file.o) join_nodes/rows/row.o
installcheck test-libraries: $(TEST_LIBRARIES:=$(DLSUFFIX))
$(TEST_LIBRARIES:=$(DLSUFFIX)): $(KERNELS)
$(TEST_LIBRARIES:=$(DLSUFFIX)): private LDFLAGS_SL += $(KERNELS)

joinery.control: contrib.control
	cp $< $@

# PostgreSQL 15 makes every symbol of a library global, where it could collide with another's.
ifeq ($(PORTNAME),linux)
$(shlib): exports.map
$(shlib): private SHLIB_LINK += -Wl,--version-script=exports.map
endif

exports.map: $(SOURCES) $(wildcard */*.h */*/*.h */*/*/*.h)
	@{ echo '{ global: Pg_magic_func; pg_finfo_*;'; \
	  sed -En 's/^PG_FUNCTION_INFO_V1\((\w+)\).*/\1;/p; s/.*PGDLLEXPORT [^(]*\b(\w+)\(.*/\1;/p' $^; \
	  echo 'local: *; };'; } >$@

# Objects built for one server crash another, so a change of PG_CONFIG or COPT rebuilds them.
$(OBJS) $(TEST_LIBRARIES:=.o): .built-for
.built-for: FORCE
	@echo '$(SERVER_HEADERS) $(COPT)' | cmp -s - $@ || echo '$(SERVER_HEADERS) $(COPT)' >$@

-include $(OBJS:.o=.d) $(TEST_LIBRARIES:=.d)

# The targets below install what they lack, and so work without PGXS. See docs/development.md.
.PHONY: FORCE test-libraries demo bench bench-docs test lint format compile-command deb dist check-long

PATTERNS = $(foreach pattern,$(ONLY),'$(pattern)')

demo:
	@scripts/require build python words
	@scripts/staged python3 -m demo $(PATTERNS)

bench:
	@scripts/require build python words genome postgis
	@scripts/staged python3 -m bench --scale=$(or $(SCALE),1) $(if $(PARALLEL),--parallel) $(PATTERNS)

bench-docs:
	@scripts/require python
	@python3 -m bench.publish

test:
	@scripts/require build tap python hypopg
	@scripts/staged scripts/run-tests $(PATTERNS)

lint:
	@scripts/require build tap lint
	@scripts/lint $(ONLY)

format:
	@scripts/require lint
	@scripts/lint --format $(ONLY)

deb:
	@scripts/require deb
	@scripts/package deb $(EXTVERSION)

dist:
	@scripts/require zip
	@scripts/package dist $(EXTVERSION)

check-long:
	@scripts/require build tap python
	@scripts/check-long $(ONLY)

compile-command:
	@echo $(CC) $(filter-out $(PG_CFLAGS),$(CPPFLAGS) $(CFLAGS))

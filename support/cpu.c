/*
 * cpu.c
 *	  Detection of the CPU's vector instructions.
 */
#include "postgres.h"

#include "utils/guc.h"

#include "support/cpu.h"

CpuLevel cpu_level = CPU_PORTABLE;

static int max_vector_level = CPU_AVX512;

static const struct config_enum_entry level_names[] = {{"portable", CPU_PORTABLE, false},
													   {"avx2", CPU_AVX2, false},
													   {"avx512", CPU_AVX512, false},
													   {NULL, 0, false}};

static CpuLevel
detect_level(void)
{
#ifdef CPU_X86
	if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("bmi") ||
		!__builtin_cpu_supports("bmi2") || !__builtin_cpu_supports("popcnt"))
		return CPU_PORTABLE;
	if (!__builtin_cpu_supports("avx512f") || !__builtin_cpu_supports("avx512bw") ||
		!__builtin_cpu_supports("avx512dq") || !__builtin_cpu_supports("avx512vl"))
		return CPU_AVX2;
	return CPU_AVX512;
#else
	return CPU_PORTABLE;
#endif
}

static void
assign_max_vector_level(int level, void *extra)
{
	cpu_level = Min(detect_level(), (CpuLevel) level);
}

void
cpu_define_setting(const char *name)
{
	DefineCustomEnumVariable(name, "Sets the widest vector instructions that joinery may use.",
							 "Instructions that the CPU lacks are never used.", &max_vector_level,
							 CPU_AVX512, level_names, PGC_USERSET, 0, NULL, assign_max_vector_level,
							 NULL);
}

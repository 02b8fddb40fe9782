/*
 * cpu.h
 *	  The choice of vector kernels, made at run time.
 *
 * A kernel is written once for each level, with CPU_TARGET_* on the function, and its caller
 * switches on cpu_level. The portable form is what other architectures run.
 */
#ifndef JOINERY_CPU_H
#define JOINERY_CPU_H

typedef enum CpuLevel
{
	CPU_PORTABLE,
	CPU_AVX2,
	CPU_AVX512
} CpuLevel;

#if defined(__x86_64__) && defined(__GNUC__)
#define CPU_X86 1
#define CPU_TARGET_AVX2 __attribute__((target("avx2,bmi,bmi2,popcnt")))
#define CPU_TARGET_AVX512                                                                          \
	__attribute__((target("avx512f,avx512bw,avx512dq,avx512vl,avx2,bmi,bmi2,popcnt")))
#endif

/* The best level that both this CPU and joinery.max_vector_level allow. */
extern CpuLevel cpu_level;

extern void cpu_define_setting(const char *name);

#endif

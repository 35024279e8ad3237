/* Makes a program see only the instruction sets of a Haswell CPU, when given as LD_PRELOAD.
 *
 * ring, blst and blake3 each choose their code by the CPUID instruction, and have no common switch.
 * Linux can make that instruction fault; the handler here then answers it with the newer features
 * left out. The clock, the caches and the kernel's own code stay this host's.
 */
#define _GNU_SOURCE
#include <asm/prctl.h>
#include <cpuid.h>
#include <signal.h>
#include <stdio.h>
#include <sys/syscall.h>
#include <ucontext.h>
#include <unistd.h>

/* Of all the features in leaf 7, Haswell has these. No ADX, SHA-NI, VAES or AVX-512. */
#define HASWELL_LEAF_7_EBX (bit_FSGSBASE | bit_BMI | bit_AVX2 | bit_BMI2 | 1 << 9 /* ERMS */)

static long allow_cpuid(int allowed) { return syscall(SYS_arch_prctl, ARCH_SET_CPUID, allowed); }

static void answer_cpuid(int number, siginfo_t *info, void *context) {
    greg_t *registers = ((ucontext_t *)context)->uc_mcontext.gregs;
    const unsigned char *code = (const unsigned char *)registers[REG_RIP];
    if (info->si_code != SI_KERNEL || code[0] != 0x0f || code[1] != 0xa2) {
        /* A real fault: let it happen again, and end the process. */
        signal(number, SIG_DFL);
        return;
    }
    unsigned leaf = registers[REG_RAX], subleaf = registers[REG_RCX], a, b, c, d;
    allow_cpuid(1);
    __cpuid_count(leaf, subleaf, a, b, c, d);
    allow_cpuid(0);
    if (leaf == 7) {
        b &= subleaf == 0 ? HASWELL_LEAF_7_EBX : 0;
        a = c = d = 0;
    }
    registers[REG_RAX] = a;
    registers[REG_RBX] = b;
    registers[REG_RCX] = c;
    registers[REG_RDX] = d;
    registers[REG_RIP] += 2;
}

__attribute__((constructor)) static void start(void) {
    struct sigaction action = {.sa_sigaction = answer_cpuid, .sa_flags = SA_SIGINFO};
    if (sigaction(SIGSEGV, &action, NULL) != 0 || allow_cpuid(0) != 0) {
        perror("cannot hide CPU features; this needs cpuid_fault in /proc/cpuinfo");
        _exit(1);
    }
}

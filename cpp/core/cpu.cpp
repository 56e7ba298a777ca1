// Which builds of the kernels this processor can run.
#include <nanobind/nanobind.h>

#if defined(__x86_64__)
#include <cpuid.h>

namespace {

bool has_all(unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; }

// Asks the processor itself: __builtin_cpu_supports needs a runtime that clang-cl does not link.
void append_x86(nanobind::list& names) {
    unsigned eax, ebx, ecx, edx;
    if (!__get_cpuid(1, &eax, &ebx, &ecx, &edx)) return;
    if (!has_all(ecx, bit_OSXSAVE | bit_AVX | bit_FMA)) return;
    if (!__get_cpuid_count(7, 0, &eax, &ebx, &ecx, &edx)) return;

    // The operating system must also save the wide registers when it switches threads.
    constexpr unsigned kYmmState = 0x06, kZmmState = 0xe6;
    unsigned saved;
    __asm__ volatile("xgetbv" : "=a"(saved), "=d"(edx) : "c"(0));

    if (!has_all(saved, kYmmState) || !has_all(ebx, bit_AVX2)) return;
    names.append("avx2");
    constexpr unsigned kAvx512 = bit_AVX512F | bit_AVX512DQ | bit_AVX512VL | bit_AVX512BW;
    if (has_all(saved, kZmmState) && has_all(ebx, kAvx512)) names.append("avx512");
}

}  // namespace
#endif

NB_MODULE(_cpu, module) {
    nanobind::list names;
    names.append("baseline");
#if defined(__x86_64__)
    append_x86(names);
#endif
    module.attr("instruction_sets") = names;
}

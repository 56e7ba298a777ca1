// Vectors as wide as the instruction set, on the vector extensions of GCC and Clang.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>
#include <utility>

#if defined(__AVX2__)
#include <immintrin.h>
#elif defined(__SSE2__)
#include <xmmintrin.h>
#endif

#define ALWAYS_INLINE inline __attribute__((always_inline))
#define NEVER_INLINE __attribute__((noinline))
#define FLATTEN __attribute__((flatten))
#define UNROLLED_FOR(...) _Pragma("GCC unroll 16") for (__VA_ARGS__)

using Index = std::int64_t;

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64, kRegisters = 32;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32, kRegisters = 16;
#elif defined(__aarch64__)
constexpr int kVectorBytes = 16, kRegisters = 32;
#else
constexpr int kVectorBytes = 16, kRegisters = 16;
#endif

template <class T, int Bytes>
struct VectorOf {
    typedef T type __attribute__((vector_size(Bytes)));
    typedef T unaligned __attribute__((vector_size(Bytes), aligned(sizeof(T))));
};
template <class T, int Bytes = kVectorBytes>
using Vec = typename VectorOf<T, Bytes>::type;
template <class T>
using Bits = Vec<std::conditional_t<sizeof(T) == 8, std::uint64_t, std::uint32_t>>;
template <class T>
constexpr int kLanes = kVectorBytes / sizeof(T);
template <class T>
constexpr T kInfinity = std::numeric_limits<T>::infinity();

// While this lives, the thread takes subnormal numbers for zero, or again does not.
template <bool Flushes>
class SubnormalMode {
#if defined(__SSE2__)
  public:
    SubnormalMode() { _mm_setcsr(Flushes ? before_ | kFlags : before_ & ~kFlags); }
    ~SubnormalMode() { _mm_setcsr(before_); }

  private:
    static constexpr unsigned kFlags = 0x8040;
    const unsigned before_ = _mm_getcsr();
#endif
};
using NoSubnormals = SubnormalMode<true>;  // on x86 each costs 150 cycles

constexpr Index ceil_div(Index a, Index b) { return (a + b - 1) / b; }
constexpr Index round_up(Index a, Index b) { return ceil_div(a, b) * b; }

template <class T>
ALWAYS_INLINE Vec<T> splat(T x) {
    return x - Vec<T>{};
}

// A vector of T from as many values of From.
template <class T, class From>
ALWAYS_INLINE Vec<T> load_as(const From* source) {
#if defined(__AVX512F__)  // GCC widens in two halves
    if constexpr (sizeof(From) < sizeof(T))
        return _mm512_maskz_cvtps_pd(0xff, _mm256_loadu_ps(source));
#endif
    using Unaligned = typename VectorOf<From, kLanes<T> * sizeof(From)>::unaligned;
    return __builtin_convertvector(*reinterpret_cast<const Unaligned*>(source), Vec<T>);
}

template <class T>
ALWAYS_INLINE Vec<T> load(const T* source) {
    return load_as<T>(source);
}

template <class T>
ALWAYS_INLINE void store(T* target, Vec<T> values) {
    *reinterpret_cast<typename VectorOf<T, kVectorBytes>::unaligned*>(target) = values;
}

// Runs of `Run` lanes from a and b in turn: their first runs, third runs... or else the others.
template <class T, int Run, bool Others, int... Lane>
ALWAYS_INLINE Vec<T> alternate(Vec<T> a, Vec<T> b, std::integer_sequence<int, Lane...>) {
#if defined(__clang__)
    return __builtin_shufflevector(a, b,
                                   (Lane + (Lane & Run ? kLanes<T> - Run : 0) + Others * Run)...);
#else
    return __builtin_shuffle(
        a, b, Bits<T>{(Lane + (Lane & Run ? kLanes<T> - Run : 0) + Others * Run)...});
#endif
}

// Swaps ever larger blocks, so that only the last shuffles cross a vector's halves, which is slow.
template <class T, int Run = 1>
ALWAYS_INLINE void transpose(Vec<T> (&rows)[kLanes<T>]) {
    constexpr auto lanes = std::make_integer_sequence<int, kLanes<T>>{};
    UNROLLED_FOR (int i = 0; i < kLanes<T>; ++i) {
        if (i & Run) continue;
        const Vec<T> a = rows[i], b = rows[i + Run];
        rows[i] = alternate<T, Run, false>(a, b, lanes);
        rows[i + Run] = alternate<T, Run, true>(a, b, lanes);
    }
    if constexpr (2 * Run < kLanes<T>) transpose<T, 2 * Run>(rows);
}

template <class V>
ALWAYS_INLINE V larger(V a, V b) {
    return a > b ? a : b;
}

template <class V>
ALWAYS_INLINE V smaller(V a, V b) {
    return a < b ? a : b;
}

// 0, 1, 2, ...
template <class T>
ALWAYS_INLINE Vec<T> iota() {
    constexpr T numbers[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    return load(numbers);
}

// Folds the lanes pairwise.
template <class T, int Bytes = kVectorBytes, class Op>
ALWAYS_INLINE T fold(Vec<T, Bytes> v, Op op) {
    if constexpr (Bytes == 2 * sizeof(T)) {
        return op(T(v[0]), T(v[1]));
    } else {
        Vec<T, Bytes / 2> halves[2];
        std::memcpy(halves, &v, sizeof v);
        return fold<T, Bytes / 2>(op(halves[0], halves[1]), op);
    }
}

template <class T>
ALWAYS_INLINE T sum_lanes(Vec<T> v) {
    return fold<T>(v, [](auto a, auto b) { return a + b; });
}

template <class T>
ALWAYS_INLINE T max_lanes(Vec<T> v) {
    return fold<T>(v, [](auto a, auto b) { return larger(a, b); });
}

// Bit i tells whether lane i of a is above that of b.
template <class T>
ALWAYS_INLINE unsigned lanes_above(Vec<T> a, Vec<T> b) {
#if defined(__AVX512F__)
    if constexpr (sizeof(T) == 4) return _mm512_cmp_ps_mask(a, b, _CMP_GT_OQ);
    else return _mm512_cmp_pd_mask(a, b, _CMP_GT_OQ);
#elif defined(__AVX2__)
    if constexpr (sizeof(T) == 4) return unsigned(_mm256_movemask_ps(__m256(a > b)));
    else return unsigned(_mm256_movemask_pd(__m256d(a > b)));
#else
    unsigned lanes = 0;
    UNROLLED_FOR (int i = 0; i < kLanes<T>; ++i) lanes |= unsigned(a[i] > b[i]) << i;
    return lanes;
#endif
}

#if defined(__AVX2__) && !defined(__AVX512F__)
// For each choice of lanes, where the 32-bit words come from when those are packed or spread.
template <class T>
struct Shuffles {
    std::uint8_t packing[1 << kLanes<T>][8] = {}, spreading[1 << kLanes<T>][8] = {};

    constexpr Shuffles() {
        for (int lanes = 0; lanes < 1 << kLanes<T>; ++lanes)
            for (std::uint8_t word = 0, packed = 0; word < 8; ++word)
                if (lanes >> word * 4 / sizeof(T) & 1)
                    packing[lanes][packed] = word, spreading[lanes][word] = packed++;
    }

    static ALWAYS_INLINE Vec<T> apply(const std::uint8_t* words, Vec<T> values) {
        const __m128i bytes = _mm_loadl_epi64(reinterpret_cast<const __m128i*>(words));
        return Vec<T>(_mm256_permutevar8x32_ps(__m256(values), _mm256_cvtepu8_epi32(bytes)));
    }
};
template <class T>
constexpr Shuffles<T> kShuffles;
#endif

// Writes the chosen lanes one after another, and may overwrite up to a whole vector.
template <class T>
ALWAYS_INLINE void store_lanes(T* target, Vec<T> values, unsigned lanes) {
#if defined(__AVX512F__)
    if constexpr (sizeof(T) == 4) store<T>(target, _mm512_maskz_compress_ps(lanes, values));
    else store<T>(target, _mm512_maskz_compress_pd(lanes, values));
#elif defined(__AVX2__)
    store<T>(target, Shuffles<T>::apply(kShuffles<T>.packing[lanes], values));
#else
    UNROLLED_FOR (int i = 0; i < kLanes<T>; ++i) *target = values[i], target += lanes >> i & 1;
#endif
}

// The reverse: `others` with the chosen lanes replaced. May read up to a whole vector.
template <class T>
ALWAYS_INLINE Vec<T> load_lanes(const T* source, unsigned lanes, Vec<T> others) {
#if defined(__AVX512F__)
    if constexpr (sizeof(T) == 4) return _mm512_mask_expand_ps(others, lanes, load(source));
    else return _mm512_mask_expand_pd(others, lanes, load(source));
#else
    Vec<T> spread{};
    Bits<T> chosen{};
    UNROLLED_FOR (int i = 0; i < kLanes<T>; ++i) chosen[i] = 1u << i;
#if defined(__AVX2__)
    spread = Shuffles<T>::apply(kShuffles<T>.spreading[lanes], load(source));
#else
    UNROLLED_FOR (int i = 0; i < kLanes<T>; ++i) spread[i] = *source, source += lanes >> i & 1;
#endif
    return (chosen & lanes) != 0 ? spread : others;
#endif
}

constexpr double inverse_factorial(int n) { return n < 2 ? 1 : inverse_factorial(n - 1) / n; }

// Every second term of exp's series from the given order on, divided by r^Order.
template <class T, int Order>
ALWAYS_INLINE Vec<T> exp_series(Vec<T> square) {
    constexpr T coefficient = T(inverse_factorial(Order));
    if constexpr (Order + 2 > (sizeof(T) == 8 ? 12 : 7)) return splat(coefficient);
    else return exp_series<T, Order + 2>(square) * square + coefficient;
}

// exp(x) for x below overflow. Results that would breed slow subnormal products are zero.
template <class T>
ALWAYS_INLINE Vec<T> vector_exp(Vec<T> x) {
    constexpr bool wide = sizeof(T) == 8;
    constexpr int mantissa = wide ? 52 : 23;
    // Adding this rounds to an integer and leaves the biased exponent in the low bits.
    constexpr T rounder = wide ? 0x1.8p52 + 1023 : 0x1.8p23 + 127;
    constexpr T ln2_high = wide ? 0x1.62e42feep-1 : 0x1.63p-1;
    constexpr T ln2_low = wide ? 1.9082149292705877e-10 : -2.1219444005469057e-4;
    const Vec<T> shifted = x * T(1.4426950408889634) + rounder, n = shifted - rounder;
    const Vec<T> r = x - n * ln2_high - n * ln2_low;
    // Two short chains of products wait less than one long one.
    const Vec<T> tail = exp_series<T, 3>(r * r) * r + exp_series<T, 2>(r * r);
    const Vec<T> result = (tail * (r * r) + r + T(1)) * Vec<T>(Bits<T>(shifted) << mantissa);
    return x < T(wide ? -600 : -50) ? Vec<T>{} : result;
}

// log(x), for a normal x > 0. Near 1, `excess` is x - 1, which may be known more precisely.
template <class T>
ALWAYS_INLINE Vec<T> vector_log(Vec<T> x, Vec<T> excess) {
    constexpr bool wide = sizeof(T) == 8;
    constexpr int mantissa = wide ? 52 : 23;
    const Vec<T> one = splat(T(1)), unit = splat(T(wide ? 0x1p52 : 0x1p23));
    // x = 2^e (1 + f), with 1 + f between sqrt(1/2) and sqrt(2). `biased` is e as it is stored.
    const Bits<T> biased =
        (Bits<T>(x) + Bits<T>(one) - Bits<T>(splat(T(0.7071067811865476)))) >> mantissa;
    const Vec<T> e = Vec<T>(biased | Bits<T>(unit)) - (unit + T(wide ? 1023 : 127));
    const Vec<T> f =
        e == T(0) ? excess : Vec<T>(Bits<T>(x) + Bits<T>(one) - (biased << mantissa)) - one;
    const Vec<T> s = f / (f + T(2));
    Vec<T> atanh_series{};
    UNROLLED_FOR (int odd = wide ? 21 : 9; odd > 0; odd -= 2)
        atanh_series = atanh_series * (s * s) + T(2.0 / odd);
    return e * T(0.6931471805599453) + s * atanh_series + x * T(0);  // x * 0 keeps a NaN
}

template <class T>
ALWAYS_INLINE Vec<T> vector_log(Vec<T> x) {
    return vector_log<T>(x, x - T(1));
}

template <class T>
ALWAYS_INLINE Vec<T> vector_log1p(Vec<T> x) {
    return vector_log<T>(x + T(1), x);
}

// a . b, in the precision of T.
template <class T, class A, class B>
ALWAYS_INLINE T dot(const A* a, const B* b, Index size) {
    constexpr int L = kLanes<T>;
    Vec<T> even{}, odd{};
    Index i = 0;
    for (; i + 2 * L <= size; i += 2 * L) {
        even += load_as<T>(a + i) * load_as<T>(b + i);
        odd += load_as<T>(a + i + L) * load_as<T>(b + i + L);
    }
    if (i + L <= size) even += load_as<T>(a + i) * load_as<T>(b + i), i += L;
    T sum = sum_lanes<T>(even + odd);
    for (; i < size; ++i) sum += T(a[i]) * T(b[i]);
    return sum;
}

template <class T>
ALWAYS_INLINE T sum_of(const T* values, Index size) {
    Vec<T> sums{};
    Index i = 0;
    for (; i + kLanes<T> <= size; i += kLanes<T>) sums += load(values + i);
    T sum = i ? sum_lanes<T>(sums) : 0;
    for (; i < size; ++i) sum += values[i];
    return sum;
}

// y += a x
template <class T, class X>
ALWAYS_INLINE void axpy(T* __restrict y, T a, const X* __restrict x, Index size) {
    for (Index i = 0; i < size; ++i) y[i] += a * T(x[i]);
}

// Calls body(constant) with the compile-time constant that equals n, for 1 <= n <= Max.
template <int Max, class Body>
ALWAYS_INLINE void with_constant(Index n, Body body) {
    if (n == Max) body(std::integral_constant<int, Max>{});
    else if constexpr (Max > 1) with_constant<Max - 1>(n, body);
}

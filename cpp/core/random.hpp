// Marsaglia's xorshift generator, one in each lane.
#pragma once

#include "core/simd.hpp"

template <class T>
class Random {
  public:
    explicit Random(std::uint64_t seed) {
        for (int lane = 0; lane < kLanes<T>; ++lane) {
            // SplitMix64, so that neighbouring seeds give unrelated lanes.
            std::uint64_t word = (seed * kLanes<T> + lane + 1) * 0x9E3779B97F4A7C15;
            word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9;
            word = (word ^ word >> 27) * 0x94D049BB133111EB;
            state_[lane] = (word ^ word >> 31) | 1;
        }
    }

    // In [0, 1).
    ALWAYS_INLINE Vec<T> uniform() {
        constexpr bool wide = sizeof(T) == 8;
        state_ ^= state_ << 13;
        state_ ^= state_ >> (wide ? 7 : 17);
        state_ ^= state_ << (wide ? 17 : 5);
        return Vec<T>(state_ >> (wide ? 12 : 9) | Bits<T>(splat(T(1)))) - T(1);
    }

  private:
    Bits<T> state_{};
};

// Plain numbers: [sign] digits [mark digits] [exponent]. Any other text gives NaN, and so does a
// whole number with a leading zero, which may be a code.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>

#include "io/convert.hpp"

static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "words are read as eight characters");

constexpr uint64_t each_byte = 0x0101010101010101;
// Doubles hold 15 digits and these powers exactly, so one division rounds correctly.
constexpr double powers_of_ten[] = {1e0, 1e1, 1e2,  1e3,  1e4,  1e5,  1e6,  1e7,
                                    1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15};

inline uint64_t word_at(const char* text) {
    uint64_t word;
    std::memcpy(&word, text, sizeof word);
    return word;
}

// The top bit of each byte that equals `mark`.
inline uint64_t bytes_equal(uint64_t word, char mark) {
    constexpr uint64_t low_bits = 0x7F * each_byte;
    word ^= static_cast<unsigned char>(mark) * each_byte;
    return ~(((word & low_bits) + low_bits) | word | low_bits);
}

inline double plain_number(std::string_view text, char mark) {
    if (text.empty()) return NAN;
    const char *at = text.data(), *end = at + text.size();
    const bool negative = *at == '-';
    at += negative | (*at == '+');
    uint64_t mantissa = 0;
    const auto take_digits = [&] {
        const char* first = at;
        for (; at < end && is_digit(*at); ++at) mantissa = 10 * mantissa + (*at - '0');
        return at - first;
    };
    const auto whole = take_digits();
    if (at == end && whole > 1 && at[-whole] == '0') return NAN;
    ptrdiff_t decimals = 0;
    if (at < end && mark && *at == mark) ++at, decimals = take_digits();
    if (whole + decimals == 0) return NAN;
    if (at == end && whole + decimals <= 15) {
        return (negative ? -1.0 : 1.0) * static_cast<int64_t>(mantissa) / powers_of_ten[decimals];
    }
    if (at < end && *at != 'e' && *at != 'E') return NAN;
    if (mark != ',') return to_number(text);
    std::string with_point(text);
    std::replace(with_point.begin(), with_point.end(), ',', '.');
    return to_number(with_point);
}

// The same for the usual cell, of at most eight characters after a minus, all handled at once.
// False if it is no such number. The eight bytes before `end` must be readable.
inline bool short_number(const char* start, const char* end, char mark, double& value) {
    const uint64_t negative = *start == '-';
    const size_t size = end - start - negative;
    if (size - 1 >= 8) return false;
    const uint64_t own = ~uint64_t{0} << (64 - 8 * size), word = word_at(end - 8);
    const uint64_t marks = mark ? bytes_equal(word, mark) & own : 0;
    uint64_t digits = (word ^ ('0' * each_byte)) & own;
    int decimals = 0;
    if (marks) {  // The digits before the mark move up into its place.
        const int place = __builtin_ctzll(marks) - 7;
        const uint64_t before = (uint64_t{1} << place) - 1;
        digits = (digits & before) << 8 | (digits & ~before << 8);
        decimals = 7 - place / 8;
        if (size == 1) return false;
    } else if ((size > 1) & (start[negative] == '0')) {
        return false;
    }
    if ((digits | (digits + 0x76 * each_byte)) & (0x80 * each_byte)) return false;  // Over 9.
    digits = (digits * 10 + (digits >> 8)) & 0x00FF00FF00FF00FF;
    digits = (digits * 100 + (digits >> 16)) & 0x0000FFFF0000FFFF;
    const auto mantissa = static_cast<uint32_t>(digits * 10000 + (digits >> 32));
    static constexpr double signs[] = {1, -1};
    value = signs[negative] * mantissa / powers_of_ten[decimals];
    return true;
}

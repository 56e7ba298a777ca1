// What the readers share: text to a number, and a vector to an array.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>

#include <charconv>
#include <cmath>
#include <string>
#include <string_view>
#include <vector>

// Apple's C++ library lacks `from_chars` for floating-point numbers.
#if defined(HAS_FAST_FLOAT)
#include <fast_float/fast_float.h>
#define FROM_CHARS fast_float::from_chars
#elif defined(__cpp_lib_to_chars)
#define FROM_CHARS std::from_chars
#endif

namespace nb = nanobind;

inline bool is_digit(char c) { return c >= '0' && c <= '9'; }

// The nearest double whatever the locale, or NaN if `text` is not a number.
inline double to_number(std::string_view text) {
    if (text.size() == 1 && is_digit(text[0])) return text[0] - '0';
#ifdef FROM_CHARS
    double quick;
    const auto [stop, error] = FROM_CHARS(text.data(), text.data() + text.size(), quick);
    if (error == std::errc() && stop == text.data() + text.size()) return quick;
#endif
    // Python also takes a leading plus and underflow, and serves where there is no `from_chars`.
    const nb::gil_scoped_acquire lock;
    const std::string terminated(text);
    char* end;
    const double value = PyOS_string_to_double(terminated.c_str(), &end, nullptr);
    PyErr_Clear();
    return !text.empty() && end == terminated.c_str() + text.size() ? value : NAN;
}

template <typename T>
auto to_numpy(std::vector<T>&& values) {
    auto* kept = new std::vector<T>(std::move(values));
    nb::capsule owner(kept, [](void* p) noexcept { delete static_cast<std::vector<T>*>(p); });
    return nb::ndarray<nb::numpy, T>(kept->data(), {kept->size()}, owner);
}

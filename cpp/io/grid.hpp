// A table's cells, kept as the text that they were read from and the offset of each.
#pragma once

#include <algorithm>
#include <cstdint>
#include <memory>
#include <unordered_map>
#include <unordered_set>

#include "io/convert.hpp"

inline std::string_view trimmed(std::string_view text) {
    const auto is_blank = [](char c) { return c == ' ' || (c >= '\t' && c <= '\r'); };
    while (!text.empty() && is_blank(text.front())) text.remove_prefix(1);
    while (!text.empty() && is_blank(text.back())) text.remove_suffix(1);
    return text;
}

// The value of [sign] digits [mark digits] [exponent], and NaN for any other text. Whole numbers
// with a leading zero give NaN too, as they may be codes.
inline double plain_number(std::string_view text, char mark) {
    // Doubles hold 15 digits and these powers exactly, so one division rounds correctly.
    static constexpr double powers[] = {1e0, 1e1, 1e2,  1e3,  1e4,  1e5,  1e6,  1e7,
                                        1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15};
    static constexpr double signs[] = {1, -1};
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
        return signs[negative] * static_cast<int64_t>(mantissa) / powers[decimals];
    }
    if (at < end && *at != 'e' && *at != 'E') return NAN;
    if (mark != ',') return to_number(text);
    std::string with_point(text);
    std::replace(with_point.begin(), with_point.end(), ',', '.');
    return to_number(with_point);
}

// Some rows of one block of text.
struct Part {
    nb::bytes owner;
    const char* text;
    size_t width;
    size_t gap = 0;        // Bytes of the separator. Without one, cells are taken as they stand.
    char quote = 0;        // None if zero.
    bool lenient = false;  // Whether "a"b is ab, as Python's csv has it, rather than itself.
    std::vector<uint32_t> starts;  // For each row: of its cells, and of where another would be.

    Part(nb::bytes bytes, size_t width) : owner(bytes), text(bytes.c_str()), width(width) {}

    size_t rows() const { return starts.size() / (width + 1); }

    // The result may lie in `scratch`.
    std::string_view cell(size_t row, size_t column, std::string& scratch) const {
        if (column >= width) return {};
        return between(&starts[row * (width + 1) + column], scratch);
    }

    std::string_view between(const uint32_t* bounds, std::string& scratch) const {
        const size_t size = bounds[1] - bounds[0] - gap;
        if (size == 0) return {};
        std::string_view raw(text + bounds[0], size);
        if (gap == 0) return raw;
        while (!raw.empty() && raw.front() == ' ') raw.remove_prefix(1);
        return quote && !raw.empty() && raw.front() == quote ? unquoted(raw, scratch) : raw;
    }

    std::string_view unquoted(std::string_view raw, std::string& scratch) const {
        scratch.clear();
        for (size_t from = 1;;) {
            const size_t found = raw.find(quote, from);
            if (found == raw.npos) return raw;
            scratch += raw.substr(from, found - from);
            const auto rest = raw.substr(found + 1);
            if (rest.empty() || rest.front() != quote) {
                return lenient || trimmed(rest).empty() ? scratch += rest : raw;
            }
            scratch += quote;
            from = found + 2;
        }
    }
};

// Distinct texts, numbered in the order of their coming.
class Spellings {
  public:
    nb::list texts;

    int64_t place(std::string_view text) {
        if (const auto found = places_.find(text); found != places_.end()) return found->second;
        const nb::str kept(text.empty() ? "" : text.data(), text.size());
        texts.append(kept);
        const auto place = static_cast<int64_t>(places_.size());
        places_.emplace(std::string_view(kept.c_str(), text.size()), place);
        return place;
    }

  private:
    std::unordered_map<std::string_view, int64_t> places_;  // The keys lie in `texts`.
};

// The methods are described in _tables/data.py.
struct Grid {
    std::vector<std::shared_ptr<const Part>> parts;

    static Grid of(const std::vector<std::string_view>& cells, size_t width) {
        if (width == 0 || cells.size() % width) throw nb::value_error("rows of unequal length");
        std::string text;
        std::vector<uint32_t> starts;
        for (size_t at = 0; at < cells.size(); ++at) {
            if (at % width == 0) starts.push_back(static_cast<uint32_t>(text.size()));
            starts.push_back(static_cast<uint32_t>((text += cells[at]).size()));
        }
        if (text.size() > UINT32_MAX) throw nb::value_error("more than 4 GiB of text in a block");
        auto part = std::make_shared<Part>(nb::bytes(text.data(), text.size()), width);
        part->starts = std::move(starts);
        return {{part}};
    }

    static Grid stacked(const std::vector<Grid>& grids) {
        Grid all;
        for (const auto& grid : grids) {
            all.parts.insert(all.parts.end(), grid.parts.begin(), grid.parts.end());
        }
        return all;
    }

    size_t rows() const {
        size_t count = 0;
        for (const auto& part : parts) count += part->rows();
        return count;
    }

    size_t bytes() const {
        size_t count = 0;
        for (const auto& part : parts) count += part->owner.size() + 4 * part->starts.size();
        return count;
    }

    Grid filter(nb::ndarray<const bool, nb::ndim<1>, nb::c_contig> keep) const {
        if (keep.size() != rows()) throw nb::value_error("one flag for each row is needed");
        Grid kept;
        const bool* flag = keep.data();
        for (const auto& part : parts) {
            auto copy = std::make_shared<Part>(*part);
            copy->starts.clear();
            const size_t step = part->width + 1;
            for (auto row = part->starts.begin(); row != part->starts.end(); row += step) {
                if (*flag++) copy->starts.insert(copy->starts.end(), row, row + step);
            }
            copy->starts.shrink_to_fit();
            kept.parts.push_back(copy);
        }
        return kept;
    }

    std::string cell(size_t row, size_t column) const {
        std::string scratch;
        for (const auto& part : parts) {
            if (row < part->rows()) return std::string(part->cell(row, column, scratch));
            row -= part->rows();
        }
        throw nb::index_error();
    }

    nb::tuple distinct(size_t column) const {
        Spellings spellings;
        std::vector<int64_t> places;
        places.reserve(rows());
        std::string scratch;
        for (const auto& part : parts) {
            for (size_t row = 0, n = part->rows(); row < n; ++row) {
                places.push_back(spellings.place(part->cell(row, column, scratch)));
            }
        }
        return nb::make_tuple(spellings.texts, to_numpy(std::move(places)));
    }

    nb::list marked(size_t n_rows) const {
        constexpr size_t longest_number = 64;  // Bytes, with room for signs and padding.
        Spellings spellings;
        std::string scratch;
        for (const auto& part : parts) {
            for (size_t row = 0, n = part->rows(); row < n && n_rows; ++row, --n_rows) {
                for (size_t column = 0; column < part->width; ++column) {
                    const auto text = part->cell(row, column, scratch);
                    if (text.size() <= longest_number && text.find_first_of(".,") != text.npos &&
                        std::any_of(text.begin(), text.end(), is_digit)) {
                        spellings.place(text);
                    }
                }
            }
        }
        return spellings.texts;
    }

    std::vector<bool> numbers(nb::ndarray<double, nb::ndim<2>, nb::c_contig> out, size_t first,
                              const std::string& mark,
                              const std::vector<std::string>& missing) const {
        const size_t width = out.shape(0), height = out.shape(1);
        if (height != rows()) throw nb::value_error("out needs a place for each row");
        const std::unordered_set<std::string> gaps(missing.begin(), missing.end());
        std::string scratch, lower;
        const auto is_gap = [&](std::string_view text) {
            lower = text;
            for (char& c : lower) c += c >= 'A' && c <= 'Z' ? 'a' - 'A' : 0;
            return text.empty() || gaps.count(lower);
        };

        // A few rows at a time, column by column: the text stays in cache and branches repeat.
        constexpr size_t tile = 64;
        std::vector<bool> plain(width, true);
        double* values = out.data();
        for (const auto& part : parts) {
            const size_t n = part->rows();
            for (size_t top = 0; top < n; top += tile) {
                for (size_t column = 0; column < width; ++column) {
                    if (!plain[column]) continue;
                    for (size_t row = top; row < std::min(top + tile, n); ++row) {
                        const auto text = trimmed(part->cell(row, first + column, scratch));
                        const double value = plain_number(text, mark[0]);
                        values[column * height + row] = value;
                        if (!std::isfinite(value) && (std::isinf(value) || !is_gap(text))) {
                            plain[column] = false;
                            break;
                        }
                    }
                }
            }
            values += n;
        }
        return plain;
    }
};

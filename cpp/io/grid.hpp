// A table's cells, kept as the text that they were read from and the offset of each.
#pragma once

#include <algorithm>
#include <cstdint>
#include <future>
#include <memory>
#include <unordered_map>
#include <unordered_set>

#include "io/convert.hpp"
#include "io/numbers.hpp"

inline std::string_view trimmed(std::string_view text) {
    const auto is_blank = [](char c) { return c == ' ' || (c >= '\t' && c <= '\r'); };
    while (!text.empty() && is_blank(text.front())) text.remove_prefix(1);
    while (!text.empty() && is_blank(text.back())) text.remove_suffix(1);
    return text;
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

    std::string_view between(const uint32_t* bounds) const {
        const size_t size = bounds[1] - bounds[0] - gap;
        return size ? std::string_view(text + bounds[0], size) : std::string_view();
    }

    std::string_view raw(size_t row, size_t column) const {
        return column < width ? between(&starts[row * (width + 1) + column]) : std::string_view();
    }

    // The result may lie in `scratch`.
    std::string_view cell(size_t row, size_t column, std::string& scratch) const {
        return content(raw(row, column), scratch);
    }

    std::string_view content(std::string_view raw, std::string& scratch) const {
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

struct Parser {
    char mark;
    std::unordered_set<std::string> missing;
    std::string scratch, lower;

    // Some rows of one column. False at a cell that is neither a plain number nor missing.
    bool parse(const Part& part, size_t column, size_t top, size_t bottom, double* values) {
        if (column >= part.width) return std::fill(values + top, values + bottom, NAN), true;
        const char *text = part.text, point = mark;
        const size_t step = part.width + 1, gap = part.gap;
        const uint32_t* starts = part.starts.data() + column;
        for (size_t row = top; row < bottom; ++row) {
            const uint32_t* bounds = starts + row * step;
            const size_t start = bounds[0], end = bounds[1] - gap;
            if (start < end && end >= 8 &&
                short_number(text + start, text + end, point, values[row]))
                continue;
            const auto cell = trimmed(part.cell(row, column, scratch));
            const double value = values[row] = plain_number(cell, point);
            if (std::isinf(value) || (std::isnan(value) && !is_missing(cell))) return false;
        }
        return true;
    }

    bool is_missing(std::string_view cell) {
        lower = cell;
        for (char& c : lower) c += c >= 'A' && c <= 'Z' ? 'a' - 'A' : 0;
        return cell.empty() || missing.count(lower);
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
                constexpr size_t ahead = 16;  // Rows. Each cell of a column is a miss of the cache.
                if (row + 2 * ahead < n && column < part->width) {
                    __builtin_prefetch(
                        &part->starts[(row + 2 * ahead) * (part->width + 1) + column]);
                    __builtin_prefetch(part->raw(row + ahead, column).data());
                }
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
                              const std::string& mark, const std::vector<std::string>& missing,
                              size_t threads) const {
        const size_t width = out.shape(0), height = out.shape(1);
        if (height != rows()) throw nb::value_error("out needs a place for each row");
        constexpr size_t cells_for_a_thread = 100'000;
        threads = std::max<size_t>(1, std::min({threads, width, out.size() / cells_for_a_thread}));
        std::vector<char> plain(width, true);
        const auto parse_share = [&](size_t share) {
            Parser parser{mark[0], {missing.begin(), missing.end()}, {}, {}};
            // A few rows at a time, column by column: the text stays in cache and branches repeat.
            constexpr size_t tile = 64;
            double* values = out.data();
            for (const auto& part : parts) {
                for (size_t top = 0, n = part->rows(); top < n; top += tile) {
                    for (size_t at = width * share / threads; at < width * (share + 1) / threads;
                         ++at) {
                        if (plain[at] &&
                            !parser.parse(*part, first + at, top, std::min(top + tile, n),
                                          values + at * height)) {
                            plain[at] = false;
                        }
                    }
                }
                values += part->rows();
            }
        };
        const nb::gil_scoped_release unlocked;
        std::vector<std::future<void>> others;  // Deferred, if no thread can be had.
        for (size_t share = 1; share < threads; ++share)
            others.push_back(std::async(parse_share, share));
        parse_share(0);
        for (auto& other : others) other.get();
        return {plain.begin(), plain.end()};
    }
};

// Cuts delimited text into a Grid. _readers/_delimited.pyi describes the arguments and results.

#include <nanobind/stl/map.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/string_view.h>
#include <nanobind/stl/vector.h>

#include <map>

#include "io/grid.hpp"

namespace {

// Calls `visit` with each offset of `mark`. Eight bytes are compared at once, without a branch.
template <typename Visit>
void for_each_place(std::string_view text, char mark, Visit visit) {
    constexpr uint64_t gather = 0x0102040810204080;  // Moves each byte's first bit to the top byte.
    size_t at = 0;
    while (at + 8 <= text.size()) {
        const size_t start = at;
        uint64_t places = 0;
        for (; at < start + 64 && at + 8 <= text.size(); at += 8) {
            places |= ((bytes_equal(word_at(&text[at]), mark) >> 7) * gather >> 56) << (at - start);
        }
        for (; places; places &= places - 1) visit(start + __builtin_ctzll(places));
    }
    for (; at < text.size(); ++at) {
        if (text[at] == mark) visit(at);
    }
}

struct Syntax {
    size_t width;
    std::string separator, quote;
    bool enclosing, lenient, comments, keep_blank;
    std::vector<std::string> header;
};

struct Split {
    Grid grid;
    std::vector<int64_t> lines;
    size_t end = 0;
    int64_t next_line = 0;
    std::string fault;
    std::vector<std::string> faulty_cells;
    std::map<std::string_view, std::pair<int64_t, int64_t>> notes;
};

class Splitter {
  public:
    // Of the whole lines from `start` to `stop`, the first of which has the number `line`.
    Splitter(nb::bytes bytes, size_t start, size_t stop, int64_t line, const Syntax& syntax)
        : syntax_(syntax),
          text_(bytes.c_str(), stop),
          part_(std::make_shared<Part>(bytes, syntax.width)) {
        part_->gap = syntax.separator.size();
        part_->quote = syntax.quote[0];
        part_->lenient = syntax.lenient;
        result_.grid.parts.push_back(part_);
        result_.end = start;
        result_.next_line = line;
    }

    // Touches no Python object.
    Split& run() {
        auto& lines = result_.lines;
        auto& starts = part_->starts;
        const size_t width = syntax_.width;
        size_t n_lines = 0;
        for (size_t at = result_.end; at < text_.size(); at = text_.find('\n', at) + 1) ++n_lines;
        // A cell takes at least a byte, whatever the lines are.
        starts.reserve(std::min(n_lines * (width + 1), text_.size() + n_lines));
        lines.reserve(n_lines);
        while (result_.end < text_.size()) {
            const size_t line_end = text_.find('\n', result_.end);
            const auto first_line = text_.substr(result_.end, line_end - result_.end);
            record_end_ = line_end;
            more_lines_ = 0;
            if (syntax_.comments && first_line.substr(0, 2) == "# ") {
                note("comment");
            } else if (!cut(first_line)) {
                break;
            } else if (is_blank(0)) {
                // With one column, a blank line is an empty cell, unless it only ends the file.
                const bool bare = count_ == 1 && trimmed(first_line).empty();
                const bool kept = syntax_.keep_blank && (!bare || width == 1);
                if (kept && bare && !text_follows()) {
                    result_.fault = "blank end";
                    break;
                }
                note(kept ? "empty" : "blank");
                for (size_t at = 0; kept && at <= width; ++at) {
                    starts.push_back(static_cast<uint32_t>(at * part_->gap));
                }
                if (kept) lines.push_back(result_.next_line);
            } else if (count_ < width || !is_blank(width)) {
                if (first_line.substr(0, 1) != "#" || more_lines_) {
                    result_.fault = "width";
                    for (size_t at = 0; at < count_; ++at)
                        result_.faulty_cells.emplace_back(cell(at));
                    break;
                }
                note("comment");
            } else if (is_header()) {
                note("header");
            } else {
                starts.insert(starts.end(), bounds_.begin(), bounds_.begin() + width + 1);
                lines.push_back(result_.next_line);
            }
            result_.end = record_end_ + 1;
            result_.next_line += more_lines_ + 1;
        }
        return result_;
    }

  private:
    void note(std::string_view what) {
        auto& [count, first] = result_.notes[what];
        if (count++ == 0) first = result_.next_line;
    }

    std::string_view cell(size_t at) {
        return part_->content(part_->between(&bounds_[at]), scratch_);
    }

    bool is_blank(size_t from) {
        for (size_t at = from; at < count_; ++at) {
            const auto text = trimmed(cell(at));
            if (!text.empty() && text != "\xC2\xA0") return false;  // A no-break space.
        }
        return true;
    }

    bool is_header() {
        if (syntax_.header.size() != syntax_.width) return false;
        for (size_t at = 0; at < syntax_.width; ++at) {
            auto text = trimmed(cell(at));
            if (text.substr(0, 3) == "\xEF\xBB\xBF") {  // A joined file's byte-order mark.
                text.remove_prefix(3);
                if (!text.empty() && text.front() == '"') text = text.substr(1, text.size() - 2);
            }
            if (text != syntax_.header[at]) return false;
        }
        return true;
    }

    bool text_follows() {
        if (next_text_ <= result_.end) next_text_ = text_.find_first_not_of(" \t\n", result_.end);
        return next_text_ != text_.npos;
    }

    // Finds the cells of the record that begins with `line`. False after a fault.
    bool cut(std::string_view line) {
        const auto& separator = syntax_.separator;
        if (bounds_.size() < line.size() + 2) bounds_.resize(line.size() + 2);
        bounds_[0] = static_cast<uint32_t>(result_.end);
        count_ = 1;
        if (separator.size() == 1 && separator[0] != ' ') {
            // Up to the first quotation mark, every separator counts.
            const size_t plain = encloses() ? line.find(part_->quote) : line.npos;
            uint32_t* next = &bounds_[1];
            for_each_place(line.substr(0, plain), separator[0], [&, start = bounds_[0]](size_t at) {
                *next++ = static_cast<uint32_t>(start + at + 1);
            });
            count_ = next - bounds_.data();
            if (plain == line.npos) {
                *next = static_cast<uint32_t>(record_end_ + 1);
                return true;
            }
        }
        return cut_from(bounds_[count_ - 1]);
    }

    bool encloses() const { return syntax_.enclosing && part_->quote; }

    bool cut_from(size_t at) {
        const auto& separator = syntax_.separator;
        for (bool trailed = false;; ++count_) {
            while (text_[at] == ' ') ++at;
            const bool quoted = encloses() && text_[at] == part_->quote;
            if (quoted && (at = after_quoted(at)) == text_.npos) {
                result_.fault = "open quote";
                return false;
            }
            const size_t end =
                std::min(text_.substr(0, record_end_).find(separator, at), record_end_);
            trailed |= quoted && !trimmed(text_.substr(at, end - at)).empty();
            if (trailed && more_lines_) {
                result_.fault = "quote";
                return false;
            }
            at = end + separator.size();
            if (bounds_.size() <= count_) bounds_.resize(2 * count_);
            bounds_[count_] = static_cast<uint32_t>(at);
            if (end == record_end_) return true;
        }
    }

    // The place after the mark that closes the one at `open`, or npos.
    size_t after_quoted(size_t open) {
        size_t close = text_.find(part_->quote, open + 1);
        while (close != text_.npos && text_[close + 1] == part_->quote) {
            close = text_.find(part_->quote, close + 2);
        }
        if (close == text_.npos) return close;
        const auto inside = text_.substr(open, close - open);
        if (close > record_end_) {
            more_lines_ += std::count(inside.begin(), inside.end(), '\n');
            record_end_ = text_.find('\n', close);
            note("quoted lines");
        } else if (const size_t found = inside.find(syntax_.separator); found != inside.npos) {
            note("quoted separator");
            if (is_digit(inside.data()[found + 1])) note("quoted number");
        }
        return close + 1;
    }

    const Syntax& syntax_;
    const std::string_view text_;
    std::shared_ptr<Part> part_;
    Split result_;
    std::string scratch_;
    size_t next_text_ = 0;
    // Of the current record:
    std::vector<uint32_t> bounds_;
    size_t count_ = 0, record_end_ = 0;
    int64_t more_lines_ = 0;
};

// Adds what follows `first`, whose lines were counted from 0.
void append(Split& first, const Split& second) {
    const int64_t before = first.next_line;
    first.grid.parts.push_back(second.grid.parts[0]);
    for (const int64_t line : second.lines) first.lines.push_back(before + line);
    for (const auto& [what, found] : second.notes) {
        first.notes.try_emplace(what, 0, before + found.second).first->second.first += found.first;
    }
    first.end = second.end;
    first.next_line += second.next_line;
    first.fault = second.fault;
    first.faulty_cells = second.faulty_cells;
}

Split split(nb::bytes bytes, size_t start, int64_t line, const Syntax& syntax, size_t threads) {
    const std::string_view text(bytes.c_str(), bytes.size());
    if (start >= text.size() || text.back() != '\n' || text.size() > INT32_MAX ||
        syntax.separator.empty()) {
        throw nb::value_error("needs a separator, and under 2 GiB of whole lines");
    }
    constexpr size_t bytes_for_a_thread = 1 << 19;
    if (threads > 1 && text.size() - start >= 2 * bytes_for_a_thread) {
        // The halves are cut at once. That was right unless the middle lay inside a quoted cell.
        const size_t middle = text.find('\n', (start + text.size()) / 2) + 1;
        Splitter left(bytes, start, middle, line, syntax),
            right(bytes, middle, text.size(), 0, syntax);
        const nb::gil_scoped_release unlocked;
        auto later = std::async(&Splitter::run, &right);
        Split& first = left.run();
        const Split& second = later.get();
        if (first.fault.empty()) return append(first, second), std::move(first);
    }
    return std::move(Splitter(bytes, start, text.size(), line, syntax).run());
}

}  // namespace

NB_MODULE(_delimited, module) {
    using namespace nb::literals;
    nb::class_<Grid>(module, "Grid")
        .def_static("of", &Grid::of)
        .def_static("stacked", &Grid::stacked)
        .def("__len__", &Grid::rows)
        .def_prop_ro("nbytes", &Grid::bytes)
        .def("filter", &Grid::filter)
        .def("cell", &Grid::cell)
        .def("distinct", &Grid::distinct)
        .def("marked", &Grid::marked)
        .def("numbers", &Grid::numbers, "out"_a.noconvert(), "first"_a, "mark"_a, "missing"_a,
             "threads"_a);
    nb::class_<Split>(module, "Split")
        .def_ro("grid", &Split::grid)
        .def_prop_ro(
            "lines", [](const Split& split) { return to_numpy(std::vector(split.lines)); },
            nb::rv_policy::automatic)
        .def_ro("end", &Split::end)
        .def_ro("next_line", &Split::next_line)
        .def_ro("fault", &Split::fault)
        .def_ro("faulty_cells", &Split::faulty_cells)
        .def_ro("notes", &Split::notes);
    module.def(
        "split",
        [](nb::bytes text, size_t start, int64_t line, size_t width, std::string separator,
           std::string quote, bool enclosing, bool lenient, bool comments, bool keep_blank,
           std::vector<std::string> header, size_t threads) {
            const Syntax syntax{width,   separator, quote,      enclosing,
                                lenient, comments,  keep_blank, header};
            return split(text, start, line, syntax, threads);
        },
        "text"_a, "start"_a, "line"_a, "width"_a, "separator"_a, "quote"_a, "enclosing"_a,
        "lenient"_a, "comments"_a, "keep_blank"_a, "header"_a, "threads"_a);
}

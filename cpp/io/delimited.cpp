// Cuts delimited text into a Grid. _readers/_delimited.pyi describes the arguments and results.

#include <nanobind/stl/map.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/string_view.h>
#include <nanobind/stl/vector.h>

#include <map>

#include "io/grid.hpp"

namespace {

struct Syntax {
    size_t width;
    std::string separator, quote;
    bool enclosing, lenient, comments, keep_blank;
    std::vector<std::string> header;
};

struct Split {
    Grid grid;
    nb::object lines;
    size_t end = 0;
    int64_t next_line = 0;
    std::string fault;
    std::vector<std::string> faulty_cells;
    std::map<std::string, std::pair<int64_t, int64_t>> notes;
};

class Splitter {
  public:
    Splitter(nb::bytes bytes, const Syntax& syntax)
        : syntax_(syntax),
          text_(bytes.c_str(), bytes.size()),
          part_(std::make_shared<Part>(bytes, syntax.width)) {
        if (text_.empty() || text_.back() != '\n' || text_.size() > INT32_MAX ||
            syntax.separator.empty()) {
            throw nb::value_error("needs a separator, and under 2 GiB of whole lines");
        }
        part_->gap = syntax.separator.size();
        part_->quote = syntax.quote[0];
        part_->lenient = syntax.lenient;
    }

    Split run(size_t start, int64_t line) {
        std::vector<int64_t> lines;
        auto& starts = part_->starts;
        const size_t width = syntax_.width;
        result_.end = start;
        result_.next_line = line;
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
        starts.shrink_to_fit();
        result_.grid.parts.push_back(part_);
        result_.lines = nb::cast(to_numpy(std::move(lines)));
        return std::move(result_);
    }

  private:
    void note(const char* what) {
        auto& [count, first] = result_.notes[what];
        if (count++ == 0) first = result_.next_line;
    }

    std::string_view cell(size_t at) { return part_->between(&bounds_[at], scratch_); }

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
            // Up to the first quotation mark, no branch is needed.
            const size_t plain = encloses() ? line.find(part_->quote) : line.npos;
            const char mark = separator[0];
            uint32_t after = bounds_[0], *next = &bounds_[1];
            for (const char c : line.substr(0, plain)) {
                *next = ++after;
                next += c == mark;
            }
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
        .def("numbers", &Grid::numbers, "out"_a.noconvert(), "first"_a, "mark"_a, "missing"_a);
    nb::class_<Split>(module, "Split")
        .def_ro("grid", &Split::grid)
        .def_ro("lines", &Split::lines)
        .def_ro("end", &Split::end)
        .def_ro("next_line", &Split::next_line)
        .def_ro("fault", &Split::fault)
        .def_ro("faulty_cells", &Split::faulty_cells)
        .def_ro("notes", &Split::notes);
    module.def(
        "split",
        [](nb::bytes text, size_t start, int64_t line, size_t width, std::string separator,
           std::string quote, bool enclosing, bool lenient, bool comments, bool keep_blank,
           std::vector<std::string> header) {
            const Syntax syntax{width,   separator, quote,      enclosing,
                                lenient, comments,  keep_blank, header};
            return Splitter(text, syntax).run(start, line);
        },
        "text"_a, "start"_a, "line"_a, "width"_a, "separator"_a, "quote"_a, "enclosing"_a,
        "lenient"_a, "comments"_a, "keep_blank"_a, "header"_a);
}

// Parses svmlight text into the arrays of a CSR matrix.
//
//     line = label [qid:N] index:value ... [# comment]

#include <nanobind/nanobind.h>

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "io/convert.hpp"

namespace {

bool is_space(char c) { return c == ' ' || c == '\t' || c == '\r'; }

// Removes the next run of non-spaces from `rest` and returns it; empty at the end.
std::string_view next_token(std::string_view& rest) {
    size_t start = 0;
    while (start < rest.size() && is_space(rest[start])) ++start;
    size_t end = start;
    while (end < rest.size() && !is_space(rest[end])) ++end;
    const auto token = rest.substr(start, end - start);
    rest.remove_prefix(end);
    return token;
}

nb::tuple parse(nb::bytes bytes, int64_t first_line, int32_t max_index) {
    std::string_view text(bytes.c_str(), bytes.size());
    std::vector<double> labels, values;
    std::vector<int32_t> indices;
    std::vector<int64_t> lines, indptr{0};
    const auto n_pairs = static_cast<size_t>(std::count(text.begin(), text.end(), ':'));
    values.reserve(n_pairs);
    indices.reserve(n_pairs);

    for (int64_t line = first_line; !text.empty(); ++line) {
        auto rest = text.substr(0, text.find('\n'));
        text.remove_prefix(std::min(rest.size() + 1, text.size()));
        rest = rest.substr(0, rest.find('#'));

        auto token = next_token(rest);
        if (token.empty()) continue;
        const auto refuse = [&](const std::string& reason) {
            const nb::bytes culprit(token.data(), token.size());
            PyErr_SetObject(PyExc_ValueError, nb::make_tuple(line, culprit, reason.c_str()).ptr());
            throw nb::python_error();
        };

        double label = NAN;  // Rows to be predicted need none.
        if (token.find(':') == token.npos) {
            label = to_number(token);
            if (!std::isfinite(label)) refuse("is not one numeric label");
            token = next_token(rest);
        }
        if (token.substr(0, 4) == "qid:") token = next_token(rest);

        for (; !token.empty(); token = next_token(rest)) {
            int64_t index = 0;
            size_t colon = 0;
            for (; colon < token.size() && is_digit(token[colon]); ++colon) {
                index = std::min<int64_t>(10 * index + (token[colon] - '0'), INT32_MAX);
            }
            if (colon == 0 || colon == token.size() || token[colon] != ':') {
                refuse("is not of the form index:value");
            }
            if (index > max_index) {
                refuse("has an index beyond the limit of " + std::to_string(max_index));
            }
            const double value = to_number(token.substr(colon + 1));
            if (!std::isfinite(value)) refuse("has a value that is not a finite number");
            indices.push_back(static_cast<int32_t>(index));
            values.push_back(value);
        }
        labels.push_back(label);
        lines.push_back(line);
        indptr.push_back(static_cast<int64_t>(values.size()));
    }
    return nb::make_tuple(to_numpy(std::move(labels)), to_numpy(std::move(lines)),
                          to_numpy(std::move(values)), to_numpy(std::move(indices)),
                          to_numpy(std::move(indptr)));
}

}  // namespace

NB_MODULE(_svmlight, module) {
    module.def("parse", &parse, nb::arg("text"), nb::arg("first_line"), nb::arg("max_index"),
               "Return (labels, lines, values, indices, indptr), or raise "
               "ValueError(line, token, reason).");
}

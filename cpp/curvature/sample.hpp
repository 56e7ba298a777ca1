// Priority sampling of rows for each class (Duffield, Lund and Thorup): the rows of largest
// curvature / u, with u uniform, weighted so that sums over them are unbiased.
#pragma once

#include <cmath>
#include <vector>

#include "loss/softmax.hpp"

struct SampledRow {
    Index row;
    double weight, priority;
};

class Sample {
  public:
    Sample(const Index* quota, Index scores, double phase)
        : quota_(quota),
          phase_(phase),
          rows_(scores),
          threshold_(round_up(scores, kLanes<float>), kInfinity<double>) {
        for (Index k = 0; k < scores; ++k)
            if (quota[k] > 0) threshold_[k] = 0;
    }

    template <class T>
    NEVER_INLINE void offer(const Tile<T> tile) {
        constexpr int L = kLanes<T>;
        T boost[kMostTileRows];  // 1 / u
        for (Index j = 0; j < round_up(tile.rows, L); ++j) {
            // Multiples of the golden ratio are spread more evenly than random numbers.
            const double turns = phase_ + double(tile.first + j) * 0.6180339887498949;
            boost[j] = T(1 / (1 - (turns - double(Index(turns)))));
        }
        const auto consider = [&](Index j, Index k, T priority) {
            if (priority > threshold_[k] && j < tile.rows)
                keep(k, {tile.first + j, tile.z(j, k), priority});
        };
        if (tile.across_rows()) {
            for (Index k = 0; k < tile.scores; ++k)
                for (Index j = 0; j < tile.rows; j += L) {
                    const Vec<T> priority = load(&tile.z(j, k)) * load(boost + j);
                    for (unsigned lanes = lanes_above<T>(priority, splat(T(threshold_[k]))); lanes;
                         lanes &= lanes - 1)
                        consider(j + __builtin_ctz(lanes), k, priority[__builtin_ctz(lanes)]);
                }
        } else {
            for (Index j = 0; j < tile.rows; ++j)
                for (Index k = 0; k < tile.scores; k += L) {
                    const Vec<T> priority = load(&tile.z(j, k)) * boost[j];
                    for (unsigned lanes = lanes_above<T>(priority, load_as<T>(&threshold_[k]));
                         lanes; lanes &= lanes - 1)
                        consider(j, k + __builtin_ctz(lanes), priority[__builtin_ctz(lanes)]);
                }
        }
    }

    // The sample of class k over all `parts`.
    static std::vector<SampledRow> merge(std::vector<Sample>& parts, Index k) {
        Sample& all = parts[0];
        for (std::size_t part = 1; part < parts.size(); ++part) {
            all.threshold_[k] = std::max(all.threshold_[k], parts[part].threshold_[k]);
            all.rows_[k].insert(all.rows_[k].end(), parts[part].rows_[k].begin(),
                                parts[part].rows_[k].end());
        }
        all.prune(k);
        std::vector<SampledRow> rows = std::move(all.rows_[k]);
        for (SampledRow& row : rows) row.weight = std::max(row.weight, all.threshold_[k]);
        return rows;
    }

  private:
    void keep(Index k, SampledRow row) {
        rows_[k].push_back(row);
        if (Index(rows_[k].size()) >= 2 * quota_[k]) prune(k);
    }

    void prune(Index k) {
        std::vector<SampledRow>& rows = rows_[k];
        if (Index(rows.size()) <= quota_[k]) return;
        std::nth_element(rows.begin(), rows.begin() + quota_[k], rows.end(),
                         [](auto& a, auto& b) { return a.priority > b.priority; });
        threshold_[k] = std::max(threshold_[k], rows[quota_[k]].priority);
        rows.resize(quota_[k]);
    }

    const Index* quota_;
    double phase_;
    std::vector<std::vector<SampledRow>> rows_;
    std::vector<double> threshold_;
};

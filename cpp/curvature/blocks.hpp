// Square symmetric blocks, stored one after another in a flat array.
#pragma once

#include <vector>

#include "core/cholesky.hpp"

// Block b has start[b + 1] - start[b] members, and one more row and column for the constant 1.
class BlockLayout {
  public:
    BlockLayout(const Index* start, Index count)
        : start_(start, start + count + 1), offset_(count + 1) {
        for (Index b = 0; b < count; ++b) offset_[b + 1] = offset_[b] + (size(b) + 1) * stride(b);
    }

    Index count() const { return Index(start_.size()) - 1; }
    Index first(Index b) const { return start_[b]; }
    Index size(Index b) const { return start_[b + 1] - start_[b]; }
    Index stride(Index b) const { return round_up(size(b) + 1, kPanel); }
    Index values() const { return offset_.back(); }

    template <class T>
    Strided<T> block(T* values, Index b) const {
        return {values + offset_[b], stride(b)};
    }

  private:
    std::vector<Index> start_, offset_;
};

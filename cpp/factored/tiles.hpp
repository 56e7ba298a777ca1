// Tables with a row for each row of X, stored so that a pass reads them straight through.
#pragma once

#include "core/memory.hpp"
#include "core/threads.hpp"

constexpr Index kTile = 32;  // rows: one column of a tile fits in the registers
constexpr int kWidth = kLanes<double>, kVectors = kTile / kWidth;
using Doubles = Vec<double>;
using Strip = Doubles[kVectors];  // one column of one tile

// Tile by tile, and within a tile column by column. The rows beyond the last start as zeros.
class Table {
  public:
    Table(Index rows, Index columns) : tiles_(ceil_div(rows, kTile)), columns_(columns) {
        cells_.zeros<double>(tiles_ * columns * kTile);
    }

    Strip* tile(Index t) const { return cells_.data<Strip>() + t * columns_; }

    double& operator()(Index row, Index column) const {
        return cells_.data<double>()[(row / kTile * columns_ + column) * kTile + row % kTile];
    }

    Table& operator=(const Table& other) {
        std::copy_n(&other(0, 0), tiles_ * columns_ * kTile, &(*this)(0, 0));
        return *this;
    }

    Table(Table&&) = default;

  private:
    const Index tiles_, columns_;
    Buffer cells_;
};

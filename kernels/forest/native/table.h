// The binned predictors, and the rows of each in the order of their bins.
#pragma once

#include <algorithm>
#include <cstdint>
#include <stdexcept>

#include "tree.h"

namespace bayesnp {

// Rows are taken a block at a time, which stays in the processor's cache.
constexpr int kBlockRows = 16384;

// One predictor in one block. Bin k has the rows order[starts[k]] up to order[starts[k + 1]].
struct Sorted {
  const uint16_t *order, *starts;

  int begin(const Range& bins) const { return starts[bins.first]; }
  int end(const Range& bins) const { return starts[bins.last + 1]; }
};

struct Table {
  const void* bins;
  bool is_wide;  // bins have two bytes, and not one
  int64_t num_rows;
  int num_variables, num_bins;
  const uint16_t *order = nullptr, *starts = nullptr;

  int64_t block_rows() const { return std::min<int64_t>(kBlockRows, num_rows); }
  int64_t num_blocks() const { return (num_rows + kBlockRows - 1) / kBlockRows; }

  // Calls visit(first row, number of rows).
  template <class Visit>
  void each_block(Visit visit) const {
    for (int64_t start = 0; start < num_rows; start += kBlockRows) {
      visit(start, static_cast<int>(std::min<int64_t>(kBlockRows, num_rows - start)));
    }
  }

  // Calls use(the predictor's bins in the block), with a pointer of their own type.
  template <class Use>
  void with_bins(int variable, int64_t start, Use use) const {
    const int64_t place = variable * num_rows + start;
    if (is_wide) use(static_cast<const uint16_t*>(bins) + place);
    else use(static_cast<const uint8_t*>(bins) + place);
  }

  // Calls use(right), where right(row in the block) is all ones if the row goes right, and else 0.
  // It has no branch, so that a loop over it vectorises.
  template <class Use>
  void with_test(const Rule& rule, int set_words, int64_t start, Use use) const {
    with_bins(rule.variable, start, [&](const auto* column) {
      using Bin = std::decay_t<decltype(*column)>;
      if (!rule.is_set()) {
        const Bin low = rule.low, span = rule.high - rule.low;
        use([=](int row) -> int8_t { return static_cast<Bin>(column[row] - low) > span ? -1 : 0; });
      } else if (set_words == 1) {
        const uint32_t set = rule.levels[0];
        use([=](int row) -> int8_t { return (set >> (column[row] & 31) & 1) - 1; });
      } else {
        const uint32_t* set = rule.levels;
        const int last = 32 * set_words - 1;
        use([=](int row) -> int8_t {
          return has_level(set, std::min<int>(column[row], last)) - 1;
        });
      }
    });
  }

  int64_t starts_place(int variable, int64_t start) const {
    return (variable * num_blocks() + start / kBlockRows) * (num_bins + 1);
  }

  Sorted sorted(int variable, int64_t start) const {
    return {order + variable * num_rows + start, starts + starts_place(variable, start)};
  }
};

// Fills the arrays behind `Table::sorted`, by a counting sort.
inline void sort_rows(const Table& table, uint16_t* all_order, uint16_t* all_starts) {
  for (int variable = 0; variable < table.num_variables; ++variable) {
    table.each_block([&](int64_t start, int count) {
      uint16_t* order = all_order + variable * table.num_rows + start;
      uint16_t* starts = all_starts + table.starts_place(variable, start);
      std::fill_n(starts, table.num_bins + 1, 0);
      table.with_bins(variable, start, [&](const auto* bins) {
        if (*std::max_element(bins, bins + count) >= table.num_bins) {
          throw std::invalid_argument("a row's bin is beyond its predictor's");
        }
        for (int row = 0; row < count; ++row) ++starts[bins[row]];
        for (int bin = 0; bin < table.num_bins; ++bin) starts[bin + 1] += starts[bin];
        for (int row = count - 1; row >= 0; --row) order[--starts[bins[row]]] = row;
      });
    });
  }
}

}  // namespace bayesnp

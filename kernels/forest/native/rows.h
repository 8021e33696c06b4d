// The passes over the rows that a move at one node needs, where most of a sweep's time goes.
#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

#include "lanes.h"
#include "leaves.h"
#include "route.h"
#include "table.h"
#include "tree.h"

namespace bayesnp {

// Each row's normal likelihood, and the `change` of the forest's output there in this sweep. A
// row's weighted residual is precision × residual. `initial_weighted_residual` is that before any
// change.
struct Fit {
  const float *initial_weighted_residual, *precision;
  float* change;

  Fit from(int64_t start) const {
    return {initial_weighted_residual + start, precision + start, change + start};
  }
  float weighted_residual(int64_t row) const {
    return initial_weighted_residual[row] - precision[row] * change[row];
  }
};

// A division of a node's rows into cells, by one predictor. The cells are the missing values, all
// bins below the `window`, each bin in the window, and all bins above. Every rule that a move
// weighs must send each cell wholly to one side.
struct Cells {
  int variable;
  Range window;

  int size() const { return window.size() + 3; }
  int bin(int cell) const { return cell ? window.first - 2 + cell : 0; }
  int cell(int bin) const { return bin - window.first + 2; }
};

// Rows in the window, and those with missing values, are visited singly through the sorted table.
// Each other row gets a code for its cell, and those rows are summed with vector masks.
class NodeRows {
 public:
  NodeRows(const Table& table, const Fit& fit)
      : table_(table), fit_(fit), codes_(table.num_rows), running_(table.block_rows() + 1) {}

  // Fills `sums` by cell, and returns the sums of the rows outside the node.
  Sums tally(const Tree& tree, int node, const Cells& cells, std::vector<Sums>& sums) {
    sums.assign(cells.size(), {});
    Sums by_code[kSingly];
    table_.each_block([&](int64_t start, int count) {
      mark(tree, node, cells, start, count);
      add_masked(start, count, by_code);
      add_singly(cells.variable, {0, 0}, start, &sums[0]);
      add_singly(cells.variable, cells.window, start, &sums[2]);
    });
    sums[1] = by_code[kBelow], sums.back() = by_code[kAbove];
    return by_code[kOutside];
  }

  // Moves the output by each cell's step, after `tally`.
  void apply(const Cells& cells, const std::vector<float>& steps, float outside) {
    // Most of the window takes one step, so only the other bins are visited singly.
    const float usual = steps[cells.size() / 2];
    table_.each_block([&](int64_t start, int count) {
      add_steps(start, count, Floats{outside, steps[1], steps.back(), usual});
      move_singly(cells.variable, {0, 0}, start, steps[0] - usual);
      for (int first = 2, last = 2; first < cells.size() - 1; first = ++last) {
        while (last < cells.size() - 2 && steps[last + 1] == steps[first]) ++last;
        move_singly(cells.variable, {cells.bin(first), cells.bin(last)}, start,
                    steps[first] - usual);
      }
    });
  }

 private:
  enum Code : uint8_t { kOutside, kBelow, kAbove, kSingly };

  void mark(const Tree& tree, int node, const Cells& cells, int64_t start, int count) {
    uint8_t* codes = codes_.data() + start;
    table_.with_bins(cells.variable, start,
                     [&](const auto* bins) { mark_window(bins, cells.window, count, codes); });
    keep_inside(table_, tree, node, start, count, codes);
  }

  template <class Bin>
  static void mark_window(const Bin* bins, Range window, int count, uint8_t* __restrict codes) {
    const Bin num_below = window.first - 1, last = window.last;
    for (int row = 0; row < count; ++row) {
      const uint8_t below = static_cast<Bin>(bins[row] - 1) < num_below ? kSingly - kBelow : 0;
      const uint8_t above = bins[row] > last ? kSingly - kAbove : 0;
      codes[row] = kSingly ^ below ^ above;
    }
  }

  void add_masked(int64_t start, int count, Sums* by_code) const {
    const Fit fit = fit_.from(start);
    const uint8_t* codes = codes_.data() + start;
    Floats weighted_residuals[kSingly] = {}, weights[kSingly] = {};
    const int64_t whole = count - count % kLanes;
#pragma GCC unroll 2
    for (int64_t row = 0; row < whole; row += kLanes) {
      const Floats weight = load(fit.precision + row);
      const Floats weighted_residual =
          load(fit.initial_weighted_residual + row) - weight * load(fit.change + row);
      const Codes row_codes(codes + row);
      for (int code = 0; code < kSingly; ++code) {
        row_codes.add_where(code, weighted_residuals[code], weighted_residual);
        row_codes.add_where(code, weights[code], weight);
      }
    }
    for (int code = 0; code < kSingly; ++code)
      by_code[code] += {sum(weighted_residuals[code]), sum(weights[code])};
    for (int64_t row = whole; row < count; ++row) {
      if (codes[row] != kSingly)
        by_code[codes[row]] += {fit.weighted_residual(row), fit.precision[row]};
    }
  }

  void add_steps(int64_t start, int count, Floats by_code) const {
    float* change = fit_.change + start;
    const uint8_t* codes = codes_.data() + start;
    const int64_t whole = count - count % kLanes;
#pragma GCC unroll 4
    for (int64_t row = 0; row < whole; row += kLanes) {
      store(change + row, load(change + row) + Codes(codes + row).look_up(by_code));
    }
    for (int64_t row = whole; row < count; ++row) change[row] += by_code[codes[row]];
  }

  // One running sum serves all the bins, since a loop for each would end unpredictably.
  void add_singly(int variable, const Range& bins, int64_t start, Sums* by_bin) {
    const Sorted sorted = table_.sorted(variable, start);
    const Fit fit = fit_.from(start);
    const uint8_t* codes = codes_.data() + start;
    Pair total{}, *running = running_.data();
    const int64_t end = sorted.end(bins);
    running[sorted.begin(bins)] = total;
#pragma GCC unroll 2
    for (int64_t k = sorted.begin(bins); k < end; ++k) {
      const int64_t row = sorted.order[k];
      running[k + 1] = total +=
          kInside[codes[row]] * Pair{fit.weighted_residual(row), fit.precision[row]};
    }
    for (int bin = bins.first; bin <= bins.last; ++bin) {
      const Pair of_bin = running[sorted.starts[bin + 1]] - running[sorted.starts[bin]];
      *by_bin++ += {of_bin[0], of_bin[1]};
    }
  }

  void move_singly(int variable, const Range& bins, int64_t start, float step) const {
    if (step == 0) return;
    const Sorted sorted = table_.sorted(variable, start);
    float* change = fit_.change + start;
    const uint8_t* codes = codes_.data() + start;
    const float by_code[] = {0, 0, 0, step};
    for (int64_t k = sorted.begin(bins); k < sorted.end(bins); ++k) {
      change[sorted.order[k]] += by_code[codes[sorted.order[k]]];
    }
  }

  static constexpr double kInside[] = {0, 0, 0, 1};

  const Table& table_;
  Fit fit_;
  std::vector<uint8_t> codes_;
  std::vector<Pair> running_;
};

}  // namespace bayesnp

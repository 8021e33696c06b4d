// The sums of all rows by the bins of one predictor. Any number of moves that split a tree's root
// on that predictor can use it, at the cost of one pass over the rows before them and one after.
#pragma once

#include <algorithm>
#include <vector>

#include "problem.h"

namespace bayesnp {

class Histogram {
 public:
  explicit Histogram(Problem& problem) : p_(problem) {}

  void open(int variable) {
    variable_ = variable;
    const int size = std::min(p_.prior.all_cuts(variable).last + 2, p_.table.num_bins);
    weighted_residuals_.assign(size, 0), weights_.assign(size, 0), steps_.assign(size, 0);
    p_.table.each_block([&](int64_t start, int count) {
      parts_.assign(2 * p_.table.num_bins, Part{});
      p_.table.with_bins(variable, start,
                         [&](const auto* bins) { add_rows(bins, p_.fit.from(start), count); });
      for (int bin = 0; bin < size; ++bin) {
        const Part part = parts_[bin] + parts_[p_.table.num_bins + bin];
        weighted_residuals_[bin] += part[0], weights_[bin] += part[1];
      }
    });
  }

  // Adds each bin's accumulated step to the output of its rows.
  void close() {
    by_bin_.assign(steps_.begin(), steps_.end()), by_bin_.resize(p_.table.num_bins);
    p_.table.with_bins(variable_, 0, [&](const auto* bins) {
      float* __restrict change = p_.fit.change;
      const float* by_bin = by_bin_.data();
#pragma GCC unroll 4
      for (int64_t row = 0; row < p_.table.num_rows; ++row) change[row] += by_bin[bins[row]];
    });
  }

  int last_bin() const { return static_cast<int>(steps_.size()) - 1; }

  Sums sum(const Range& bins) const {
    Pair weighted_residual{}, weight{};
    int bin = bins.first;
    for (; bin < bins.last; bin += 2) {
      const auto two = [=](const std::vector<double>& all) { return Pair{all[bin], all[bin + 1]}; };
      weighted_residual += two(weighted_residuals_) - two(weights_) * two(steps_);
      weight += two(weights_);
    }
    return Sums{weighted_residual[0] + weighted_residual[1], weight[0] + weight[1]} +
           (bin == bins.last ? at(bin) : Sums{});
  }

  void move(const Range& bins, double step) {
    for (int bin = bins.first; bin <= bins.last; ++bin) steps_[bin] += step;
  }

  // As in `NodeRows`, for a root.
  Sums tally(const Tree&, int, const Cells& cells, std::vector<Sums>& sums) const {
    sums.resize(cells.size());
    sums[0] = at(0), sums[1] = sum({1, cells.window.first - 1});
    for (int k = 0; k < cells.window.size(); ++k) sums[2 + k] = at(cells.window.first + k);
    sums.back() = sum({cells.window.last + 1, last_bin()});
    return {};
  }

  void apply(const Cells& cells, const std::vector<float>& steps, float) {
    steps_[0] += steps[0], move({1, cells.window.first - 1}, steps[1]);
    for (int k = 0; k < cells.window.size(); ++k) steps_[cells.window.first + k] += steps[2 + k];
    move({cells.window.last + 1, last_bin()}, steps.back());
  }

 private:
  using Part = float __attribute__((vector_size(8)));

  Sums at(int bin) const {
    return Sums{weighted_residuals_[bin], weights_[bin]}.without(-steps_[bin]);
  }

  // Neighbouring rows go to different copies, since additions to one cell wait for each other.
  template <class Bin>
  void add_rows(const Bin* bins, const Fit fit, int count) {
    pairs_.resize(2 * count);
    float* __restrict pairs = pairs_.data();
    for (int64_t row = 0; row < count; ++row)
      pairs[2 * row] = fit.weighted_residual(row), pairs[2 * row + 1] = fit.precision[row];
    Part *even = parts_.data(), *odd = even + p_.table.num_bins;
    const auto pair = [&](int64_t row) { return Part{pairs[2 * row], pairs[2 * row + 1]}; };
#pragma GCC unroll 2
    for (int64_t row = 0; row < count - 1; row += 2)
      even[bins[row]] += pair(row), odd[bins[row + 1]] += pair(row + 1);
    if (count % 2) even[bins[count - 1]] += pair(count - 1);
  }

  Problem& p_;
  int variable_ = 0;
  std::vector<Part> parts_;
  // `weighted_residuals_` are from before any step.
  std::vector<double> weighted_residuals_, weights_, steps_;
  std::vector<float> by_bin_, pairs_;
};

}  // namespace bayesnp

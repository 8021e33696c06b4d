// What all moves share: a forest's full conditional, and the draws of a rule from it.
#pragma once

#include <algorithm>
#include <cmath>
#include <stdexcept>
#include <vector>

#include "leaves.h"
#include "prior.h"
#include "random.h"
#include "rows.h"
#include "table.h"
#include "tree.h"

namespace bayesnp {

constexpr int kWindowRows = 8192;

struct Problem {
  Table table;
  Fit fit;
  Prior prior;
  Leaves leaves;
  Random random;

  // The number of cuts that a move weighs: a `percent` of the predictor's, and at least `least`. A
  // long table gets fewer, since each row in the window is visited singly, and since so much data
  // lets a cut move only a little.
  int window_width(int variable, int percent, int least) const {
    const int64_t count = prior.num_cuts[variable];
    return std::max<int>(least,
                         std::min(count * percent / 100, count * kWindowRows / table.num_rows));
  }

  // A random window of up to `width` open cuts that holds `cut`. A given window is equally likely
  // from each cut in it, so a draw within the window needs no correction.
  Range draw_window(const Range& open, int cut, int width) {
    if (!open.has(cut)) throw std::invalid_argument("a move has left a cut out of range");
    if (open.size() <= width) return open;
    const int first = cut - random.below(width);
    return {std::max(first, open.first), std::min(first + width - 1, open.last)};
  }

  // An option, in proportion to `weights`, whose sum is `total`.
  int draw_option(const std::vector<float>& weights, double total) {
    double aim = random.uniform() * total;
    int option = 0;
    for (size_t k = 0; k + 1 < weights.size(); ++k) option += (aim -= weights[k]) > 0;
    return option;
  }

  // Redraws the sides of the `levels` of a set. gain(level) is the level's log likelihood on the
  // left less that on the right. Under the prior, each level goes left with one probability, which
  // is uniform, given that both sides get a level. See ../sets.py.
  template <class Gain>
  void draw_sides(int variable, const Range& levels, Gain gain, uint32_t* set) {
    const int count = prior.num_cuts[variable], before = set_size(set, prior.set_words);
    const double for_left = random.gamma(1 + before);
    const double odds_right = random.gamma(1 + std::max(count - before, 0)) / for_left;
    uint32_t drawn[kMostSetWords];
    std::copy_n(set, prior.set_words, drawn);
    for (int level = levels.first; level <= levels.last; ++level) {
      const double log_ratio = gain(level), small = decay(static_cast<float>(-std::abs(log_ratio)));
      const double left = log_ratio > 0 ? 1 : small;
      const double right = (log_ratio > 0 ? small : 1) * odds_right;
      const bool goes_left = random.uniform() * (left + right) < left;
      drawn[level >> 5] ^= static_cast<uint32_t>(goes_left != has_level(set, level))
                           << (level & 31);
    }
    const int after = set_size(drawn, prior.set_words);
    if (0 < after && after < count) std::copy_n(drawn, prior.set_words, set);
  }
};

// Turns log weights into weights of at most 1, and returns the log of the factor taken out.
inline double to_weights(const std::vector<double>& logs, std::vector<float>& weights) {
  double top = logs[0];
  for (double log_weight : logs) top = std::max(top, log_weight);
  weights.resize(logs.size());
  for (size_t k = 0; k < logs.size(); ++k) weights[k] = decay(static_cast<float>(logs[k] - top));
  return top;
}

}  // namespace bayesnp

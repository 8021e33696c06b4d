// The recut move, which redraws the cut of a split that has splits below it, as in ../recut.py.
//
// The leaves' values are held fixed, so only the rows in a window of bins are visited.
#pragma once

#include <algorithm>
#include <numeric>
#include <vector>

#include "problem.h"

namespace bayesnp {

class Recut {
 public:
  explicit Recut(Problem& problem)
      : p_(problem),
        contrasts_(problem.table.num_rows),
        left_(problem.table.block_rows()),
        right_(left_.size()),
        running_(left_.size() + 1) {}

  // Returns whether the tree's rules changed.
  bool operator()(Tree& tree) {
    const int node = pick(tree);
    if (!node) return false;
    std::copy_n(tree.set_at(node), tree.set_words, old_set_);
    const Rule current{tree.variable[node], tree.low[node], tree.high[node], old_set_};
    const bool unordered = p_.prior.unordered[current.variable];
    const Range cuts = cuts_to_weigh(tree, node, current);
    const Range bins{cuts.first + !unordered, cuts.last};
    find_gains(tree, node, bins, !unordered);

    if (current.is_set()) {
      const auto gain = [&](int level) { return gains_[1 + level - bins.first]; };
      p_.draw_sides(current.variable, bins, gain, tree.set_at(node));
    } else {
      try_rule(tree, node, draw_cut(current.variable, cuts));
    }
    if (tree.has_rule(node, current)) return false;
    move_rows(current, tree.rule(node), {0, 0}), move_rows(current, tree.rule(node), bins);
    return true;
  }

 protected:
  static constexpr int kWindowPercent = 10;

  // A split with a split below it, or 0.
  virtual int pick(const Tree& tree) {
    if (tree.splits.size < 2) return 0;
    while (true) {
      const int node = tree.splits.nodes[p_.random.below(tree.splits.size - 1)];
      if (tree.num_split_children(node)) return node;
    }
  }

  Range cuts_to_weigh(const Tree& tree, int node, const Rule& rule) {
    const Range open = p_.prior.open_cuts(tree, node, rule.variable);
    const int width = p_.window_width(rule.variable, kWindowPercent, rule.is_set() ? 1 : 2);
    const int count = p_.prior.num_cuts[rule.variable];
    return p_.draw_window(open, rule.is_set() ? 1 + p_.random.below(count) : rule.high, width);
  }

  // Fills `gains_` with the log likelihood of going left less that of going right: first for the
  // missing values, if `with_missing` is set, and then for each bin.
  void find_gains(const Tree& tree, int node, const Range& bins, bool with_missing) {
    gains_.assign(1 + bins.size(), 0);
    p_.table.each_block([&](int64_t start, int count) {
      find_slots(tree, node, start, count);
      if (with_missing) add_gains(tree, node, start, {0, 0}, &gains_[0]);
      add_gains(tree, node, start, bins, gains_.data() + 1);
    });
  }

  virtual void add_gains(const Tree& tree, int node, int64_t start, Range bins, double* gains) {
    const Rule rule = tree.rule(node);
    const Sorted sorted = p_.table.sorted(rule.variable, start);
    const int first = sorted.begin(bins), count = sorted.end(bins) - first;
    if (count == 0) return;
    const uint16_t* rows = sorted.order + first;
    const Fit fit = p_.fit.from(start);
    float* contrasts = contrasts_.data() + start + first;
    Pair total{}, *running = running_.data();
    const float* value = tree.value;
    const uint16_t *left = left_.data(), *right = right_.data();
#pragma GCC unroll 2
    for (int64_t k = 0; k < count; ++k) {
      const int64_t row = rows[k];
      const float step = contrasts[k] = value[left[row]] - value[right[row]];
      running[k + 1] = total +=
          Pair{step * fit.weighted_residual(row), step * step * fit.precision[row]};
    }
    for (int bin = bins.first; bin <= bins.last; ++bin) {
      const Pair of_bin =
          running[sorted.starts[bin + 1] - first] - running[sorted.starts[bin] - first];
      *gains++ += of_bin[0] + (0.5 - rule.sends_right(bin)) * of_bin[1];
    }
  }

  // The slots that the rows would reach on the node's left and on its right. A row that does not
  // reach the node gets one slot for both, so that it gains nothing.
  void find_slots(const Tree& tree, int node, int64_t start, int count) {
    uint16_t *left = left_.data(), *right = right_.data();
    route(p_.table, tree, {first_slot(node), node - 1}, start, count, left);
    route(p_.table, tree, {node, node + reach(node) - 1}, start, count, right);
    if (node == tree.root()) return;
    inside_.assign(count, 0xff);
    keep_inside(p_.table, tree, node, start, count, inside_.data());
    const uint8_t* inside = inside_.data();
    for (int row = 0; row < count; ++row)
      left[row] ^= ~static_cast<int8_t>(inside[row]) & (left[row] ^ right[row]);
  }

  Rule draw_cut(int variable, const Range& cuts) {
    const bool missing_right = p_.random.uniform() * (1 + std::exp(gains_[0])) < 1;
    if (p_.prior.unordered[variable]) {
      gains_.erase(gains_.begin());
    } else {
      gains_[0] = 0;
      std::partial_sum(gains_.begin(), gains_.end(), gains_.begin());
    }
    to_weights(gains_, weights_);
    const double total = std::accumulate(weights_.begin(), weights_.end(), 0.0);
    return p_.prior.rule(variable, cuts.first + p_.draw_option(weights_, total), missing_right);
  }

  // A Metropolis step for the prior of the cuts below, where they are on the same predictor.
  void try_rule(Tree& tree, int node, const Rule& rule) {
    const auto shares = [&](int split) { return tree.variable[split] == rule.variable; };
    if (std::count_if(tree.splits.begin(), tree.splits.end(), shares) == 1) {
      return tree.put(node, rule);
    }
    const Rule current = tree.rule(node);
    const double before = p_.prior.cuts_log_prob(tree);
    tree.put(node, rule);
    const double log_ratio = p_.prior.cuts_log_prob(tree) - before;
    if (!p_.random.accepts(log_ratio)) tree.put(node, current);
  }

  // Updates the output of the rows whose `bins` changed sides, for a run of adjacent bins at a
  // time.
  void move_rows(const Rule& before, const Rule& after, const Range& bins) {
    const auto sign = [&](int bin) { return before.sends_right(bin) - after.sends_right(bin); };
    for (Range run{bins.first, bins.first}; run.last <= bins.last; run.first = ++run.last) {
      const float direction = sign(run.first);
      while (run.last < bins.last && sign(run.last + 1) == direction) ++run.last;
      if (direction == 0) continue;
      p_.table.each_block([&](int64_t start, int) {
        const Sorted sorted = p_.table.sorted(after.variable, start);
        for (int k = sorted.begin(run); k < sorted.end(run); ++k) {
          p_.fit.change[start + sorted.order[k]] += direction * contrasts_[start + k];
        }
      });
    }
  }

  Problem& p_;
  uint32_t old_set_[kMostSetWords] = {};
  std::vector<float> contrasts_, weights_;
  std::vector<uint16_t> left_, right_;
  std::vector<uint8_t> inside_;
  std::vector<Pair> running_;
  std::vector<double> gains_;
};

}  // namespace bayesnp

// Change and swap, as in ../reroute.py: Metropolis moves that alter a tree's rules, not its shape.
#pragma once

#include <algorithm>
#include <vector>

#include "problem.h"

namespace bayesnp {

class Reroute {
 public:
  explicit Reroute(Problem& problem) : p_(problem) {}

  // Returns whether the move was accepted.
  bool operator()(Tree& tree, bool swaps) {
    if (tree.splits.size <= swaps) return false;
    const int place = swaps + p_.random.below(tree.splits.size - swaps);
    const int node = tree.splits.nodes[place];
    // Change draws the node's rule from its prior, so that prior cancels in the ratio.
    const int drawn = swaps ? 0 : node;
    double log_ratio = -p_.prior.cuts_log_prob(tree, drawn);
    find_slots(tree, before_);
    num_kept_ = 0;
    if (!(swaps ? swap(tree, node, log_ratio) : change(tree, node))) return false;
    log_ratio += p_.prior.cuts_log_prob(tree, drawn);
    const bool is_possible = std::isfinite(log_ratio);
    if (is_possible) log_ratio += log_gain(tree);
    if (p_.random.accepts(log_ratio) && is_possible) {
      settle(tree);
      return true;
    }
    for (int k = 0; k < num_kept_; ++k) tree.put(kept_[k].node, kept_[k].rule);
    return false;
  }

 private:
  struct Kept {
    int node;
    Rule rule;
    uint32_t set[kMostSetWords];
  };

  // A copy of the node's rule, to put back if the move is rejected.
  const Rule& keep(const Tree& tree, int node) {
    Kept& kept = kept_[num_kept_++];
    kept.node = node, kept.rule = tree.rule(node), kept.rule.levels = kept.set;
    std::copy_n(tree.set_at(node), tree.set_words, kept.set);
    return kept.rule;
  }

  bool change(Tree& tree, int node) {
    uint32_t set[kMostSetWords];
    keep(tree, node);
    const int variable = p_.prior.draw_variable(p_.random);
    tree.put(node, p_.prior.draw_rule(tree, node, variable, p_.random, set));
    return true;
  }

  bool swap(Tree& tree, int child, double& log_ratio) {
    const int above = parent(child), sibling = 2 * above - child;
    // A swap that gave two different siblings the same rule could not be reversed.
    if (tree.has_rule(sibling, tree.rule(above))) return false;
    const Rule &upper = keep(tree, above), &lower = keep(tree, child);
    if (tree.has_rule(sibling, lower)) {
      keep(tree, sibling), tree.put(sibling, upper);
      log_ratio += p_.prior.rest_log_prob(upper) - p_.prior.rest_log_prob(lower);
    }
    tree.put(child, upper), tree.put(above, lower);
    return true;
  }

  void find_slots(const Tree& tree, std::vector<uint16_t>& slots) const {
    slots.resize(p_.table.num_rows);
    p_.table.each_block([&](int64_t start, int count) {
      route(p_.table, tree, {0, tree.num_slots - 1}, start, count, &slots[start]);
    });
  }

  // The log marginal likelihood of the new rules over that of the old.
  double log_gain(const Tree& tree) {
    find_slots(tree, after_);
    old_sums_.assign(tree.num_slots, {}), new_sums_.assign(tree.num_slots, {});
    for (int64_t row = 0; row < p_.table.num_rows; ++row) {
      const Sums of_row = Sums{p_.fit.weighted_residual(row), p_.fit.precision[row]}.without(
          tree.value[before_[row]]);
      old_sums_[before_[row]] += of_row, new_sums_[after_[row]] += of_row;
    }
    const auto gain = [&](int slot) {
      return p_.leaves.log_marginal(new_sums_[slot]) - p_.leaves.log_marginal(old_sums_[slot]);
    };
    double total = gain(0);
    for (int slot : tree.splits) total += gain(slot);
    return total;
  }

  void settle(Tree& tree) {
    old_values_.assign(tree.value, tree.value + tree.num_slots);
    tree.value[0] = p_.leaves.draw(new_sums_[0], p_.random);
    for (int slot : tree.splits) tree.value[slot] = p_.leaves.draw(new_sums_[slot], p_.random);
    for (int64_t row = 0; row < p_.table.num_rows; ++row) {
      p_.fit.change[row] += tree.value[after_[row]] - old_values_[before_[row]];
    }
    // A split whose predictor changed came from no grow move. It was accepted, so it counts as 1.
    for (int k = 0; k < num_kept_; ++k) {
      if (tree.variable[kept_[k].node] != kept_[k].rule.variable)
        tree.acceptance[kept_[k].node] = 1;
    }
  }

  Problem& p_;
  Kept kept_[3] = {};
  int num_kept_ = 0;
  std::vector<uint16_t> before_, after_;
  std::vector<Sums> old_sums_, new_sums_;
  std::vector<float> old_values_;
};

}  // namespace bayesnp

// The prior of a tree's shape and rules, as in ../prior.py.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>
#include <vector>

#include "random.h"
#include "tree.h"

namespace bayesnp {

inline int set_size(const uint32_t* set, int num_words) {
  int size = 0;
  for (int k = 0; k < num_words; ++k) size += __builtin_popcount(set[k]);
  return size;
}

struct Prior {
  const float *split_prob, *variable_prob;
  const int32_t* num_cuts;
  const bool *unordered, *in_sets;
  std::vector<double> variable_totals;  // the running sum of the predictors' probabilities
  int max_depth, set_words;

  double split_prob_at(int depth) const { return depth < max_depth ? split_prob[depth] : 0; }

  Range all_cuts(int variable) const { return {1, std::max(num_cuts[variable], 1)}; }

  // The cuts that the node's ancestors leave open or, if they leave none, all cuts.
  Range open_cuts(const Tree& tree, int node, int variable) const {
    Range open = all_cuts(variable);
    if (unordered[variable]) return open;
    for (int above = parent(node); above < tree.num_slots; above = parent(above)) {
      if (tree.variable[above] != variable) continue;
      if (node > above) open.first = std::max(open.first, tree.high[above] + 1);
      else open.last = std::min(open.last, tree.high[above] - 1);
    }
    return open.size() > 0 ? open : all_cuts(variable);
  }

  Rule rule(int variable, int cut, bool missing_right) const {
    return {variable, unordered[variable] ? cut : missing_right, cut};
  }

  int draw_variable(Random& random) const {
    const double aim = random.uniform() * variable_totals.back();
    int variable = 0;
    for (int size = static_cast<int>(variable_totals.size()); size > 1; size -= size / 2) {
      variable += variable_totals[variable + size / 2 - 1] <= aim ? size / 2 : 0;
    }
    return variable;
  }

  // Draws a rule for the node. The levels of a set rule are stored in `set`.
  Rule draw_rule(const Tree& tree, int node, int variable, Random& random, uint32_t* set) const {
    const Range open = open_cuts(tree, node, variable);
    if (!in_sets[variable]) {
      const int cut = open.first + random.below(open.size());
      return rule(variable, cut, random.coin());
    }
    std::fill_n(set, set_words, 0);
    int wanted = 1 + random.below(open.size() - 1);
    for (int level = open.last; wanted > 0; --level) {
      if (random.below(level) < wanted) flip_level(set, level), --wanted;
    }
    return Rule::of_set(variable, set);
  }

  // The log probability of a split's cut, given its ancestors. The rest of its rule is independent
  // of them.
  double cut_log_prob(const Tree& tree, int node) const {
    const Range open = open_cuts(tree, node, tree.variable[node]);
    if (!open.has(tree.high[node])) return -std::numeric_limits<double>::infinity();
    return -std::log(open.size());
  }

  // The sum of `cut_log_prob` over all splits but `except`.
  double cuts_log_prob(const Tree& tree, int except = 0) const {
    double total = 0;
    for (int node : tree.splits) total += node == except ? 0 : cut_log_prob(tree, node);
    return total;
  }

  // The log probability of the rest of a rule: its predictor, and its set or its side for missing
  // values.
  double rest_log_prob(const Rule& rule) const {
    const double chosen = std::log(variable_prob[rule.variable]);
    if (!rule.is_set()) return chosen - std::log(unordered[rule.variable] ? 1 : 2);
    const int count = num_cuts[rule.variable], size = set_size(rule.levels, set_words);
    double total = chosen + std::log(count / (count - 1.0));
    for (int k = 0; k < size; ++k) total += std::log((k + 1.0) / (count - k));
    return total;
  }

  // Whether the moves can follow the rule without leaving their arrays.
  bool allows(const Rule& rule) const {
    if (static_cast<size_t>(rule.variable) >= variable_totals.size()) return false;
    if (in_sets[rule.variable]) return rule.low == 2 && rule.high == 1;
    return all_cuts(rule.variable).has(rule.high) && 0 <= rule.low && rule.low <= rule.high;
  }
};

}  // namespace bayesnp

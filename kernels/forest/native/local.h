// The moves at a leaf or a twig (a split with two leaves): the informed move, and grow and prune.
// See ../local.py.
//
// The picked node ends unsplit or split. That choice is made with its leaves integrated out.
#pragma once

#include <algorithm>
#include <cmath>
#include <numeric>
#include <vector>

#include "pick.h"
#include "problem.h"

namespace bayesnp {

class LocalMove {
 public:
  // The `informed` move weighs a window of cuts. Grow and prune weigh only one rule.
  LocalMove(Problem& problem, bool informed) : p_(problem), informed_(informed) {}

  // Returns whether the tree's rules changed. `rows` is a `NodeRows` or a `Histogram`.
  template <class Rows>
  bool operator()(Tree& tree, const Pick& pick, Rows& rows) {
    const int node = pick.node;
    const Rule current = tree.is_split(node) ? tree.rule(node) : Rule{};
    Rule rule = current.is_split() ? current
                                   : p_.prior.draw_rule(tree, node, pick.variable, p_.random, set_);
    const Range cuts = cuts_to_weigh(tree, node, rule);
    const Cells cells = cells_for(rule, cuts);
    const Sums outside = rows.tally(tree, node, cells, sums_);
    steps_.resize(cells.size());
    for (int cell = 0; cell < cells.size(); ++cell) {
      steps_[cell] = tree.value[current.sends_right(cells.bin(cell)) ? node : first_slot(node)];
      sums_[cell] = sums_[cell].without(steps_[cell]);
    }

    if (informed_ && !rule.is_set()) rule = draw_among(cuts, rule.variable, pick.odds);
    else rule = grow_or_prune(cells, rule, current.is_split(), pick.odds);
    if (informed_ && rule.is_set()) rule = regroup(cells, rule);

    const auto [left, right] = sides(cells, rule);
    const auto [old_left, old_right] = sides(cells, current);
    const auto draw = [&](const Sums& before, const Sums& after, int slot) -> float {
      if (rule.is_split() != current.is_split()) return p_.leaves.draw(after, p_.random);
      const double score = p_.leaves.posterior(before).score_of(tree.value[slot]);
      return p_.leaves.posterior(after).value_at(overrelaxed(score, p_.random));
    };
    const float values[] = {draw(old_left, left, first_slot(node)),
                            rule.is_split() ? draw(old_right, right, node) : 0};
    for (int cell = 0; cell < cells.size(); ++cell) {
      steps_[cell] = values[rule.sends_right(cells.bin(cell))] - steps_[cell];
    }
    rows.apply(cells, steps_, shift_other_leaves(tree, node, outside));

    const bool moved = !tree.has_rule(node, rule);
    tree.put(node, rule);
    tree.value[first_slot(node)] = values[0], tree.value[node] = values[1];
    if (rule.is_split()) {
      tree.acceptance[node] = std::min(1.0, pick.odds * p_.leaves.split_gain(left, right));
    }
    return moved;
  }

 protected:
  static constexpr int kLeastWindow = 8, kWindowPercent = 8;

  Range cuts_to_weigh(const Tree& tree, int node, const Rule& rule) {
    const Range open = p_.prior.open_cuts(tree, node, rule.variable);
    const int width = p_.window_width(rule.variable, kWindowPercent, kLeastWindow);
    return rule.is_set() ? open : p_.draw_window(open, rule.high, informed_ ? width : 1);
  }

  Cells cells_for(const Rule& rule, const Range& cuts) const {
    if (rule.is_set()) return {rule.variable, {2, cuts.last - 1}};
    return {rule.variable, {cuts.first + !p_.prior.unordered[rule.variable], cuts.last}};
  }

  std::pair<Sums, Sums> sides(const Cells& cells, const Rule& rule) const {
    Sums left, right;
    for (int cell = 0; cell < cells.size(); ++cell) {
      (rule.sends_right(cells.bin(cell)) ? right : left) += sums_[cell];
    }
    return {left, right};
  }

  Rule grow_or_prune(const Cells& cells, const Rule& rule, bool was_split, double odds) {
    const auto [left, right] = sides(cells, rule);
    odds *= p_.leaves.split_gain(left, right);
    const bool flips = p_.random.uniform() < (was_split ? 1 / odds : odds);
    return was_split != flips ? rule : Rule{};
  }

  // Draws among no split and the rules in the window. From an unsplit node, a window is reached
  // through a rule drawn from the prior. So the odds of a split are the prior odds times the mean,
  // over the window's rules, of the marginal likelihood ratio.
  Rule draw_among(const Range& cuts, int variable, double odds) {
    const double log_factor = weigh_cuts(cuts, variable);
    const bool has_missing = static_cast<int>(weights_.size()) > cuts.size();
    const double total = std::accumulate(weights_.begin(), weights_.end(), 0.0);
    odds *= bounded_exp(log_factor) * total / weights_.size();
    if (!(p_.random.uniform() * (1 + 1 / odds) < 1)) return {};
    const int option = p_.draw_option(weights_, total);
    const bool missing_right = has_missing ? option < cuts.size() : p_.random.coin();
    return p_.prior.rule(variable, cuts.first + option % cuts.size(), missing_right);
  }

  // Applies `weigh_splits` to the rules in the window.
  double weigh_cuts(const Range& cuts, int variable) {
    const bool unordered = p_.prior.unordered[variable];
    const bool has_missing = !unordered && !sums_[0].is_empty();
    const Sums whole = std::accumulate(sums_.begin(), sums_.end(), Sums{});
    lefts_.resize(cuts.size() * (1 + has_missing));
    Sums below;
    for (int k = 0; k < cuts.size(); ++k) {
      lefts_[k] = unordered ? sums_[k + 2] : below += sums_[k + 1];
      if (has_missing) lefts_[cuts.size() + k] = below + sums_[0];
    }
    return weigh_splits(whole);
  }

  // Sets `weights_` in proportion to `Leaves::split_gain` for each left child in `lefts_`. Returns
  // the log of the common factor that was taken out.
  double weigh_splits(const Sums& whole) {
    const double prior = p_.leaves.precision, joined = whole.weight + prior;
    fits_.resize(lefts_.size()), spreads_.resize(lefts_.size());
    for (size_t k = 0; k < lefts_.size(); ++k) {
      const double left = lefts_[k].weighted_residual, right = whole.weighted_residual - left;
      const double a = lefts_[k].weight + prior, b = joined - lefts_[k].weight, over = 1 / (a * b);
      fits_[k] = (left * left * b + right * right * a) * over / 2;
      spreads_[k] = std::sqrt(static_cast<float>(prior * joined * over));
    }
    const double top = to_weights(fits_, weights_);
    for (size_t k = 0; k < lefts_.size(); ++k) weights_[k] *= spreads_[k];
    return top - whole.weighted_residual * whole.weighted_residual / joined / 2;
  }

  // Redraws every level's side, given values drawn for the two leaves. Cell k is level k.
  Rule regroup(const Cells& cells, const Rule& rule) {
    if (rule.levels != set_) std::copy_n(rule.levels, p_.prior.set_words, set_);
    const Rule regrouped = Rule::of_set(rule.variable, set_);
    const auto [left, right] = sides(cells, regrouped);
    const double a = p_.leaves.draw(left, p_.random), b = p_.leaves.draw(right, p_.random);
    const auto gain = [&](int k) {
      return sums_[k].log_likelihood(a) - sums_[k].log_likelihood(b);
    };
    p_.draw_sides(rule.variable, p_.prior.all_cuts(rule.variable), gain, set_);
    return regrouped;
  }

  // Adds one common step to all leaves outside the node, and returns it. A common step needs no
  // knowledge of which leaf each row is in.
  float shift_other_leaves(Tree& tree, int node, const Sums& outside) {
    if (node == tree.root()) return 0;
    const auto each_other = [&](auto visit) {
      tree.each_leaf([&](int slot) {
        if (slot != node && slot != first_slot(node)) visit(tree.value[slot]);
      });
    };
    int count = 0;
    double total = 0;
    each_other([&](float value) { ++count, total += value; });
    const float step = p_.leaves.draw_shift(outside, count, total, p_.random);
    each_other([&](float& value) { value += step; });
    return step;
  }

  Problem& p_;
  bool informed_;
  uint32_t set_[kMostSetWords] = {};
  std::vector<Sums> sums_, lefts_;
  std::vector<double> fits_;
  std::vector<float> steps_, spreads_, weights_;
};

}  // namespace bayesnp

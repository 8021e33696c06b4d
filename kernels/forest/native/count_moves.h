// A sweep for counts, whose leaves are not conjugate.
//
// At a leaf or a twig, the informed move under a normal approximation serves as a proposal. The
// approximation is made again at the proposed state, which gives the reverse proposal's density for
// the Metropolis-Hastings ratio. A recut holds the leaves fixed, so it can weigh its options by the
// exact likelihood.
#pragma once

#include <algorithm>
#include <cmath>
#include <numeric>
#include <vector>

#include "counts.h"
#include "sweep.h"

namespace bayesnp {

// While searching, early in warm-up, a move that gains this much log likelihood is always accepted,
// as in ../newton.py.
constexpr double kSureGain = 10;

class CountLocalMove : LocalMove {
 public:
  CountLocalMove(Problem& problem, Counts& counts, bool searching)
      : LocalMove(problem, true), counts_(counts), searching_(searching) {}

  // Returns whether the tree's rules changed.
  bool operator()(Tree& tree) {
    const Pick pick = pick_node(p_, tree);
    const int node = pick.node;
    const Place from{tree.is_split(node) ? tree.rule(node) : Rule{},
                     {tree.value[first_slot(node)], tree.value[node], 0}};
    const Rule rule = from.rule.is_split()
                          ? from.rule
                          : p_.prior.draw_rule(tree, node, pick.variable, p_.random, set_);
    const Range cuts = cuts_to_weigh(tree, node, rule);
    const Cells cells = cells_for(rule, cuts);

    expand(counts_.present(), tree, node, cells, from);
    const double log_total = weigh(cells, cuts, rule, pick.odds);
    Place to{rule.is_set() ? or_none(rule, pick.odds) : draw_among(cuts, rule.variable, pick.odds),
             {}};
    draw_values(cells, from, to);
    const double forth = log_proposal(cells, from, to) - log_total;

    steps_.resize(cells.size());
    for (int cell = 0; cell < cells.size(); ++cell) {
      steps_[cell] = to.value_in(cells, cell) - from.value_in(cells, cell);
    }
    counts_.present().apply(cells, steps_, to.values[kShift]);
    const double gain = counts_.propose();
    if (!std::isfinite(gain)) return false;
    expand(counts_.proposed(), tree, node, cells, to);
    const double back = log_proposal(cells, to, from) - weigh(cells, cuts, rule, pick.odds);
    if (!(searching_ && gain > kSureGain) && !p_.random.accepts(gain + back - forth)) return false;

    counts_.accept();
    const bool moved = !tree.has_rule(node, to.rule);
    each_other(tree, node, [&](float& value) { value += to.values[kShift]; });
    tree.put(node, to.rule);
    tree.value[first_slot(node)] = to.values[kLeft], tree.value[node] = to.values[kRight];
    if (to.rule.is_split()) {
      const auto [left, right] = sides(cells, to.rule);
      tree.acceptance[node] = std::min(1.0, pick.odds * p_.leaves.split_gain(left, right));
    }
    return moved;
  }

 private:
  enum Part { kLeft, kRight, kShift, kParts };

  // A state of the move: the node's rule, its leaves, and a shift of all the tree's other leaves.
  struct Place {
    Rule rule;
    float values[kParts];

    float value_in(const Cells& cells, int cell) const {
      return values[rule.sends_right(cells.bin(cell))];
    }
  };

  template <class Visit>
  static void each_other(Tree& tree, int node, Visit visit) {
    tree.each_leaf([&](int slot) {
      if (slot != node && slot != first_slot(node)) visit(tree.value[slot]);
    });
  }

  // Makes the normal approximation about `at`, as a function of the values and not of their
  // changes.
  void expand(NodeRows& rows, Tree& tree, int node, const Cells& cells, const Place& at) {
    outside_ = rows.tally(tree, node, cells, sums_).without(at.values[kShift]);
    for (int cell = 0; cell < cells.size(); ++cell) {
      sums_[cell] = sums_[cell].without(at.value_in(cells, cell));
    }
    shift_prior_ = {};
    each_other(tree, node, [&](float value) {
      shift_prior_ += {-p_.leaves.precision * value, p_.leaves.precision};
    });
  }

  double log_gain(const Cells& cells, const Rule& rule) const {
    if (!rule.is_split()) return 0;
    const auto [left, right] = sides(cells, rule);
    const Leaves& leaves = p_.leaves;
    return leaves.log_marginal(left) + leaves.log_marginal(right) -
           leaves.log_marginal(left + right);
  }

  // The proposal's log normaliser: the prior mean of the options' marginal likelihood ratios.
  double weigh(const Cells& cells, const Range& cuts, const Rule& rule, double odds) {
    if (rule.is_set()) {
      log_mean_gain_ = log_gain(cells, rule);
    } else {
      log_mean_gain_ = weigh_cuts(cuts, rule.variable);
      log_mean_gain_ +=
          std::log(std::accumulate(weights_.begin(), weights_.end(), 0.0) / weights_.size());
    }
    const double top = std::max(log_mean_gain_, 0.0);
    const double split = std::exp(log_mean_gain_ - top) / (1 + 1 / odds);
    return top + std::log(split + std::exp(-top) / (1 + odds));
  }

  Rule or_none(const Rule& rule, double odds) {
    odds *= bounded_exp(log_mean_gain_);
    return p_.random.uniform() * (1 + 1 / odds) < 1 ? rule : Rule{};
  }

  // Calls visit(part, prior, posterior, mean, spread) for each value that `to` has. The last two
  // give the proposal of the value's standard score, which is over-relaxed if `from` has that part
  // too.
  template <class Visit>
  void each_value(const Cells& cells, const Place& from, const Place& to, Visit visit) const {
    const auto [old_left, old_right] = sides(cells, from.rule);
    const auto [left, right] = sides(cells, to.rule);
    const auto visit_part = [&](Part part, Sums prior, Sums before, Sums after, bool relaxes) {
      if (!relaxes || searching_) return visit(part, prior, after + prior, 0.0, 1.0);
      visit(part, prior, after + prior, -0.8 * (before + prior).score_of(from.values[part]), 0.6);
    };
    const Sums of_leaf{0, p_.leaves.precision};
    const bool is_alike = from.rule.is_split() == to.rule.is_split();
    visit_part(kLeft, of_leaf, old_left, left, is_alike);
    if (to.rule.is_split()) visit_part(kRight, of_leaf, old_right, right, is_alike);
    if (shift_prior_.weight > 0) visit_part(kShift, shift_prior_, outside_, outside_, true);
  }

  void draw_values(const Cells& cells, const Place& from, Place& to) {
    each_value(cells, from, to, [&](Part part, Sums, Sums posterior, double mean, double spread) {
      to.values[part] = posterior.value_at(mean + spread * p_.random.normal());
    });
  }

  // The log of the proposal's density over the prior's, without the normaliser from `weigh`.
  double log_proposal(const Cells& cells, const Place& from, const Place& to) const {
    double total = log_gain(cells, to.rule), narrowing = 1;
    each_value(cells, from, to,
               [&](Part part, Sums prior, Sums posterior, double mean, double spread) {
                 const double noise = (posterior.score_of(to.values[part]) - mean) / spread;
                 total -= noise * noise / 2 + prior.log_likelihood(to.values[part]);
                 narrowing *= posterior.weight / (prior.weight * spread * spread);
               });
    return total + std::log(narrowing) / 2;
  }

  Counts& counts_;
  bool searching_;
  Sums outside_, shift_prior_;
  double log_mean_gain_ = 0;
};

class CountRecut : public Recut {
 public:
  CountRecut(Problem& problem, const Counts& counts) : Recut(problem), counts_(counts) {}

 private:
  // A twig that splits by a set may be picked too, since no other move for counts regroups its
  // levels. A predictor with two levels has nothing to regroup.
  int pick(const Tree& tree) override {
    const auto is_open = [&](int node) {
      if (tree.rule(node).is_set()) return p_.prior.num_cuts[tree.variable[node]] > 2;
      return tree.num_split_children(node) > 0;
    };
    if (std::none_of(tree.splits.begin(), tree.splits.end(), is_open)) return 0;
    while (true) {
      const int node = tree.splits.nodes[p_.random.below(tree.splits.size)];
      if (is_open(node)) return node;
    }
  }

  void add_gains(const Tree& tree, int node, int64_t start, Range bins, double* gains) override {
    const Rule rule = tree.rule(node);
    const Sorted sorted = p_.table.sorted(rule.variable, start);
    for (int bin = bins.first; bin <= bins.last; ++bin, ++gains) {
      const float sign = rule.sends_right(bin) ? 1 : -1;
      for (int k = sorted.starts[bin], end = sorted.starts[bin + 1]; k < end;) {
        float y[kRowsAtOnce], mean[kRowsAtOnce], step[kRowsAtOnce], unused[kRowsAtOnce];
        int count = 0;
        for (; k < end && count < kRowsAtOnce; ++k) {
          const int row = sorted.order[k];
          contrasts_[start + k] = tree.value[left_[row]] - tree.value[right_[row]];
          y[count] = counts_.y(start + row), mean[count] = counts_.mean(start + row);
          step[count] = sign * contrasts_[start + k] * counts_.multiplier(start + row);
          count += left_[row] != right_[row];
        }
        for (; count % kLanes; ++count) y[count] = mean[count] = step[count] = 0;
        const float gain = take_steps(y, mean, step, count, counts_.dispersion, unused);
        *gains += sign * (std::isfinite(gain) ? gain : -1e30);
      }
    }
  }

  const Counts& counts_;
};

// Makes the informed pass and the recut pass. `problem.fit` must be as `Counts` describes.
inline void backfit_counts(Problem& problem, Forest& forest, float dispersion, bool searching,
                           const float* multipliers, float* statistics, float* by_variable) {
  check_rules(problem.prior, forest);
  Counts counts(problem.table, problem.fit, dispersion, multipliers);
  float* change = problem.fit.change;
  problem.fit.change = counts.step();
  CountLocalMove local(problem, counts, searching);
  CountRecut recut(problem, counts);
  float moved[2] = {};
  for (Tree& tree : forest.trees) moved[0] += local(tree);
  share_level(problem, forest);
  for (Tree& tree : forest.trees) {
    if (recut(tree)) counts.propose(), counts.accept(), ++moved[1];
  }
  counts.write_change(change);
  for (float count : moved) *statistics++ = count / forest.trees.size();
  summarize(problem.prior, forest, statistics, by_variable);
}

}  // namespace bayesnp

// Blocked Gibbs steps across trees, which draw leaves of several trees at once. The data fix the
// sum of the trees, so one tree alone can take only small steps. These steps move along directions
// in which the trees make up for each other.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "histogram.h"
#include "problem.h"

namespace bayesnp {

// The leaves of a tree from one slot on, which move by a common step.
struct Branch {
  const Tree* tree;
  int first_slot;

  // The leaves' log prior as a function of the step, in the form of `Sums`.
  Sums prior(const Leaves& leaves) const {
    Sums total;
    tree->each_leaf([&](int slot) {
      const double precision = (slot >= first_slot) * leaves.precision;
      total += {-precision * tree->value[slot], precision};
    });
    return total;
  }

  void move(double step) const {
    tree->each_leaf([&](int slot) { tree->value[slot] += (slot >= first_slot) * step; });
  }
};

// Adds a constant to each tree. The constants are drawn from the prior, given that they sum to 0,
// so the fit does not change.
inline void share_level(Problem& problem, const Forest& forest) {
  std::vector<double> steps;
  double total = 0, total_variance = 0;
  for (const Tree& tree : forest.trees) {
    const Sums prior = Branch{&tree, 0}.prior(problem.leaves);
    steps.push_back(prior.value_at(problem.random.normal()));
    total += steps.back(), total_variance += 1.0 / (1 + tree.splits.size);
  }
  for (size_t k = 0; k < steps.size(); ++k) {
    const Tree& tree = forest.trees[k];
    Branch{&tree, 0}.move(steps[k] - total / total_variance / (1 + tree.splits.size));
  }
}

// Redraws the steps at all roots that cut one ordered predictor, where a step is added to the
// leaves right of a root. In the order of the cuts, the cumulative sums of the steps form a normal
// Markov chain, which is filtered backwards and then drawn forwards.
class RootSteps {
 public:
  explicit RootSteps(Problem& problem) : p_(problem) {}

  // Reorders the `trees`. The histogram must be open at their predictor, with no missing values.
  void operator()(std::vector<const Tree*>& trees, Histogram& histogram) {
    std::sort(trees.begin(), trees.end(), [](const Tree* one, const Tree* other) {
      return std::pair(cut(*one), one) < std::pair(cut(*other), other);
    });
    const int count = static_cast<int>(trees.size());
    const auto bins_after = [&](int k) {
      return Range{cut(*trees[k]) + 1, k + 1 < count ? cut(*trees[k + 1]) : histogram.last_bin()};
    };
    priors_.resize(count), later_.resize(count);
    Sums message;
    for (int k = count - 1; k >= 0; --k) {
      const Sums prior = priors_[k] = Branch{trees[k], trees[k]->root()}.prior(p_.leaves);
      const Sums later = later_[k] = message + histogram.sum(bins_after(k));
      const double share = later.weight / (later.weight + prior.weight);
      message = {
          later.weighted_residual - share * (later.weighted_residual + prior.weighted_residual),
          share * prior.weight};
    }
    double height = 0;
    for (int k = 0; k < count; ++k) {
      const double score = overrelaxed((priors_[k] + later_[k]).score_of(0), p_.random);
      const double step = (priors_[k] + later_[k].without(-height)).value_at(score);
      Branch{trees[k], trees[k]->root()}.move(step);
      histogram.move(bins_after(k), height += step);
      if (trees[k]->rule(trees[k]->root()).sends_right(0)) histogram.move({0, 0}, step);
    }
  }

 private:
  static int cut(const Tree& tree) { return tree.high[tree.root()]; }

  Problem& p_;
  std::vector<Sums> priors_, later_;
};

}  // namespace bayesnp

// The joint move: it updates the leaves' precision with all leaves integrated out, and then draws
// all leaves at once. The trees' rules stay fixed, so the forest is a linear model (columns.h).
//
// In a long table, a leaf can take only small steps given the other trees, even where those could
// make up for a large one. The precision, which depends on the leaves' squares, then mixes slowly.
#pragma once

#include <algorithm>
#include <cmath>
#include <memory>
#include <vector>

#include "across_trees.h"
#include "columns.h"

namespace bayesnp {

// `RatioPrior` in calls.py.
struct RatioPrior {
  float power, rate, inverse_rate, least;

  double log_density(double ratio) const {
    return power * std::log(ratio) - rate * ratio - inverse_rate / ratio;
  }
};

class JointMove {
 public:
  // Decides at random whether to move now, so that the move takes about this `share` of the sweeps'
  // time. The decision depends only on the rules, which the move does not change, so it needs no
  // correction. The costs are in nanoseconds.
  static bool is_due(Problem& problem, const Forest& forest, double share) {
    const double size = count_columns(forest), rows = problem.table.num_rows;
    const double sweep = forest.trees.size() * (900 + 0.7 * rows);
    const double cost =
        size * rows * (0.7 + size / 500) + (1 + kProposals) * size * size * size / 35;
    return size <= kMostColumns && problem.random.uniform() * cost < share * sweep;
  }

  JointMove(Problem& problem, const Forest& forest)
      : p_(problem),
        forest_(forest),
        columns_(problem.table, forest),
        old_(coefficients(forest)),
        prior_(prior_precision(forest)),
        data_(prior_.size),
        weighted_residuals_(prior_.size) {
    add_rows();
  }

  // Returns the new precision over the old.
  double operator()(const RatioPrior& prior) {
    std::unique_ptr<Posterior> held = posterior(1, prior);
    for (int k = 0; k < kProposals; ++k) {
      // A step on the log precision, from 0.1 to 0.5. That is the posterior's width when the data
      // determine from 200 down to 8 coefficients.
      const double step = 0.1 * std::pow(5, p_.random.uniform());
      const double ratio = held->ratio * std::exp(p_.random.coin() ? step : -step);
      if (ratio < prior.least) continue;
      std::unique_ptr<Posterior> other = posterior(ratio, prior);
      if (p_.random.accepts(other->log_marginal - held->log_marginal)) held = std::move(other);
    }
    if (!std::isfinite(held->log_marginal)) return 1;
    p_.leaves.precision *= held->ratio;
    draw_leaves(*held);
    return held->ratio;
  }

 private:
  static constexpr int kProposals = 2, kMostColumns = 1500;

  // The coefficients' precision is F F', and their mean solves F' mean = scores.
  struct Posterior {
    Square factor;
    std::vector<double> scores;
    double ratio, log_marginal;
  };

  // The columns' cross products are counts of bits, which needs all rows to have the same weight.
  // So each row is augmented with a simulated observation of the forest's output, whose precision
  // brings the row's total up to the greatest.
  void add_rows() {
    const float* weights = p_.fit.precision;
    const double most = *std::max_element(weights, weights + p_.table.num_rows);
    std::vector<double> weighted_residuals(p_.table.block_rows());
    p_.table.each_block([&](int64_t start, int count) {
      for (int row = 0; row < count; ++row) {
        const double lack = most - weights[start + row];
        weighted_residuals[row] = p_.fit.weighted_residual(start + row) +
                                  (lack ? std::sqrt(lack) * p_.random.normal() : 0);
      }
      columns_.open(start, count, weights, false);
      columns_.add_shared(data_);
      for (int k = 0; k < data_.size; ++k) {
        double total = 0;
        columns_.each_row(k, [&](int row) { total += weighted_residuals[row]; });
        weighted_residuals_[k] += total;
      }
    });
    for (int i = 0; i < data_.size; ++i) {
      for (int j = 0; j <= i; ++j) data_[i][j] *= most;
    }
  }

  // The posterior of the coefficients' changes from their old values, which avoids cancellation.
  std::unique_ptr<Posterior> posterior(double ratio, const RatioPrior& prior) const {
    auto candidate = std::make_unique<Posterior>(Posterior{data_, weighted_residuals_, ratio, 0});
    auto& [factor, scores, unused, total] = *candidate;
    const double precision = ratio * p_.leaves.precision;
    total = prior.log_density(ratio) + factor.size * std::log(ratio) / 2;
    for (int i = 0; i < factor.size; ++i) {
      double before = 0;
      for (int j = 0; j < i; ++j) {
        const double entry = precision * prior_[i][j];
        factor[i][j] += entry, scores[j] -= entry * old_[i], before += entry * old_[j];
      }
      const double entry = precision * prior_[i][i];
      factor[i][i] += entry, scores[i] -= before + entry * old_[i];
      total -= old_[i] * (before + entry * old_[i] / 2);
    }
    factor.factor();
    for (int i = 0; i < factor.size; ++i) {
      double rest = scores[i];
      for (int j = 0; j < i; ++j) rest -= factor[i][j] * scores[j];
      scores[i] = rest / factor[i][i];
      total += scores[i] * scores[i] / 2 - std::log(factor[i][i]);
    }
    return candidate;
  }

  void draw_leaves(Posterior& held) {
    std::vector<double>& steps = held.scores;
    for (double& step : steps) step += p_.random.normal();
    for (int i = held.factor.size - 1; i >= 0; --i) {
      steps[i] /= held.factor[i][i];
      for (int j = 0; j < i; ++j) steps[j] -= held.factor[i][j] * steps[i];
    }
    p_.table.each_block([&](int64_t start, int count) {
      columns_.open(start, count, p_.fit.precision, true);
      std::vector<double> moved(count);
      for (int k = 0; k < held.factor.size; ++k) {
        columns_.each_row(k, [&, step = steps[k]](int row) { moved[row] += step; });
      }
      for (int row = 0; row < count; ++row) p_.fit.change[start + row] += moved[row];
    });
    for (int k = 0; k < held.factor.size; ++k) steps[k] += old_[k];
    put_coefficients(steps.data(), forest_);
    share_level(p_, forest_);
  }

  Problem& p_;
  const Forest& forest_;
  Columns columns_;
  std::vector<double> old_;
  Square prior_, data_;
  std::vector<double> weighted_residuals_;
};

// `joint` holds the share of the time, and then the prior. Returns the precision's ratio.
inline float move_jointly(Problem& problem, const Forest& forest, const float* joint) {
  if (!JointMove::is_due(problem, forest, joint[0])) return 1;
  return JointMove(problem, forest)({joint[1], joint[2], joint[3], joint[4]});
}

}  // namespace bayesnp

// Normal leaves under normal errors, as in ../leaves.py.
#pragma once

#include <algorithm>
#include <cmath>

#include "random.h"

namespace bayesnp {

// exp(x), kept from 0 and infinity, so that prior odds of 0 or infinity still decide a product.
inline double bounded_exp(double x) { return std::exp(std::clamp(x, -500.0, 500.0)); }

// An over-relaxed standard normal score, which tends to the other side of the mean from the old
// one. It speeds up mixing where other trees or latent variables constrain a value tightly. See
// Adler, Over-relaxation method for the Monte Carlo evaluation of the partition function for
// multiquadratic actions.
inline double overrelaxed(double score, Random& random) {
  return -0.8 * score + 0.6 * random.normal();
}

// Sums over some rows: `pull` is the weighted residual, Σ precision × residual, and `weight` is Σ
// precision. As a function of a step x in those rows' output, the log likelihood is pull x - weight
// x² / 2.
struct Sums {
  double pull = 0, weight = 0;

  Sums& operator+=(const Sums& other) {
    pull += other.pull, weight += other.weight;
    return *this;
  }

  Sums operator+(const Sums& other) const { return {pull + other.pull, weight + other.weight}; }
  Sums operator-(const Sums& other) const { return {pull - other.pull, weight - other.weight}; }

  // The sums with a leaf's `value` taken out of the fit. Rows are summed in float32 with the value
  // in the fit, since their residuals are then small, and only this step needs float64.
  Sums without(double value) const { return {pull + weight * value, weight}; }

  bool is_empty() const { return pull == 0 && weight == 0; }

  // For N(pull / weight, 1 / weight): the value at a standard score, and the score of a value.
  double value_at(double score) const { return (pull + score * std::sqrt(weight)) / weight; }
  double score_of(double value) const { return (value * weight - pull) / std::sqrt(weight); }

  // The log likelihood of a leaf's `value`, up to a constant.
  double log_likelihood(double value) const { return value * (pull - weight * value / 2); }
};

// The prior of a leaf's value, whose mean is 0.
struct Leaves {
  double precision;

  double log_marginal(const Sums& sums) const {
    const double curvature = sums.weight + precision;
    return (sums.pull * sums.pull / curvature + std::log(precision / curvature)) / 2;
  }

  // The marginal likelihood of two leaves over that of one.
  double split_gain(const Sums& left, const Sums& right) const {
    const double a = left.weight + precision, b = right.weight + precision;
    const double whole = left.pull + right.pull, c = a + b - precision;
    const double fit = left.pull * left.pull / a + right.pull * right.pull / b - whole * whole / c;
    return bounded_exp(fit / 2) * std::sqrt(precision * c / (a * b));
  }

  Sums posterior(const Sums& sums) const { return {sums.pull, sums.weight + precision}; }

  float draw(const Sums& sums, Random& random) const {
    return static_cast<float>(posterior(sums).value_at(random.normal()));
  }

  // Draws one step to add to `count` leaves, whose values sum to `total` and are in the fit.
  float draw_shift(const Sums& sums, int count, double total, Random& random) const {
    const Sums step = sums + Sums{-precision * total, count * precision};
    return static_cast<float>(step.value_at(overrelaxed(step.score_of(0), random)));
  }
};

}  // namespace bayesnp

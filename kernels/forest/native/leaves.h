// Normal leaves under normal errors, as in ../leaves.py.
#pragma once

#include <algorithm>
#include <cmath>

#include "random.h"

namespace bayesnp {

// Never 0 or infinite, so that prior odds which are keep the last word.
inline double bounded_exp(double x) { return std::exp(std::clamp(x, -500.0, 500.0)); }

// A new standard score, on the far side of the mean from the old. That keeps a chain from creeping
// along what trees or latent variables hold tight. Adler, Over-relaxation method for the Monte
// Carlo evaluation of the partition function for multiquadratic actions.
inline double overrelaxed(double score, Random& random) {
  return -0.8 * score + 0.6 * random.normal();
}

// Over some rows: the sum of precision times residual, and the sum of the precisions.
struct Sums {
  double pull = 0, weight = 0;

  Sums& operator+=(const Sums& other) {
    pull += other.pull, weight += other.weight;
    return *this;
  }

  Sums operator+(const Sums& other) const { return {pull + other.pull, weight + other.weight}; }
  Sums operator-(const Sums& other) const { return {pull - other.pull, weight - other.weight}; }

  // The same without the leaf `value` in the fit. Rows are summed in float32 with it, since their
  // residuals are then small, and only this step needs float64.
  Sums without(double value) const { return {pull + weight * value, weight}; }

  bool is_empty() const { return pull == 0 && weight == 0; }

  // Taking the sums for a normal density: the value at a standard score, and the inverse of that.
  double value_at(double score) const { return (pull + score * std::sqrt(weight)) / weight; }
  double score_of(double value) const { return (value * weight - pull) / std::sqrt(weight); }

  // Of a leaf's `value`, up to a constant.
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

  // One step for `count` leaves together, whose values add up to `total` and are in the fit.
  float draw_shift(const Sums& sums, int count, double total, Random& random) const {
    const Sums step = sums + Sums{-precision * total, count * precision};
    return static_cast<float>(step.value_at(overrelaxed(step.score_of(0), random)));
  }
};

}  // namespace bayesnp

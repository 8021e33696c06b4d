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

// Sums over some rows: `weighted_residual` is Σ precision × residual, and `weight` is Σ precision.
// As a function of a step x in those rows' output, the log likelihood is
//   weighted_residual x - weight x² / 2.
struct Sums {
  double weighted_residual = 0, weight = 0;

  Sums& operator+=(const Sums& other) {
    weighted_residual += other.weighted_residual, weight += other.weight;
    return *this;
  }

  Sums operator+(const Sums& other) const {
    return {weighted_residual + other.weighted_residual, weight + other.weight};
  }
  Sums operator-(const Sums& other) const {
    return {weighted_residual - other.weighted_residual, weight - other.weight};
  }

  // The sums with a leaf's `value` taken out of the fit. Rows are summed in float32 with the value
  // in the fit, since their residuals are then small, and only this step needs float64.
  Sums without(double value) const { return {weighted_residual + weight * value, weight}; }

  bool is_empty() const { return weighted_residual == 0 && weight == 0; }

  // For N(weighted_residual / weight, 1 / weight): the value at a standard score, and the score of
  // a value.
  double value_at(double score) const {
    return (weighted_residual + score * std::sqrt(weight)) / weight;
  }
  double score_of(double value) const {
    return (value * weight - weighted_residual) / std::sqrt(weight);
  }

  // The log likelihood of a leaf's `value`, up to a constant.
  double log_likelihood(double value) const {
    return value * (weighted_residual - weight * value / 2);
  }
};

// The prior of a leaf's value, whose mean is 0.
struct Leaves {
  double precision;

  double log_marginal(const Sums& sums) const {
    const double curvature = sums.weight + precision;
    return (sums.weighted_residual * sums.weighted_residual / curvature +
            std::log(precision / curvature)) /
           2;
  }

  // The marginal likelihood of two leaves over that of one.
  double split_gain(const Sums& left, const Sums& right) const {
    const double a = left.weight + precision, b = right.weight + precision;
    const double whole = left.weighted_residual + right.weighted_residual, c = a + b - precision;
    const double fit = left.weighted_residual * left.weighted_residual / a +
                       right.weighted_residual * right.weighted_residual / b - whole * whole / c;
    return bounded_exp(fit / 2) * std::sqrt(precision * c / (a * b));
  }

  Sums posterior(const Sums& sums) const {
    return {sums.weighted_residual, sums.weight + precision};
  }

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

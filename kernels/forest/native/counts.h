// The likelihood of negative binomial or Poisson counts under a log link, as in ../counts.py.
#pragma once

#include <algorithm>
#include <cstdint>
#include <limits>
#include <vector>

#include "lanes.h"
#include "rows.h"

namespace bayesnp {

constexpr float kLog2High = 0.693359375f, kLog2Low = -2.12194440e-4f;

struct Growth {
  Floats factor, rise;  // exp(x), and that less 1
};

// exp(x) and exp(x) - 1, both to float32's relative precision, for x within ±80.
inline Growth growth(Floats x) {
  const Ints power = __builtin_convertvector(x * 1.44269504f + 127.5f, Ints);
  const Floats k = __builtin_convertvector(power - 127, Floats);
  const Floats r = (x - k * kLog2High) - k * kLog2Low, unit = same_bits<Floats>(power << 23);
  const Floats high = 1 / 120.f + r * (1 / 720.f + r * (1 / 5040.f));
  const Floats rest = unit * r * (1 + r * (0.5f + r * (1 / 6.f + r * (1 / 24.f + r * high))));
  return {rest + unit, rest + (unit - 1)};
}

// log(1 + x), likewise.
inline Floats log_rise(Floats x) {
  const Ints bits = same_bits<Ints>(1 + x), power = (bits - 0x3f3504f3) >> 23;
  const Floats f = power == 0 ? x : same_bits<Floats>(bits - power * (1 << 23)) - 1;
  const Floats s = f / (2 + f), z = s * s, k = __builtin_convertvector(power, Floats);
  const Floats series = s * (2 + z * (2 / 3.f + z * (2 / 5.f + z * (2 / 7.f + z * (2 / 9.f)))));
  return k * kLog2High + (k * kLog2Low + series);
}

constexpr int kRowsAtOnce = 256;

// Adds `step` to the logs of up to kRowsAtOnce means. `count` must be a multiple of kLanes. Returns
// the gain in log likelihood, which is NaN if a step is 30 or more in size. The loops are kept
// short, so that the processor can overlap their iterations.
inline float take_steps(const float* y, const float* mean, const float* step, int count,
                        float dispersion, float* new_mean) {
  // The form for a large mean mirrors that for a small one, so that no large terms cancel.
  const float size = dispersion > 0 ? 1 / dispersion : std::numeric_limits<float>::infinity();
  float rises[kRowsAtOnce], gains[kRowsAtOnce];
  for (int row = 0; row < count; row += kLanes) {
    const Floats old = load(mean + row), given = load(step + row);
    const Ints is_tame = given * given<900, is_large = old> size;
    const Floats exponent = is_tame ? (is_large ? -given : given) : Floats{};
    const auto [factor, rise] = growth(exponent);
    store(new_mean + row, is_large ? old / factor : old * factor);
    store(rises + row, (is_large ? Floats{} + size : old) * rise);
    store(gains + row,
          (is_large ? Floats{} + size : load(y + row)) * exponent + same_bits<Floats>(~is_tame));
  }
  if (dispersion > 0) {
    for (int row = 0; row < count; ++row) rises[row] /= mean[row] + size;
    for (int row = 0; row < count; row += kLanes) {
      store(rises + row, (load(y + row) + size) * log_rise(load(rises + row)));
    }
  }
  Floats total{};
  for (int row = 0; row < count; row += kLanes) total += load(gains + row) - load(rises + row);
  return sum(total);
}

// The rows at the present state and at a proposed one, each with a normal approximation.
class Counts {
 public:
  // Here `fit.initial_weighted_residual` holds the counts, and `fit.precision` holds their means.
  // If there are `multipliers`, a row's log mean has the forest's output times its multiplier.
  Counts(const Table& table, const Fit& fit, float given, const float* multipliers)
      : dispersion(given),
        num_rows_(table.num_rows),
        y_((num_rows_ + kLanes - 1) / kLanes * kLanes),
        step_(y_.size()),
        multipliers_(multipliers ? y_.size() : 0),
        states_{{table, step_}, {table, step_}} {
    std::copy_n(fit.initial_weighted_residual, num_rows_, y_.data());
    std::copy_n(fit.precision, num_rows_, states_[0].mean.data());
    if (multipliers) std::copy_n(multipliers, num_rows_, multipliers_.data());
    propose(), accept();
  }

  const float dispersion;

  // Where a move writes its change of the forest's output at each row.
  float* step() { return step_.data(); }
  NodeRows& present() { return states_[now_].rows; }
  NodeRows& proposed() { return states_[!now_].rows; }
  float y(int64_t row) const { return y_[row]; }
  float mean(int64_t row) const { return states_[now_].mean[row]; }
  float multiplier(int64_t row) const { return multipliers_.empty() ? 1 : multipliers_[row]; }

  // Builds the proposed state by adding `step`, which it clears. Returns the gain in log
  // likelihood.
  double propose() {
    const State& from = states_[now_];
    State& to = states_[!now_];
    const int64_t size = y_.size();
    double total = 0;
    for (int64_t start = 0; start < size; start += kRowsAtOnce) {
      const int count = std::min<int64_t>(kRowsAtOnce, size - start);
      const float *y = &y_[start], *old_change = &from.change[start];
      float *step = &step_[start], *mean = &to.mean[start], *change = &to.change[start];
      float *weighted_residual = &to.weighted_residual[start], *precision = &to.precision[start];
      const float* by = multipliers_.empty() ? nullptr : &multipliers_[start];
      float multiplied[kRowsAtOnce];
      for (int row = 0; by && row < count; ++row) multiplied[row] = step[row] * by[row];
      total += take_steps(y, &from.mean[start], by ? multiplied : step, count, dispersion, mean);
      for (int row = 0; row < count; row += kLanes) {
        const Floats seen = load(y + row), expected = load(mean + row);
        const Floats damping = 1 / (1 + dispersion * expected);
        store(weighted_residual + row, (seen - expected) * damping);
        store(precision + row, (seen + expected) * damping * 0.5f);
        store(change + row, load(old_change + row) + load(step + row));
        store(step + row, Floats{});
      }
      for (int row = 0; by && row < count; ++row) {
        weighted_residual[row] *= by[row], precision[row] *= by[row] * by[row];
      }
    }
    return total;
  }

  void accept() { now_ = !now_; }

  void write_change(float* change) const {
    std::copy_n(states_[now_].change.data(), num_rows_, change);
  }

 private:
  struct State {
    std::vector<float> mean, change, weighted_residual, precision;
    NodeRows rows;

    State(const Table& table, std::vector<float>& step)
        : mean(step.size()),
          change(mean),
          weighted_residual(mean),
          precision(mean),
          rows(table, {weighted_residual.data(), precision.data(), step.data()}) {}
  };

  int64_t num_rows_;
  std::vector<float> y_, step_, multipliers_;
  State states_[2];
  bool now_ = false;
};

}  // namespace bayesnp

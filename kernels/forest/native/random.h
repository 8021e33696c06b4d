// Random variates that depend on a JAX key alone.
#pragma once

#include <cmath>
#include <cstddef>
#include <cstdint>

namespace bayesnp {

// The generator is SplitMix64, from Steele, Lea and Flood, Fast splittable pseudorandom number
// generators. Keys are already scrambled, and each sweep has its own.
class Random {
 public:
  Random(const uint32_t* key, size_t length) {
    for (size_t k = 0; k < length; ++k) state_ = bits() ^ key[k];
  }

  // Never 0 or 1.
  double uniform() {
    return (static_cast<double>(static_cast<int64_t>(bits() >> 12)) + 0.5) * 0x1p-52;
  }

  // From 0 to count - 1.
  int below(int count) { return static_cast<int>(uniform() * count); }

  bool coin() { return bits() >> 63; }

  // A Metropolis test, which NaN fails.
  bool accepts(double log_ratio) { return log_ratio >= 0 || uniform() < std::exp(log_ratio); }

  // Marsaglia and Tsang, The ziggurat method for generating random variables.
  double normal() {
    static const Ziggurat kLayers;
    while (true) {
      const uint64_t drawn = bits();
      const int layer = drawn % Ziggurat::kCount;
      const double x =
          static_cast<double>(static_cast<int64_t>(drawn) >> 11) * 0x1p-52 * kLayers.width[layer];
      if (std::abs(x) < kLayers.width[layer + 1]) return x;
      if (layer == 0) return std::copysign(tail(Ziggurat::kEdge), x);
      const double low = kLayers.height[layer], high = kLayers.height[layer + 1];
      if (low + uniform() * (high - low) < std::exp(-x * x / 2)) return x;
    }
  }

  // For a shape of 1 or more. Marsaglia and Tsang, A simple method for generating gamma variables.
  double gamma(double shape) {
    const double d = shape - 1.0 / 3;
    while (true) {
      const double x = normal(), root = 1 + x / std::sqrt(9 * d), v = root * root * root;
      if (v > 0 && accepts(x * x / 2 + d * (1 - v + std::log(v)))) return d * v;
    }
  }

 private:
  // Layers of equal area under exp(-x² / 2). The lowest is widened to stand for the tail.
  struct Ziggurat {
    static constexpr int kCount = 128;
    static constexpr double kEdge = 3.442619855899, kArea = 9.91256303526217e-3;
    double width[kCount + 1] = {}, height[kCount + 1] = {};

    Ziggurat() {
      width[1] = kEdge, height[1] = std::exp(-kEdge * kEdge / 2), width[0] = kArea / height[1];
      for (int k = 2; k < kCount; ++k) {
        height[k] = height[k - 1] + kArea / width[k - 1];
        width[k] = std::sqrt(-2 * std::log(height[k]));
      }
      height[kCount] = 1;
    }
  };

  double tail(double edge) {
    while (true) {
      const double excess = -std::log(uniform()) / edge;
      if (accepts(-excess * excess / 2)) return edge + excess;
    }
  }

  uint64_t bits() {
    uint64_t z = state_ += 0x9e3779b97f4a7c15;
    z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9;
    z = (z ^ (z >> 27)) * 0x94d049bb133111eb;
    return z ^ (z >> 31);
  }

  uint64_t state_ = 0;
};

}  // namespace bayesnp

// The Cholesky factor of a matrix with some hundreds of rows, in float64.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstring>
#include <vector>

namespace bayesnp {

// A square matrix, at first all zeros. Both its sides are padded to a multiple of 4.
class Square {
 public:
  explicit Square(int side) : size(side), stride_((side + 3) & ~3), values_(stride_ * stride_) {}

  double* operator[](int row) { return &values_[row * stride_]; }
  const double* operator[](int row) const { return &values_[row * stride_]; }

  // Overwrites the lower triangle with its factor. A matrix that has none gives NaN.
  void factor() {
    for (int row = size; row < stride_; ++row) (*this)[row][row] = 1;
    for (int row = 0; row < stride_; row += 4) {
      for (int column = 0; column <= row; column += 2) factor_tile(row, column);
      factor_tile(row, row + 2);
    }
  }

  const int size;

 private:
  using Four = double __attribute__((vector_size(32)));

  // Four rows and two columns at a time, which share their loads.
  void factor_tile(int row, int column) {
    Square& matrix = *this;
    const int whole = column & ~3;
    Four sums[4][2] = {};
    for (int k = 0; k < whole; k += 4) {
      Four left, right[2];
      for (int j = 0; j < 2; ++j) std::memcpy(&right[j], matrix[column + j] + k, sizeof left);
      for (int i = 0; i < 4; ++i) {
        std::memcpy(&left, matrix[row + i] + k, sizeof left);
        for (int j = 0; j < 2; ++j) sums[i][j] += left * right[j];
      }
    }
    for (int j = column; j < column + 2; ++j) {
      for (int i = std::max(row, j); i < row + 4; ++i) {
        const Four& sum = sums[i - row][j - column];
        double rest = matrix[i][j] - ((sum[0] + sum[1]) + (sum[2] + sum[3]));
        for (int k = whole; k < j; ++k) rest -= matrix[i][k] * matrix[j][k];
        matrix[i][j] = i == j ? std::sqrt(rest) : rest / matrix[j][j];
      }
    }
  }

  int stride_;
  std::vector<double> values_;
};

}  // namespace bayesnp

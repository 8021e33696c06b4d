// A forest written as a linear model. Column 0 is a constant, and each split has a column that
// indicates the rows that it sends right. A split's coefficient is its step: the value of the first
// leaf on its right less that of the first leaf on its left.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <vector>

#include "cholesky.h"
#include "problem.h"

namespace bayesnp {

inline int count_columns(const Forest& forest) {
  int count = 1;
  for (const Tree& tree : forest.trees) count += tree.splits.size;
  return count;
}

inline std::vector<double> coefficients(const Forest& forest) {
  std::vector<double> values(1);
  for (const Tree& tree : forest.trees) {
    values[0] += tree.value[0];
    for (int node : tree.splits) values.push_back(tree.value[node] - tree.value[first_slot(node)]);
  }
  return values;
}

// The first tree takes the whole constant.
inline void put_coefficients(const double* next, const Forest& forest) {
  double constant = *next++;
  for (const Tree& tree : forest.trees) {
    tree.value[0] = constant, constant = 0;
    for (int node : tree.splits) tree.value[node] = tree.value[first_slot(node)] + *next++;
  }
}

// The coefficients' prior precision matrix, if the precision of a leaf is 1. A tree's mean leaf
// value is independent of its steps, and the constant is the sum of those means less a share of
// each step.
inline Square prior_precision(const Forest& forest) {
  Square precision(count_columns(forest));
  std::vector<double> shares{1};
  double variance = 0;
  const auto moves = [](int node, int slot) { return node <= slot && slot < node + reach(node); };
  for (const Tree& tree : forest.trees) {
    const int first = static_cast<int>(shares.size()), count = 1 + tree.splits.size;
    variance += 1.0 / count;
    for (int i = 0; i < tree.splits.size; ++i) {
      const int node = tree.splits.nodes[i];
      double moved = 0;
      for (int slot : tree.splits) moved += moves(node, slot);
      shares.push_back(moved / count);
      for (int j = 0; j <= i; ++j) {
        precision[first + i][first + j] =
            moved * (moves(tree.splits.nodes[j], node) - shares[first + j]);
      }
    }
  }
  for (int i = 0; i < precision.size; ++i) {
    for (int j = 0; j <= i; ++j) precision[i][j] += shares[i] * shares[j] / variance;
  }
  return precision;
}

// The columns in one block of rows, a bit for each row.
class Columns {
 public:
  Columns(const Table& table, const Forest& forest)
      : table_(table),
        forest_(forest),
        words_((table.block_rows() + 63) / 64),
        bits_(static_cast<size_t>(count_columns(forest) + 3) * words_),
        marks_(64 * words_) {}

  // Builds the columns of one block. A row of weight 0 is in no column, unless `of_all` is set.
  void open(int64_t start, int count, const float* weights, bool of_all) {
    std::vector<uint8_t> counted(marks_.size());
    for (int row = 0; row < count; ++row) counted[row] = of_all | (weights[start + row] > 0);
    int column = 0;
    pack(counted, column++);
    for (const Tree& tree : forest_.trees) {
      for (int node : tree.splits) {
        marks_ = counted;
        keep_inside(table_, tree, node, start, count, marks_.data());
        table_.with_test(tree.rule(node), tree.set_words, start,
                         [&](auto right) { keep_side(right, true, count, marks_.data()); });
        pack(marks_, column++);
      }
    }
  }

  // Calls visit(row in the block).
  template <class Visit>
  void each_row(int column, Visit visit) const {
    for (int k = 0; k < words_; ++k) {
      for (uint64_t rest = at(column)[k]; rest; rest &= rest - 1) {
        visit(64 * k + __builtin_ctzll(rest));
      }
    }
  }

  // Adds to the lower triangle the number of rows that each pair of columns shares.
  void add_shared(Square& counts) const {
    for (int i = 0; i < counts.size; i += 2) {
      for (int j = 0; j <= i; j += 2) {
        int64_t tile[2][2] = {};
        for (int k = 0; k < words_; ++k) {
          for (int a : {0, 1}) {
            for (int b : {0, 1}) tile[a][b] += __builtin_popcountll(at(i + a)[k] & at(j + b)[k]);
          }
        }
        for (int a : {0, 1}) counts[i + a][j] += tile[a][0], counts[i + a][j + 1] += tile[a][1];
      }
    }
  }

 private:
  const uint64_t* at(int column) const { return &bits_[static_cast<size_t>(column) * words_]; }

  // The product gathers the lowest bits of eight bytes in its top byte.
  void pack(const std::vector<uint8_t>& marks, int column) {
    static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__);
    auto* bytes = reinterpret_cast<uint8_t*>(&bits_[static_cast<size_t>(column) * words_]);
    const uint8_t* from = marks.data();
    for (int k = 0, end = 8 * words_; k < end; ++k) {
      uint64_t eight;
      std::memcpy(&eight, from + 8 * k, sizeof eight);
      bytes[k] = eight * 0x0102040810204080 >> 56;
    }
  }

  const Table& table_;
  const Forest& forest_;
  int words_;
  std::vector<uint64_t> bits_;
  std::vector<uint8_t> marks_;
};

}  // namespace bayesnp

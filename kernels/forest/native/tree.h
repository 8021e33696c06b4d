// One tree, in the arrays that ../trees.py describes.
#pragma once

#include <algorithm>
#include <cstdint>
#include <memory>
#include <vector>

namespace bayesnp {

constexpr int kMostSetWords = 32;

struct Range {
  int first, last;

  int size() const { return last - first + 1; }
  bool has(int k) const { return first <= k && k <= last; }
};

// The number of slots on each side of a node.
inline int reach(int node) { return node & -node; }

inline int parent(int node) { return (node - reach(node)) | (2 * reach(node)); }

// Where a node keeps its value if it is a leaf, and its left child's if not.
inline int first_slot(int node) { return node - reach(node); }

inline bool has_level(const uint32_t* set, int bin) { return set[bin >> 5] >> (bin & 31) & 1; }

inline void flip_level(uint32_t* set, int bin) { set[bin >> 5] ^= 1u << (bin & 31); }

// A row goes left if its bin is from `low` to `high` or, in a set rule, among the `levels`.
struct Rule {
  int variable = 0, low = 0, high = 0;
  const uint32_t* levels = nullptr;

  static Rule of_set(int variable, const uint32_t* levels) { return {variable, 2, 1, levels}; }

  bool is_split() const { return high > 0; }
  bool is_set() const { return low > high; }

  bool sends_right(int bin) const {
    if (is_set()) return !has_level(levels, bin);
    return is_split() & (static_cast<unsigned>(bin - low) > static_cast<unsigned>(high - low));
  }
};

// Some of a tree's nodes, in memory that the forest owns.
struct Nodes {
  uint16_t* nodes;
  int size;

  uint16_t* begin() const { return nodes; }
  uint16_t* end() const { return nodes + size; }
};

struct Tree {
  int32_t *variable, *low, *high;
  uint32_t* levels;
  float *value, *acceptance;
  int num_slots, set_words;
  Nodes splits = {};  // each comes before those below it

  int root() const { return num_slots / 2; }
  int depth(int node) const { return __builtin_ctz(root()) - __builtin_ctz(node); }
  bool is_split(int node) const { return high[node] > 0; }
  uint32_t* set_at(int node) const { return levels + static_cast<int64_t>(node) * set_words; }
  Rule rule(int node) const { return {variable[node], low[node], high[node], set_at(node)}; }

  int num_split_children(int node) const {
    const int half = reach(node) / 2;
    return half ? is_split(node - half) + is_split(node + half) : 0;
  }

  bool has_rule(int node, const Rule& rule) const {
    return variable[node] == rule.variable && low[node] == rule.low && high[node] == rule.high &&
           (!rule.is_set() || std::equal(rule.levels, rule.levels + set_words, set_at(node)));
  }

  void put(int node, const Rule& rule) {
    if (is_split(node) && !rule.is_split())
      splits.size = std::remove(splits.begin(), splits.end(), node) - splits.begin();
    if (!is_split(node) && rule.is_split()) splits.nodes[splits.size++] = node;
    variable[node] = rule.variable, low[node] = rule.low, high[node] = rule.high;
    for (int k = 0; k < set_words; ++k) set_at(node)[k] = rule.is_set() ? rule.levels[k] : 0;
  }

  // Calls visit(slot) for each leaf.
  template <class Visit>
  void each_leaf(Visit visit) const {
    visit(0);
    for (int slot : splits) visit(slot);
  }
};

class Forest {
 public:
  // `first` points to the arrays of all the trees, one after another.
  Forest(const Tree& first, int num_trees)
      : lists_(new uint16_t[static_cast<int64_t>(num_trees) * first.num_slots]) {
    trees.reserve(num_trees);
    for (int64_t at = 0; at < static_cast<int64_t>(num_trees) * first.num_slots;
         at += first.num_slots) {
      trees.push_back({first.variable + at,
                       first.low + at,
                       first.high + at,
                       first.levels + at * first.set_words,
                       first.value + at,
                       first.acceptance + at,
                       first.num_slots,
                       first.set_words,
                       {&lists_[at], 0}});
      list_splits(trees.back());
    }
  }

  std::vector<Tree> trees;

 private:
  static void list_splits(Tree& tree) {
    Nodes& splits = tree.splits;
    const auto offer = [&](int node) {
      splits.nodes[splits.size] = node, splits.size += tree.is_split(node);
    };
    offer(tree.root());
    for (int k = 0; k < splits.size; ++k) {
      const int node = splits.nodes[k], half = reach(node) / 2;
      if (half) offer(node - half), offer(node + half);
    }
  }

  std::unique_ptr<uint16_t[]> lists_;
};

}  // namespace bayesnp

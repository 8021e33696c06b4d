// One sweep of Bayesian backfitting: each pass moves the trees in turn.
#pragma once

#include <algorithm>
#include <numeric>
#include <stdexcept>
#include <vector>

#include "across_trees.h"
#include "local.h"
#include "problem.h"
#include "recut.h"
#include "reroute.h"

namespace bayesnp {

// In the order of `PASSES` in ../backfit.py.
enum Pass { kGrowPrune, kInformed, kRecut, kChange, kSwap };

// Change and swap visit one tree in this many, since they cost more and succeed less.
constexpr int kTreesPerReroute = 8;

// With fewer moves than this at roots on one predictor, a histogram costs more than it saves.
constexpr int kLeastForHistogram = 3;

inline void check_rules(const Prior& prior, const Forest& forest) {
  for (const Tree& tree : forest.trees) {
    for (int node : tree.splits) {
      if (!prior.allows(tree.rule(node))) throw std::invalid_argument("a rule is unfit");
      // The node's ancestors came before it, so their rules are known to be fit.
      if (!prior.open_cuts(tree, node, tree.variable[node]).has(tree.high[node]))
        throw std::invalid_argument("a cut lies beyond its ancestors'");
    }
  }
}

class Sweep {
 public:
  Sweep(Problem& problem, Forest& forest)
      : p_(problem), forest_(forest), histogram_(problem), rows_(problem.table, problem.fit) {
    check_rules(problem.prior, forest);
  }

  // Returns the share of the visited trees whose rules changed.
  float run(int pass) {
    if (pass == kGrowPrune || pass == kInformed) return move_locally(pass == kInformed);
    return pass == kRecut ? recut() : reroute(pass == kSwap);
  }

 private:
  struct Visit {
    Tree* tree;
    Pick pick;
  };

  int num_trees() const { return static_cast<int>(forest_.trees.size()); }

  // All trees pick their nodes first. The order of the moves then depends only on the picks, which
  // the moves do not change, so it needs no correction.
  float move_locally(bool informed) {
    LocalMove move(p_, informed);
    std::vector<Visit> at_roots;
    int moved = 0;
    for (Tree& tree : forest_.trees) {
      const Pick pick = pick_node(p_, tree);
      if (pick.node == tree.root()) at_roots.push_back({&tree, pick});
      else moved += move(tree, pick, rows_);
    }
    std::stable_sort(at_roots.begin(), at_roots.end(), [](const Visit& one, const Visit& other) {
      return one.pick.variable < other.pick.variable;
    });
    for (auto first = at_roots.begin(), end = first; first != at_roots.end(); first = end) {
      const int variable = first->pick.variable;
      while (end != at_roots.end() && end->pick.variable == variable) ++end;
      const auto move_all = [&](auto& rows) {
        for (auto visit = first; visit != end; ++visit)
          moved += move(*visit->tree, visit->pick, rows);
      };
      if (end - first < kLeastForHistogram) {
        move_all(rows_);
      } else {
        histogram_.open(variable);
        move_all(histogram_);
        if (informed) redraw_root_steps(variable);
        histogram_.close();
      }
    }
    if (informed) share_level(p_, forest_);
    return static_cast<float>(moved) / num_trees();
  }

  void redraw_root_steps(int variable) {
    if (p_.prior.unordered[variable] || !histogram_.sum({0, 0}).is_empty()) return;
    same_root_.clear();
    for (const Tree& tree : forest_.trees) {
      if (tree.splits.size && tree.variable[tree.root()] == variable) same_root_.push_back(&tree);
    }
    root_steps_(same_root_, histogram_);
  }

  float recut() {
    Recut move(p_);
    int moved = 0;
    for (Tree& tree : forest_.trees) moved += move(tree);
    return static_cast<float>(moved) / num_trees();
  }

  float reroute(bool swaps) {
    Reroute move(p_);
    const int first = p_.random.below(num_trees());
    const int count = 1 + (num_trees() - 1) / kTreesPerReroute;
    int moved = 0;
    for (int k = 0; k < count; ++k) moved += move(forest_.trees[(first + k) % num_trees()], swaps);
    return static_cast<float>(moved) / count;
  }

  Problem& p_;
  Forest& forest_;
  Histogram histogram_;
  NodeRows rows_;
  RootSteps root_steps_{p_};
  std::vector<const Tree*> same_root_;
};

// Fills in what `shape_statistics` and `sum_by_variable` in ../backfit.py find from every slot.
inline void summarize(const Prior& prior, const Forest& forest, float* shape, float* by_variable) {
  float *counts = by_variable, *acceptance = by_variable + prior.variable_totals.size();
  std::fill_n(by_variable, 2 * prior.variable_totals.size(), 0.0f);
  int leaves = 0, depths = 0, at_limit = 0;
  for (const Tree& tree : forest.trees) {
    int depth = 0;
    for (int node : tree.splits) {
      depth = std::max(depth, 1 + tree.depth(node));
      ++counts[tree.variable[node]], acceptance[tree.variable[node]] += tree.acceptance[node];
    }
    leaves += 1 + tree.splits.size, depths += depth, at_limit += depth == prior.max_depth;
  }
  for (float total : {leaves, depths, at_limit}) *shape++ = total / forest.trees.size();
}

inline void backfit(Problem& problem, Forest& forest, const int32_t* passes, int num_passes,
                    float* statistics, float* by_variable) {
  Sweep sweep(problem, forest);
  for (int k = 0; k < num_passes; ++k) statistics[k] = sweep.run(passes[k]);
  summarize(problem.prior, forest, statistics + num_passes, by_variable);
}

}  // namespace bayesnp

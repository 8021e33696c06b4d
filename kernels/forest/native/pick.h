// Picks the leaf or twig at which a grow, prune or informed move acts, as in ../plan.py.
#pragma once

#include <cmath>

#include "problem.h"

namespace bayesnp {

// How much likelier a twig, a split with two leaves, is to be picked than a leaf.
constexpr int kTwigWeight = 6;

// A leaf or a twig, and a predictor: the one that the twig splits on, or a draw from the prior.
// `odds` are the prior odds of a twig against a leaf, times `pick_odds`.
struct Pick {
  int node, variable;
  double odds;
};

// Calls visit(node, weight) for every node that may be picked, and for some of weight 0.
template <class Visit>
void each_leaf_and_twig(const Tree& tree, Visit visit) {
  visit(tree.root(), tree.splits.size == 0);
  for (int node : tree.splits) {
    visit(node, kTwigWeight * (tree.num_split_children(node) == 0));
    const int half = reach(node) / 2;
    if (!half) continue;
    visit(node - half, !tree.is_split(node - half)),
        visit(node + half, !tree.is_split(node + half));
  }
}

// The chance of picking the node if it is split, over the chance if it is not.
inline double pick_odds(const Tree& tree, int node, int total_weight) {
  const bool parent_is_twig = node != tree.root() && !tree.is_split(2 * parent(node) - node);
  const int gain = kTwigWeight - 1 + 2 * (reach(node) > 1) - kTwigWeight * parent_is_twig;
  const double unsplit = total_weight - gain * tree.is_split(node);
  return kTwigWeight * unsplit / (unsplit + gain);
}

inline Pick pick_node(Problem& problem, const Tree& tree) {
  int total = 0, node = 0;
  each_leaf_and_twig(tree, [&](int, int weight) { total += weight; });
  int aim = problem.random.below(total);
  each_leaf_and_twig(
      tree, [&](int candidate, int weight) { node = aim >= 0 ? candidate : node, aim -= weight; });
  const double here = problem.prior.split_prob_at(tree.depth(node));
  const double below = problem.prior.split_prob_at(tree.depth(node) + 1);
  return {node,
          tree.is_split(node) ? tree.variable[node] : problem.prior.draw_variable(problem.random),
          pick_odds(tree, node, total) * here / (1 - here) * (1 - below) * (1 - below)};
}

}  // namespace bayesnp

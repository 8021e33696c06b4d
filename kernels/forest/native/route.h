// Which leaf each row of a block reaches.
#pragma once

#include <algorithm>
#include <cstdint>

#include "table.h"
#include "tree.h"

namespace bayesnp {

template <class Test>
void send_right(Test right, uint16_t from, uint16_t step, int count, uint16_t* __restrict slots) {
  for (int row = 0; row < count; ++row) {
    const uint16_t offset = right(row) & step;
    slots[row] += slots[row] == from ? offset : 0;
  }
}

// Each row's slot, if it entered the subtree that spans the slots `span`.
inline void route(const Table& table, const Tree& tree, Range span, int64_t start, int count,
                  uint16_t* slots) {
  std::fill_n(slots, count, span.first);
  for (int split : tree.splits) {
    if (!span.has(first_slot(split)) || !span.has(split)) continue;
    table.with_test(tree.rule(split), tree.set_words, start, [&](auto right) {
      send_right(right, first_slot(split), reach(split), count, slots);
    });
  }
}

template <class Test>
void keep_side(Test right, bool keeps_right, int count, uint8_t* __restrict marks) {
  const int8_t flip = keeps_right - 1;
  for (int row = 0; row < count; ++row) marks[row] &= right(row) ^ flip;
}

// Sets to 0 the marks of the rows that do not reach the node.
inline void keep_inside(const Table& table, const Tree& tree, int node, int64_t start, int count,
                        uint8_t* marks) {
  for (int above = parent(node); above < tree.num_slots; above = parent(above)) {
    table.with_test(tree.rule(above), tree.set_words, start,
                    [&](auto right) { keep_side(right, node > above, count, marks); });
  }
}

}  // namespace bayesnp

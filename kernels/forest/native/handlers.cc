// The functions that XLA calls for calls.py. They check the arrays' shapes, and run the sweep.

#include <algorithm>
#include <cstring>
#include <exception>
#include <string>

#include "count_moves.h"
#include "joint.h"
#include "sweep.h"
#include "xla/ffi/api/ffi.h"

namespace bayesnp {
namespace {

namespace ffi = xla::ffi;
using ffi::F32, ffi::PRED, ffi::S32, ffi::U16, ffi::U32;

template <ffi::DataType type, size_t rank>
using In = ffi::Buffer<type, rank>;
template <ffi::DataType type, size_t rank>
using Out = ffi::ResultBuffer<type, rank>;

void require(bool holds, const char* fault) {
  if (!holds) throw std::invalid_argument(fault);
}

template <class... Buffers>
void require_size(int64_t size, const Buffers&... buffers) {
  require(((static_cast<int64_t>(buffers.element_count()) == size) && ...), "shapes differ");
}

template <class Work>
ffi::Error reporting(Work work) {
  try {
    work();
    return ffi::Error::Success();
  } catch (const std::bad_alloc&) {
    return {ffi::ErrorCode::kResourceExhausted, "The forest loop ran out of memory."};
  } catch (const std::exception& error) {
    return ffi::Error::InvalidArgument(std::string("The forest is damaged: ") + error.what());
  }
}

Table table_of(ffi::AnyBuffer bins, const In<U16, 2>& order, const In<U16, 3>& starts) {
  const bool is_wide = bins.element_type() == U16;
  require(is_wide || bins.element_type() == ffi::U8, "bins have more than 16 bits");
  const int num_variables = order.dimensions()[0], num_bins = starts.dimensions()[2] - 1;
  const Table table{bins.untyped_data(), is_wide,  order.dimensions()[1],
                    num_variables,       num_bins, order.typed_data(),
                    starts.typed_data()};
  require(num_variables > 0 && 2 <= num_bins && num_bins <= (is_wide ? 1 << 16 : 1 << 8),
          "bins are missing");
  require(table.num_rows > 0, "it has no row");
  require_size(num_variables * table.num_rows, bins);
  require_size(num_variables * table.num_blocks() * (num_bins + 1), starts);
  return table;
}

Prior prior_of(const Table& table, In<F32, 1> split_prob, In<F32, 1> variable_prob,
               In<S32, 1> num_cuts, In<PRED, 1> unordered, In<PRED, 1> in_sets, int set_words) {
  require_size(table.num_variables, variable_prob, num_cuts, unordered, in_sets);
  Prior prior{split_prob.typed_data(),
              variable_prob.typed_data(),
              num_cuts.typed_data(),
              unordered.typed_data(),
              in_sets.typed_data(),
              {},
              static_cast<int>(split_prob.element_count()),
              set_words};
  require(1 <= prior.max_depth && prior.max_depth < 16 && set_words <= kMostSetWords,
          "it is too large");
  double total = 0;
  for (int k = 0; k < table.num_variables; ++k) {
    const int count = prior.num_cuts[k];
    const bool fits_a_set = prior.unordered[k] && 2 <= count && count < 32 * set_words;
    require(0 <= count && count < table.num_bins && (fits_a_set || !prior.in_sets[k]),
            "a predictor has too many cuts");
    prior.variable_totals.push_back(total += variable_prob.typed_data()[k]);
  }
  return prior;
}

// Returns the output buffer, filled with the input. XLA usually gives both the same memory.
template <class Buffer>
auto* updated(int64_t size, const Buffer& in, ffi::Result<Buffer>& out) {
  require_size(size, in, *out);
  if (in.typed_data() != out->typed_data()) std::copy_n(in.typed_data(), size, out->typed_data());
  return out->typed_data();
}

ffi::Error sort(ffi::AnyBuffer bins, Out<U16, 2> order, Out<U16, 3> starts) {
  return reporting([&] {
    sort_rows(table_of(bins, *order, *starts), order->typed_data(), starts->typed_data());
  });
}

// For counts, `of_counts` has their dispersion, whether to search, and maybe a multiplier for each
// row. Otherwise it is empty.
// `joint` is empty unless the joint move is wanted. The last statistic is then the factor by which
// that move multiplied the leaves' precision.
ffi::Error sweep(In<S32, 2> variable, In<S32, 2> low, In<S32, 2> high, In<U32, 3> levels,
                 In<F32, 2> value, In<F32, 2> acceptance, In<U32, 1> key, ffi::AnyBuffer bins,
                 In<U16, 2> order, In<U16, 3> starts, In<F32, 1> weighted_residual,
                 In<F32, 1> precision, In<F32, 0> leaf_precision, In<F32, 1> split_prob,
                 In<F32, 1> variable_prob, In<S32, 1> num_cuts, In<PRED, 1> unordered,
                 In<PRED, 1> in_sets, In<S32, 1> passes, In<F32, 1> of_counts, In<F32, 1> joint,
                 Out<S32, 2> new_variable, Out<S32, 2> new_low, Out<S32, 2> new_high,
                 Out<U32, 3> new_levels, Out<F32, 2> new_value, Out<F32, 2> new_acceptance,
                 Out<F32, 1> change, Out<F32, 2> by_variable, Out<F32, 1> statistics) {
  return reporting([&] {
    const Table table = table_of(bins, order, starts);
    const int num_trees = value.dimensions()[0], words = levels.dimensions()[2];
    Problem problem{table,
                    {weighted_residual.typed_data(), precision.typed_data(), change->typed_data()},
                    prior_of(table, split_prob, variable_prob, num_cuts, unordered, in_sets, words),
                    {*leaf_precision.typed_data()},
                    {key.typed_data(), key.element_count()}};
    const int num_slots = 1 << problem.prior.max_depth;
    const int64_t size = static_cast<int64_t>(num_trees) * num_slots;
    require(num_trees > 0, "it has no tree");
    require_size(table.num_rows, weighted_residual, precision, *change);
    require_size(2 * table.num_variables, *by_variable);
    const bool is_joint = joint.element_count() > 0;
    require_size(5 * is_joint, joint);
    require_size(passes.element_count() + 3 + is_joint, *statistics);
    Forest forest{{updated(size, variable, new_variable), updated(size, low, new_low),
                   updated(size, high, new_high), updated(size * words, levels, new_levels),
                   updated(size, value, new_value), updated(size, acceptance, new_acceptance),
                   num_slots, words},
                  num_trees};

    std::fill_n(change->typed_data(), table.num_rows, 0.0f);
    if (of_counts.element_count()) {
      const float* given = of_counts.typed_data();
      const bool is_multiplied = of_counts.element_count() > 2;
      require_size(2, passes);
      require_size(2 + is_multiplied * table.num_rows, of_counts);
      return backfit_counts(problem, forest, given[0], given[1],
                            is_multiplied ? given + 2 : nullptr, statistics->typed_data(),
                            by_variable->typed_data());
    }
    backfit(problem, forest, passes.typed_data(), passes.element_count(), statistics->typed_data(),
            by_variable->typed_data());
    if (is_joint) {
      statistics->typed_data()[passes.element_count() + 3] =
          move_jointly(problem, forest, joint.typed_data());
    }
  });
}

}  // namespace
}  // namespace bayesnp

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(bayesnp_sort, bayesnp::sort);
XLA_FFI_DEFINE_HANDLER_SYMBOL(bayesnp_sweep, bayesnp::sweep);

// How many of the `VARIANTS` in build.py this processor can run. Call it in the portable build.
extern "C" int bayesnp_num_variants() {
#if defined(__x86_64__)
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 1;
  const bool has_512 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
                       __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512dq");
  return has_512 ? 3 : 2;
#else
  return 1;
#endif
}

#pragma GCC visibility pop

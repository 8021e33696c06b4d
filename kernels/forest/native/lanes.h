// The few vector operations that the row passes need: for AVX-512, AVX2 and any other processor.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>

#if defined(__AVX2__)
#include <immintrin.h>
#endif

namespace bayesnp {

#if defined(__AVX512F__)
constexpr int kLanes = 16;
#elif defined(__AVX2__)
constexpr int kLanes = 8;
#else
constexpr int kLanes = 4;
#endif

using Floats = float __attribute__((vector_size(4 * kLanes)));
using Pair = double __attribute__((vector_size(16)));
using Ints = int32_t __attribute__((vector_size(4 * kLanes)));

template <class To, class From>
To same_bits(const From& from) {
  static_assert(sizeof(To) == sizeof(From));
  To to;
  std::memcpy(&to, &from, sizeof to);
  return to;
}

inline Floats load(const float* from) {
  Floats values;
  std::memcpy(&values, from, sizeof values);
  return values;
}

inline void store(float* to, Floats values) { std::memcpy(to, &values, sizeof values); }

inline float sum(Floats values) {
  using Four = float __attribute__((vector_size(16)));
  Four parts[kLanes / 4];
  std::memcpy(parts, &values, sizeof parts);
  for (int k = 1; k < kLanes / 4; ++k) parts[0] += parts[k];
  return (parts[0][0] + parts[0][2]) + (parts[0][1] + parts[0][3]);
}

// The codes of kLanes rows, each from 0 to 3. `add_where` adds to the lanes that have one code,
// and `look_up` gives each lane its code's entry of a table.
#if defined(__AVX512F__)
struct Codes {
  __m512i codes;

  explicit Codes(const uint8_t* from)
      : codes(_mm512_maskz_cvtepu8_epi32(
            -1, _mm_loadu_si128(reinterpret_cast<const __m128i*>(from)))) {}

  void add_where(int code, Floats& sums, Floats values) const {
    sums = _mm512_mask_add_ps(sums, _mm512_cmpeq_epi32_mask(codes, _mm512_set1_epi32(code)), sums,
                              values);
  }

  Floats look_up(Floats table) const { return _mm512_maskz_permutexvar_ps(-1, codes, table); }
};
#elif defined(__AVX2__)
struct Codes {
  __m256i codes;

  explicit Codes(const uint8_t* from)
      : codes(_mm256_cvtepu8_epi32(_mm_loadl_epi64(reinterpret_cast<const __m128i*>(from)))) {}

  void add_where(int code, Floats& sums, Floats values) const {
    Floats is_code{};
    is_code[code] = 1;
    sums = _mm256_fmadd_ps(look_up(is_code), values, sums);
  }

  Floats look_up(Floats table) const {
    return _mm256_permutevar_ps(_mm256_permute2f128_ps(table, table, 0), codes);
  }
};
#else
// Each lane takes all four bytes and masks its own, since widening has no portable form.
struct Codes {
  static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__);
  Ints codes;

  explicit Codes(const uint8_t* from) {
    int32_t word;
    std::memcpy(&word, from, sizeof word);
    codes = (Ints{} + word) & in_own_byte(3);
  }

  static Ints in_own_byte(int code) { return Ints{code, code << 8, code << 16, code << 24}; }

  void add_where(int code, Floats& sums, Floats values) const {
    sums += same_bits<Floats>((codes == in_own_byte(code)) & same_bits<Ints>(values));
  }

  Floats look_up(Floats table) const {
    Floats entries{};
    for (int code = 0; code < 4; ++code) add_where(code, entries, Floats{} + table[code]);
    return entries;
  }
};
#endif

// exp(x) for x <= 0, to float32's precision, in a form that vectorises. It is 0 below -80.
inline float decay(float x) {
  const float bounded = std::max(-80.0f, x);
  const int32_t power = static_cast<int32_t>(bounded * 1.44269504f - 0.5f);
  const float r = (bounded - power * 0.693359375f) + power * 2.12194440e-4f;
  const float high = 1 / 24.f + r * (1 / 120.f + r * (1 / 720.f));
  const float series = 1 + r * (1 + r * (0.5f + r * (1 / 6.f + r * high)));
  return series * same_bits<float>(x > -80.0f ? (power + 127) << 23 : 0);
}

}  // namespace bayesnp

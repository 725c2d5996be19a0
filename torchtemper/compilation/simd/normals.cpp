// Standard normal numbers from a counter, so that every lane and thread can make its own.

typedef uint32_t word __attribute__((vector_size(4 * LANES)));

// Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw 2011).
INLINE void scramble(word& a, word& b, uint64_t key) {
  const uint32_t low = key, high = key >> 32, keys[3] = {low, high, low ^ high ^ 0x1BD11BDA};
  const int turns[8] = {13, 15, 26, 6, 17, 29, 16, 24};
  a += low, b += high;
#pragma GCC unroll 20
  for (int round = 0; round < 20; round++) {
    a += b;
    b = (b << turns[round % 8] | b >> (32 - turns[round % 8])) ^ a;
    if (const uint32_t stage = round / 4 + 1; round % 4 == 3)
      a += keys[stage % 3], b += keys[(stage + 1) % 3] + stage;
  }
}

// Box and Muller's method. The angle is drawn within a quarter turn, and two bits say which.
INLINE void to_normal(word a, word b, vec* pair) {
  const vec radius = vsqrt(-2.f * vlog((__builtin_convertvector(a, vec) + 0.5f) * 0x1p-32f));
  const float unit = 0.7853981633974483 * 0x1p-31;  // π / 4 at the largest integer
  const vec angle = __builtin_convertvector((mask)(b << 2 | 2), vec) * unit;
  const vec q = angle * angle, r = (b >> 31) != 0 ? -radius : radius;
  const vec sine = 1.f - q * (1.f / 6 - q * (1.f / 120 - q * (1.f / 5040 - q * (1.f / 362880))));
  const vec cosine = 1.f - q * (1.f / 2 - q * (1.f / 24 - q * (1.f / 720 - q * (1.f / 40320))));
  const mask swapped = (b >> 30 & 1) != 0;
  pair[0] = r * (swapped ? angle * sine : cosine);
  pair[1] = r * (swapped ? cosine : angle * sine);
}

extern "C" void fill(vec* numbers, int64_t pairs, uint64_t key, int threads) {
  word lanes;
  for (int lane = 0; lane < LANES; lane++) lanes[lane] = lane;
  in_parallel(pairs, pairs > 1024 ? threads : 1, [=](int, int64_t pair) {
    word a = lanes + uint32_t(pair * LANES), b = word{} + uint32_t(pair * LANES >> 32);
    scramble(a, b, key);
    to_normal(a, b, numbers + 2 * pair);
  });
}

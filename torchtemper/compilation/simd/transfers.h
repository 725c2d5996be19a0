// Moving numbers between the rows of a tensor and the lanes of vectors. It follows vectors.h.

#ifdef __clang__
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else  // GCC has that only from version 12
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, mask{__VA_ARGS__})
#endif

INLINE void transpose(vec (&square)[LANES]) {
#pragma GCC unroll 4
  for (int width = 1; width < LANES; width *= 2) {
    vec zipped[LANES];
#pragma GCC unroll 8
    for (int i = 0; i < LANES / 2; i++) {
      zipped[2 * i] = SHUFFLE(square[i], square[i + LANES / 2], ZIP_LOW);
      zipped[2 * i + 1] = SHUFFLE(square[i], square[i + LANES / 2], ZIP_HIGH);
    }
#pragma GCC unroll 16
    for (int i = 0; i < LANES; i++) square[i] = zipped[i];
  }
}

// Between `size` vectors and `count` rows. The last square overlaps the one before it. A row that
// is shorter than a vector is overrun, so there must be room after the last.
APART void to_lanes(vec* to, const real* rows, int64_t size, int count) {
  for (int64_t next = 0; next < size; next += LANES) {
    const int64_t column = next && next + LANES > size ? size - LANES : next;
    vec square[LANES];
    for (int i = 0; i < LANES; i++)
      memcpy(square + i, rows + least(i, count - 1) * size + column, sizeof(vec));
    transpose(square);
    for (int i = 0; i < LANES && i < size; i++) to[column + i] = square[i];
  }
}

APART void to_rows(const vec* from, real* rows, int64_t size, int count) {
  for (int64_t next = 0; next < size; next += LANES) {
    const int64_t column = next && next + LANES > size ? size - LANES : next;
    vec square[LANES];
    for (int i = 0; i < LANES; i++) square[i] = from[i < size ? column + i : 0];
    transpose(square);
    for (int i = 0; i < count; i++) memcpy(rows + i * size + column, square + i, sizeof(vec));
  }
}

// From `count` rows of `size` numbers to `size` vectors. Spare lanes repeat the last row.
APART void load(vec* to, const real* rows, int64_t size, int count) {
  real roomy[LANES * LANES];
  if (count < LANES && size < LANES) {
    for (int lane = 0; lane < LANES; lane++)
      for (int64_t j = 0; j < size; j++) to[j][lane] = rows[least(lane, count - 1) * size + j];
  } else if (size == 1) {
    memcpy(to, rows, sizeof(vec));
  } else {
    if (size < LANES) rows = (real*)memcpy(roomy, rows, size * sizeof(vec));
    to_lanes(to, rows, size, count);
  }
}

APART void store(const vec* from, real* rows, int64_t size, int count) {
  real roomy[LANES * LANES];
  if (count < LANES && size < LANES) {
    for (int lane = 0; lane < count; lane++)
      for (int64_t j = 0; j < size; j++) rows[lane * size + j] = from[j][lane];
  } else if (size == 1) {
    memcpy(rows, from, sizeof(vec));
  } else {
    to_rows(from, size < LANES ? roomy : rows, size, count);
    if (size < LANES) memcpy(rows, roomy, size * sizeof(vec));
  }
}

APART void load(mask* to, const bool* rows, int64_t size, int count) {
  for (int lane = 0; lane < LANES; lane++) {
    const bool* row = rows + (lane < count ? lane : count - 1) * size;
    for (int64_t j = 0; j < size; j++) to[j][lane] = -row[j];
  }
}

APART void store(const mask* from, bool* rows, int64_t size, int count) {
  for (int lane = 0; lane < count; lane++)
    for (int64_t j = 0; j < size; j++) rows[lane * size + j] = from[j][lane];
}

// Add the terms of one more part to the sums. Part 0 begins them.
APART void add_to(vec* sums, const vec* terms, int64_t size, int64_t part) {
  for (int64_t j = 0; j < size; j++) sums[j] = part ? sums[j] + terms[j] : terms[j];
}

// The sum over the lanes of each of `size` vectors.
APART void store_sums(const vec* from, real* row, int64_t size) {
  for (int64_t first = 0; first < size; first += LANES) {
    vec square[LANES];
    for (int i = 0; i < LANES; i++) square[i] = from[least(first + i, size - 1)];
    transpose(square);
    for (int i = 1; i < LANES; i++) square[0] += square[i];
    memcpy(row + first, square, least(LANES, size - first) * sizeof(real));
  }
}

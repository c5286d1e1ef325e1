/* ---- Complex matrices with one instance in each lane. ---- */

#undef TINY
#undef HUGE_NUMBER
#define TINY ((real)(WIDE ? 1e-150 : 1e-30))
#define HUGE_NUMBER ((real)(WIDE ? 1e150 : 1e30))

/* Keeps a function with a hot loop apart from its caller, whose values would crowd the registers. */
#define APART __attribute__((noinline, unused))

typedef struct {
    vf re, im;
} vc;

/* GCC would rather load an operand again for each use, and loads are what a matrix product is short of. */
INLINE vf in_register(vf x) {
#if defined(X86) && !defined(__clang__)
    __asm__("" : "+v"(x));
#endif
    return x;
}

INLINE vc fetched(const vc *entry) { return (vc){in_register(entry->re), in_register(entry->im)}; }
INLINE vf squared(vc a) { return a.re * a.re + a.im * a.im; }
INLINE vc scaled(vc a, vf factor) { return (vc){a.re * factor, a.im * factor}; }
INLINE vc negated(vc a) { return (vc){-a.re, -a.im}; }
INLINE vc less(vc a, vc b) { return (vc){a.re - b.re, a.im - b.im}; }
INLINE vc conjugate(vc a) { return (vc){a.re, -a.im}; }
INLINE vc choose_complex(vi mask, vc yes, vc no) {
    return (vc){choose(mask, yes.re, no.re), choose(mask, yes.im, no.im)};
}
/* sum + a b, and sum + a conj(b). */
INLINE vc add_product(vc sum, vc a, vc b) {
    return (vc){sum.re + a.re * b.re - a.im * b.im, sum.im + a.im * b.re + a.re * b.im};
}
INLINE vc add_inner(vc sum, vc a, vc b) {
    return (vc){sum.re + a.re * b.re + a.im * b.im, sum.im + a.im * b.re - a.re * b.im};
}

INLINE int lanes_in(vi mask) {
    int count = 0;
    FOR(lane, LANES) count -= (int)mask[lane];
    return count;
}

/* Copy the lanes in `mask` of a structure that consists of vectors. */
INLINE void copy_where(vi mask, void *restrict to, const void *restrict from, size_t bytes) {
    if (bytes < 1024 || any(mask)) for (size_t i = 0; i < bytes / sizeof(vf); i++)
        ((vf *)to)[i] = choose(mask, ((const vf *)from)[i], ((vf *)to)[i]);
}

/* Entry (i, j) of a matrix is at[i * row + j * column]. */
typedef struct {
    vc *at;
    int row, column;
} Matrix;

INLINE Matrix by_rows(const vc *at, int stride) { return (Matrix){(vc *)at, stride, 1}; }
INLINE Matrix by_columns(const vc *at, int stride) { return (Matrix){(vc *)at, 1, stride}; }

/* Two by two entries of a product, which stay in registers. */
typedef struct {
    vc at[2][2];
} Block;

/* The rows i and next_i of a times the conjugates of the rows j and next_j of b, over the columns `from` up to `to`. */
INLINE Block block_of(Matrix a, int i, int next_i, Matrix b, int j, int next_j, int from, int to) {
    const vc *a0 = a.at + i * a.row, *a1 = a.at + next_i * a.row, *b0 = b.at + j * b.row, *b1 = b.at + next_j * b.row;
    vc c00 = {{0}, {0}}, c01 = c00, c10 = c00, c11 = c00;
    _Pragma("GCC unroll 1") for (int t = from; t < to; t++) {
        const vc x = fetched(a0 + t * a.column), y = fetched(a1 + t * a.column), p = fetched(b0 + t * b.column);
        c00 = add_inner(c00, x, p), c10 = add_inner(c10, y, p);
        const vc q = fetched(b1 + t * b.column);
        c01 = add_inner(c01, x, q), c11 = add_inner(c11, y, q);
    }
    return (Block){{{c00, c01}, {c10, c11}}};
}

/* The second row or column of a block. At an odd edge it is the first again. */
INLINE int next_of(int index, int count) {
    return __builtin_constant_p(count) && count % 2 == 0 ? index + 1 : SMALLER(index + 1, count - 1);
}

INLINE void put_block(Matrix out, int i, int next_i, int j, int next_j, Block block) {
    out.at[i * out.row + j * out.column] = block.at[0][0], out.at[i * out.row + next_j * out.column] = block.at[0][1];
    out.at[next_i * out.row + j * out.column] = block.at[1][0];
    out.at[next_i * out.row + next_j * out.column] = block.at[1][1];
}

/* out = a b^H for a [rows, inner] and b [columns, inner]; if `lower`, only on and below the diagonal. */
INLINE void multiply(Matrix out, Matrix a, Matrix b, int rows, int columns, int inner, int lower) {
    for (int i = 0; i < rows; i += 2) for (int j = 0; j < (lower ? i + 1 : columns); j += 2) {
        const int next_i = next_of(i, rows), next_j = next_of(j, columns);
        put_block(out, i, next_i, j, next_j, block_of(a, i, next_i, b, j, next_j, 0, inner));
    }
}

/* The sum of a[t] conj(b[t]). Four separate sums keep each addition from waiting for the last. */
INLINE vc inner_product(const vc *a, const vc *b, int count) {
    vf rr = {0}, ii = {0}, ir = {0}, ri = {0};
    FOR(t, count) {
        const vc x = fetched(a + t), y = fetched(b + t);
        rr += x.re * y.re, ii += x.im * y.im, ir += x.im * y.re, ri += x.re * y.im;
    }
    return (vc){rr + ii, ir - ri};
}

INLINE vf squared_norm(const vc *a, int count) {
    vf sums[4] = {{0}};
    for (int t = 0; t + 1 < count; t += 2) {
        sums[0] += a[t].re * a[t].re, sums[1] += a[t].im * a[t].im;
        sums[2] += a[t + 1].re * a[t + 1].re, sums[3] += a[t + 1].im * a[t + 1].im;
    }
    if (count % 2) sums[0] += squared(a[count - 1]);
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

/* Two columns of a Cholesky factor L: one over their diagonal entries, and the entry below the first. */
typedef struct {
    vf first, second;
    vc below;
} Pivots;

/* A row's entries in those two columns of x L^-H, from what is `left` of its x without the earlier columns. */
INLINE void divide_row(vc *row, int pair, Pivots pivots, vc left, vc next_left) {
    row[0] = left = scaled(left, pivots.first);
    if (pair) row[1] = scaled(add_inner(next_left, negated(left), pivots.below), pivots.second);
}

/* The Cholesky factor L of gram + diag(ridge), from the lower triangle of `gram`, and in `roots` one over its diagonal.
 * The `extra` rows x below the matrix become x L^-H, and `inverse`, unless NULL, becomes L^-H.
 * All rows are `stride` apart. */
INLINE void cholesky(vc *restrict factor, vf *restrict roots, vc *restrict inverse, const vc *restrict gram,
                     const vf *ridge, int size, int extra, int stride) {
    const Matrix lower = by_rows(factor, stride);
    for (int j = 0; j < size; j += 2) {
        const int next = next_of(j, size), pair = next > j;
        const Block own = block_of(lower, j, next, lower, j, next, 0, j);
        Pivots pivots = {.first = vrsqrt(vmax(gram[j * stride + j].re - own.at[0][0].re, all(0)) + ridge[j])};
        pivots.below = factor[next * stride + j] = scaled(less(gram[next * stride + j], own.at[1][0]), pivots.first);
        pivots.second =
            vrsqrt(vmax(gram[next * stride + next].re - own.at[1][1].re - squared(pivots.below), all(0)) + ridge[next]);
        roots[next] = pivots.second, roots[j] = pivots.first;
        for (int i = next + 1; i < size + extra; i += 2) {
            const int rows[] = {i, SMALLER(i + 1, size + extra - 1)};
            const Block known = block_of(lower, i, rows[1], lower, j, next, 0, j);
            UNROLL FOR(r, 2)
                divide_row(factor + rows[r] * stride + j, pair, pivots,
                           less(gram[rows[r] * stride + j], known.at[r][0]),
                           less(gram[rows[r] * stride + next], known.at[r][1]));
        }
        if (!inverse) continue;
        for (int i = 0; i < j; i += 2) {
            const Block known = block_of(by_rows(inverse, stride), i, i + 1, lower, j, next, i, j);
            UNROLL FOR(r, 2)
                divide_row(inverse + (i + r) * stride + j, pair, pivots, negated(known.at[r][0]),
                           negated(known.at[r][1]));
        }
        inverse[next * stride + j] = (vc){{0}, {0}}, inverse[next * stride + next] = (vc){pivots.second, {0}};
        divide_row(inverse + j * stride + j, pair, pivots, (vc){all(1), {0}}, (vc){{0}, {0}});
    }
}

/* The lower triangle of the inverse of gram + diag(ridge), all [K, K].
 * It is U U^H with U = L^-H, which `spare` gets. */
static APART void invert(vc *restrict out, vc *restrict spare, const vc *restrict gram, const vf *ridge,
                         vf *restrict roots) {
    const Matrix upper = by_rows(spare, K);
    cholesky(out, roots, spare, gram, ridge, K, 0, K);
    for (int i = 0; i < K; i += 2) for (int j = 0; j <= i; j += 2)
        put_block(by_rows(out, K), i, next_of(i, K), j, next_of(j, K),
                  block_of(upper, i, next_of(i, K), upper, j, next_of(j, K), i, K));
}

/* An entry of a Hermitian matrix [K, K] of which only the lower triangle is held. */
INLINE vc hermitian_entry(vc matrix[K][K], int i, int j) { return j <= i ? matrix[i][j] : conjugate(matrix[j][i]); }

/* SHUFFLE picks for each lane the one of a and b whose number a macro gives. Those of b follow those of a. */
#undef EACH_LANE
#undef SHUFFLE
#define TWO_LANES(n, source, ...) source(n, __VA_ARGS__), source(n + 1, __VA_ARGS__)
#define FOUR_LANES(n, ...) TWO_LANES(n, __VA_ARGS__), TWO_LANES(n + 2, __VA_ARGS__)
#define EIGHT_LANES(n, ...) FOUR_LANES(n, __VA_ARGS__), FOUR_LANES(n + 4, __VA_ARGS__)
#if LANES == 2
#define EACH_LANE(...) TWO_LANES(0, __VA_ARGS__)
#elif LANES == 4
#define EACH_LANE(...) FOUR_LANES(0, __VA_ARGS__)
#elif LANES == 8
#define EACH_LANE(...) EIGHT_LANES(0, __VA_ARGS__)
#else
#define EACH_LANE(...) EIGHT_LANES(0, __VA_ARGS__), EIGHT_LANES(8, __VA_ARGS__)
#endif
#ifdef __clang__
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, EACH_LANE(__VA_ARGS__))
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (vi){EACH_LANE(__VA_ARGS__)})
#endif

/* In each pair of lanes, its own `first` and `second`. */
#define OF_PAIR(lane, first, second) ((lane) / 2 * 2 + ((lane) % 2 ? (second) : (first)))
#define SIGN_IN_PAIR(lane, first) ((lane) % 2 ? -(first) : (first))
/* Within each run of `run` lanes, the even or the `odd` groups of `width` lanes, first of a and then of b. */
#define UNZIPPED(lane, odd, width, run)                                                                               \
    ((lane) / (run) * (run) + (2 * ((lane) % (run) / (width)) + (odd)) * (width) % (run) + (lane) % (width) +         \
     ((lane) % (run) >= (run) / 2) * LANES)
#define UNZIP(a, b, ...) SHUFFLE(a, b, UNZIPPED, __VA_ARGS__)

/* Transpose LANES vectors: first within runs of 128 bits, where shuffles are cheapest, and then among those. */
INLINE void transpose(vf x[LANES]) {
    enum { RUN = 16 / sizeof(real), RUNS = LANES / RUN };
    vf y[LANES];
    UNROLL FOR(pass, RUN / 2) {
        UNROLL FOR(i, LANES / 2) {
            const int to = i / (RUN / 2) * RUN + i % (RUN / 2);
            y[to] = UNZIP(x[2 * i], x[2 * i + 1], 0, 1, RUN);
            y[to + RUN / 2] = UNZIP(x[2 * i], x[2 * i + 1], 1, 1, RUN);
        }
        UNROLL FOR(i, LANES) x[i] = y[i];
    }
    UNROLL FOR(pass, RUNS / 2) {
        UNROLL FOR(i, LANES / 2) {
            const int from = i / RUN * 2 * RUN + i % RUN;
            y[i] = UNZIP(x[from], x[from + RUN], 0, RUN, LANES);
            y[i + LANES / 2] = UNZIP(x[from], x[from + RUN], 1, RUN, LANES);
        }
        UNROLL FOR(i, LANES) x[i] = y[i];
    }
}

/* ---- Small complex matrices, with one matrix in each lane (algebra.py). ----
 *
 * They are row-major. Sizes are constants at every call, so the loops unroll. */

typedef struct {
    vf re, im;
} vc;

#define CZERO ((vc){all(0), all(0)})

INLINE vc cadd(vc a, vc b) { return (vc){a.re + b.re, a.im + b.im}; }
INLINE vc csub(vc a, vc b) { return (vc){a.re - b.re, a.im - b.im}; }
INLINE vc cneg(vc a) { return (vc){-a.re, -a.im}; }
INLINE vc cconj(vc a) { return (vc){a.re, -a.im}; }
INLINE vc cscale(vc a, vf b) { return (vc){a.re * b, a.im * b}; }
INLINE vc cmul(vc a, vc b) { return (vc){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re}; }
INLINE vf cdot(vc a, vc b) { return a.re * b.re + a.im * b.im; }   /* Re(conj(a) b) */
INLINE vf ccross(vc a, vc b) { return a.re * b.im - a.im * b.re; } /* Im(conj(a) b) */
INLINE vf csquared(vc a) { return cdot(a, a); }

/* Return sum + a b, in the order that makes four fused multiply-adds. */
INLINE vc cmac(vc sum, vc a, vc b) {
    return (vc){sum.re + a.re * b.re - a.im * b.im, sum.im + a.re * b.im + a.im * b.re};
}

INLINE vf norm_squared(int count, const vc *x) {
    vf sum = csquared(x[0]);
    for (int i = 1; i < count; i++) sum = sum + x[i].re * x[i].re + x[i].im * x[i].im;
    return sum;
}

/* Set a [n x n] to `size` times the identity. */
INLINE void identity(int n, float size, vc *a) { FOR(i, n * n) a[i] = (vc){all(i / n == i % n ? size : 0), all(0)}; }

/* Return Re tr(a^H b) for two matrices of `count` entries. */
INLINE vf inner(int count, const vc *a, const vc *b) {
    vf sum = all(0);
    FOR(i, count) sum = sum + a[i].re * b[i].re + a[i].im * b[i].im;
    return sum;
}

/* LEFT_H and RIGHT_H take a factor's conjugate transpose. LOWER gives only the lower triangle of a square result, and
 * HERMITIAN mirrors that. ADD adds the product to what is there. */
enum { AS_IS = 0, LEFT_H = 1, RIGHT_H = 2, LOWER = 4, HERMITIAN = LOWER | 8, ADD = 16 };

typedef struct {
    int form, rows, depth, columns;
    const vc *a, *b;
} Factors;

/* So many rows of a large product are summed together. More would leave no registers for their factors. */
#if (defined(__AVX512F__) && LANES == 16) || (defined(__aarch64__) && LANES == 4)
#define TALL 4
#else
#define TALL 2
#endif

/* Compute a block of the product from entry (i, j) on. Its entries share their loads and hide each other's latency. */
INLINE void product_block(Factors f, int i, int height, int j, int width, vc *restrict out) {
    vc sums[TALL][2];
    UNROLL FOR(p, height) UNROLL FOR(q, width) sums[p][q] = CZERO;
    FOR(d, f.depth) UNROLL FOR(p, height) UNROLL FOR(q, width) {
        vc left = f.form & LEFT_H ? cconj(f.a[d * f.rows + i + p]) : f.a[(i + p) * f.depth + d];
        vc right = f.form & RIGHT_H ? cconj(f.b[(j + q) * f.depth + d]) : f.b[d * f.columns + j + q];
        sums[p][q] = cmac(sums[p][q], left, right);
    }
    UNROLL FOR(p, height) UNROLL FOR(q, width) if (!(f.form & LOWER) || j + q <= i + p) {
        vc own = sums[p][q], sum = f.form & ADD ? cadd(own, out[(i + p) * f.columns + j + q]) : own;
        if (f.form & LOWER && i + p == j + q) sum.im = all(0);
        if ((f.form & HERMITIAN) == HERMITIAN) out[(j + q) * f.columns + i + p] = cconj(sum);
        out[(i + p) * f.columns + j + q] = sum;
    }
}

/* Compute `height` rows of the product from row i on, two columns at a time. */
INLINE void product_rows(Factors f, int i, int height, vc *restrict out) {
    int end = f.form & LOWER ? i + height : f.columns;
    for (int j = 0; j + 2 <= end; j += 2) product_block(f, i, height, j, 2, out);
    if ((f.form & LOWER ? height : f.columns) % 2) product_block(f, i, height, end - 1, 1, out);
}

/* Compute out [rows x columns] = a [rows x depth] b [depth x columns]. These are the shapes after any transposes that
 * `form` asks for. */
INLINE void product(int form, int rows, int depth, int columns, const vc *a, const vc *b, vc *restrict out) {
    Factors f = {form, rows, depth, columns, a, b};
    int tall = TALL > 2 && rows * depth * columns >= 512 ? rows / TALL * TALL : 0;
    for (int i = 0; i < tall; i += TALL) product_rows(f, i, TALL, out);
    for (int i = tall; i + 2 <= rows; i += 2) product_rows(f, i, 2, out);
    if (rows % 2) product_rows(f, rows - 1, 1, out);
}

/* Factor a positive semidefinite a [n x n] as L D L^H, with ones on the diagonal of L. Its lower triangle is
 * overwritten by L, and `inverse` [n] gets 1 / D. A ridge relative to the diagonal keeps the pivots positive. */
INLINE void factor(int n, vc *restrict a, vf *restrict inverse) {
    FOR(j, n) {
        inverse[j] = RIDGE * a[j * n + j].re + TINY;
        a[j * n + j].re += inverse[j];
    }
    FOR(j, n) {
        inverse[j] = 1.0f / vmax(a[j * n + j].re, inverse[j]);
        for (int i = n - 1; i > j; i--) {
            vc ratio = cscale(a[i * n + j], inverse[j]);
            for (int k = j + 1; k <= i; k++) a[i * n + k] = cmac(a[i * n + k], cneg(ratio), cconj(a[k * n + j]));
            a[i * n + j] = ratio;
        }
    }
}

/* Take one step of a triangular solve on x [n x columns]. From row i, subtract the rows from `first` up to `last`, each
 * times its entry of L. With a `scale`, row i is first scaled, and the entries are those of L^H. Four columns at a time
 * share those entries and hide each other's latency. */
INLINE void substitute(int n, int columns, const vc *lower, int i, int first, int last, const vf *scale,
                       vc *restrict x) {
    FOR(block, (columns + 3) / 4) {
        vc sums[4], *at = x + 4 * block;
        int width = columns % 4 && block == columns / 4 ? columns % 4 : 4;
        UNROLL FOR(c, 4)
            sums[c] = c >= width ? CZERO : scale ? cscale(at[i * columns + c], scale[i]) : at[i * columns + c];
        for (int j = first; j < last; j++) {
            vc ratio = cneg(scale ? cconj(lower[j * n + i]) : lower[i * n + j]);
            UNROLL FOR(c, 4) if (c < width) sums[c] = cmac(sums[c], ratio, at[j * columns + c]);
        }
        UNROLL FOR(c, 4) if (c < width) at[i * columns + c] = sums[c];
    }
}

/* Overwrite x [n x columns] by L^-1 x. */
INLINE void forward(int n, int columns, const vc *lower, vc *restrict x) {
    for (int i = 1; i < n; i++) substitute(n, columns, lower, i, 0, i, NULL, x);
}

/* Overwrite x [n x columns] by D^-1/2 L^-1 x, for the factors that `factor` gave. */
INLINE void whiten(int n, int columns, const vc *lower, const vf *inverse, vc *restrict x) {
    forward(n, columns, lower, x);
    FOR(i, n) {
        vf root = vsqrt(inverse[i]);
        FOR(c, columns) x[i * columns + c] = cscale(x[i * columns + c], root);
    }
}

/* Overwrite x [n x columns] by diag(scale) L^H x. */
INLINE void colour(int n, int columns, const vc *lower, const vf *scale, vc *restrict x) {
    FOR(i, n) FOR(c, columns) {
        vc sum = x[i * columns + c];
        for (int j = i + 1; j < n; j++) sum = cmac(sum, cconj(lower[j * n + i]), x[j * columns + c]);
        x[i * columns + c] = cscale(sum, scale[i]);
    }
}

/* Overwrite x [n x columns] by L^-H diag(scale) x. */
INLINE void backward(int n, int columns, const vc *lower, const vf *scale, vc *restrict x) {
    for (int i = n - 1; i >= 0; i--) substitute(n, columns, lower, i, i + 1, n, scale, x);
}

#define WIDEST_SOLVE LARGER(ROWS, WIDEBAND ? M : N)

/* Overwrite x [n x columns] by a^-1 x, and the positive semidefinite a [n x n] by its factor. */
INLINE void solve(int n, int columns, vc *restrict a, vc *restrict x, Scratch scratch) {
    LOCAL(vf, inverse, WIDEST_SOLVE);
    factor(n, a, inverse);
    forward(n, columns, a, x);
    backward(n, columns, a, inverse, x);
}

/* Factor the `overlaps` X X^H of some rows X, so that `whiten` makes those rows orthonormal. A row that adds no new
 * direction comes out short instead. */
INLINE void factor_overlaps(int n, vc *restrict overlaps, vf *restrict inverse) {
    FOR(i, n) overlaps[i * n + i].re += FAINT;
    factor(n, overlaps, inverse);
}

/* Factor a well-conditioned, real, positive definite a [N x N] as L D L^T. L overwrites what is below the diagonal, and
 * 1 / D the diagonal. */
INLINE void factor_real(vf *a) {
    FOR(j, N) {
        vf inverse = a[j * N + j] = 1.0f / a[j * N + j];
        for (int i = N - 1; i > j; i--) {
            vf ratio = a[i * N + j] * inverse;
            for (int k = j + 1; k <= i; k++) a[i * N + k] -= ratio * a[k * N + j];
            a[i * N + j] = ratio;
        }
    }
}

/* Apply a Givens rotation to the rows a and b [count], and swap them. */
INLINE void rotate(int count, vc *restrict a, vc *restrict b, vf cosine, vc sine) {
    FOR(c, count) {
        vc first = cmac(cscale(b[c], cosine), cneg(cconj(sine)), a[c]);
        b[c] = cmac(cscale(a[c], cosine), sine, b[c]);
        a[c] = first;
    }
}

/* ---- Single complex numbers in double. ---- */

typedef struct __attribute__((may_alias)) {
    double re, im;
} dc;

INLINE dc dconj(dc a) { return (dc){a.re, -a.im}; }
INLINE dc dmac(dc sum, dc a, dc b) {
    return (dc){sum.re + a.re * b.re - a.im * b.im, sum.im + a.re * b.im + a.im * b.re};
}


/* ---- Between the caller's arrays, where an instance's numbers lie together, and the lanes. ---- */

typedef float Floats __attribute__((vector_size(sizeof(float) * LANES)));
typedef double Doubles __attribute__((vector_size(sizeof(double) * LANES)));

/* Read `count` numbers of each lane's instance from `offset` on, times that lane's factor.
 * x[i] gets each lane's i-th. */
INLINE void read_block(vf x[LANES], const void *const arrays[LANES], int narrow, size_t offset, int count,
                       const double factors[LANES]) {
    UNROLL FOR(lane, LANES) {
        Floats few = {0};
        Doubles many = {0};
        if (narrow) {
            memcpy(&few, (const float *)arrays[lane] + offset, sizeof(float) * (size_t)count);
            CONVERT(LANES, few, x[lane]);
        } else {
            memcpy(&many, (const double *)arrays[lane] + offset, sizeof(double) * (size_t)count);
            many *= factors[lane];
            CONVERT(LANES, many, x[lane]);
        }
    }
    transpose(x);
}

/* The same for a row of `length` complex numbers, whose entries go `stride` apart.
 * Each part is multiplied by its factor. */
INLINE void read_row(vc *restrict to, int stride, const void *const arrays[LANES], int narrow, size_t offset,
                     int length, const double factors[LANES], vc factor) {
    enum { HALF = LANES / 2 };
    vf x[LANES];
    for (int t = 0; t + HALF <= length; t += HALF) {
        read_block(x, arrays, narrow, offset + 2 * (size_t)t, LANES, factors);
        UNROLL FOR(i, HALF) to[(t + i) * stride] = (vc){x[2 * i] * factor.re, x[2 * i + 1] * factor.im};
    }
    if (length % HALF)
        read_block(x, arrays, narrow, offset + 2 * (size_t)(length / HALF * HALF), length % HALF * 2, factors);
    FOR(i, length % HALF)
        to[(length / HALF * HALF + i) * stride] = (vc){x[2 * i] * factor.re, x[2 * i + 1] * factor.im};
}

INLINE void point_at(const void *arrays[LANES], const void *base, int narrow, size_t size,
                     const size_t indices[LANES]) {
    FOR(lane, LANES)
        arrays[lane] = (const char *)base + indices[lane] * 2 * size * (narrow ? sizeof(float) : sizeof(double));
}

/* Write `count` numbers of each wanted lane, from `offset` on, times that lane's factor if they are doubles. */
INLINE void write_block(void *const arrays[LANES], vf x[LANES], int narrow, size_t offset, int count,
                        const double factors[LANES]) {
    transpose(x);
    UNROLL FOR(lane, LANES) if (arrays[lane]) {
        Floats few = {0};
        Doubles many = {0};
        if (narrow) {
            CONVERT(LANES, x[lane], few);
            memcpy((float *)arrays[lane] + offset, &few, sizeof(float) * (size_t)count);
        } else {
            CONVERT(LANES, x[lane], many);
            many *= factors[lane];
            memcpy((double *)arrays[lane] + offset, &many, sizeof(double) * (size_t)count);
        }
    }
}

/* Write the beams of subcarrier s as the rows of W, each times its amplitude. */
INLINE void write_beams(void *const arrays[LANES], const Reception *reception, int s, int narrow,
                        const vf amplitudes[K], const double factors[LANES]) {
    enum { HALF = LANES / 2, WHOLE = K / HALF * HALF };
    vf x[LANES];
    FOR(t, T) {
        const size_t offset = 2 * (size_t)(s * T + t) * K;
        for (int k = 0; k < WHOLE; k += HALF) {
            UNROLL FOR(i, HALF) {
                x[2 * i] = reception->beams[s][k + i][t].re * amplitudes[k + i];
                x[2 * i + 1] = -(reception->beams[s][k + i][t].im * amplitudes[k + i]);
            }
            write_block(arrays, x, narrow, offset + 2 * (size_t)k, LANES, factors);
        }
        if (WHOLE == K) continue;
        UNROLL FOR(i, HALF) {
            const int k = SMALLER(WHOLE + i, K - 1);
            x[2 * i] = reception->beams[s][k][t].re * amplitudes[k];
            x[2 * i + 1] = -(reception->beams[s][k][t].im * amplitudes[k]);
        }
        write_block(arrays, x, narrow, offset + 2 * WHOLE, 2 * (K - WHOLE), factors);
    }
}

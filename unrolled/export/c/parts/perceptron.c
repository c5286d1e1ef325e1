/* ---- Perceptrons with one hidden layer (perceptron.py). ----
 *
 *     y = clamp(W2 max(W1 x + b1, 0) + b2)
 *
 * The parameters are W1 [hidden x inputs], b1, W2 [outputs x hidden] and b2, in this order. Each output has its own
 * range. */

typedef struct {
    int inputs, hidden, outputs;
    const float *parameters, (*ranges)[2];
} Perceptron;

#define PERCEPTRON(NAME, parameters) \
    ((Perceptron){NAME##_INPUTS, NAME##_HIDDEN, NAME##_OUTPUTS, parameters, NAME##_RANGES})

/* Give `sums` [hidden], which is b1 plus the part of W1 x from input `first` on. `x` holds only those inputs. Several
 * calls of `perceptron` can then share this work. */
INLINE void prepare(Perceptron p, int first, const vf *x, vf *restrict sums) {
    UNROLL FOR(j, p.hidden) sums[j] = all(p.parameters[p.hidden * p.inputs + j]);
    UNROLL FOR(i, p.inputs - first) UNROLL FOR(j, p.hidden) sums[j] += p.parameters[j * p.inputs + first + i] * x[i];
}

/* Give the outputs y for the first `count` inputs x and for what `prepare` made of the others. If nothing was
 * `prepared`, the others count as zero. */
INLINE void perceptron(Perceptron p, int count, const vf *x, const vf *prepared, vf *restrict y) {
    const float *second = p.parameters + p.hidden * (p.inputs + 1), *last = second + p.outputs * p.hidden;
    vf units[MAX_HIDDEN], sums[MAX_OUTPUTS];
    UNROLL FOR(j, p.hidden) units[j] = prepared ? prepared[j] : all(p.parameters[p.hidden * p.inputs + j]);
    FOR(i, count) UNROLL FOR(j, p.hidden) units[j] += p.parameters[j * p.inputs + i] * x[i];
    UNROLL FOR(j, p.hidden) units[j] = at_least(units[j], 0);
    UNROLL FOR(o, p.outputs) sums[o] = all(last[o]);
    FOR(j, p.hidden) UNROLL FOR(o, p.outputs) sums[o] += second[o * p.hidden + j] * units[j];
    UNROLL FOR(o, p.outputs) y[o] = clamp(sums[o], p.ranges[o][0], p.ranges[o][1]);
}

/* These make inputs without units. The first takes a positive value to [0, 1), with 1/2 at `middle`. The second takes
 * the change of a positive value to (-1, 1). */
INLINE vf squash(vf value, vf middle) { return value / (value + middle); }
INLINE vf trend(vf now, vf before) { return (now - before) / (now + before + 1e-6f); }

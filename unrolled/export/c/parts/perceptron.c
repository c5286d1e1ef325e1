/* ---- Perceptrons with one hidden layer. Their parameters are a matrix and a bias for each of the two stages. ---- */

typedef struct {
    int inputs, hidden, outputs;
    const float *parameters, (*ranges)[2];
} Perceptron;

#define PERCEPTRON(NAME, parameters) ((Perceptron){NAME##_INPUTS, NAME##_HIDDEN, NAME##_OUTPUTS, parameters, NAME##_RANGES})

/* The hidden units' sums over the inputs from `first` on, which several calls of `perceptron` can then share. */
INLINE void prepare(Perceptron p, int first, const vf *x, vf *restrict sums) {
    UNROLL FOR(j, p.hidden) sums[j] = all(p.parameters[p.hidden * p.inputs + j]);
    UNROLL FOR(i, p.inputs - first) UNROLL FOR(j, p.hidden) sums[j] += p.parameters[j * p.inputs + first + i] * x[i];
}

/* The outputs, for the first `count` inputs and what `prepare` made of the others. */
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

INLINE vf squash(vf value, vf middle) { return value / (value + middle); }
INLINE vf trend(vf now, vf before) { return (now - before) / (now + before + 1e-6f); }

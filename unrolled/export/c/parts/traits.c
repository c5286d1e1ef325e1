/* ---- What follows from the sizes, and the number of the plans that suit them. ---- */

#define MOVES_RF (!UNROLLED_GIVEN_RF && (CHAINS < ANTENNAS || UNROLLED_PHASE_BITS))

/* The antennas and RF chains that the network sees; span.c says why they can be fewer. */
#define REDUCED (!MOVES_RF && !UNROLLED_GIVEN_ERROR && CHAINS > ROWS)
#define M (REDUCED ? ROWS : ANTENNAS)
#define N (REDUCED ? ROWS : CHAINS)

#define SIZE_CLASS                                                                                                    \
    (RRHS > CLUSTER_RRHS ? 0 : K * N >= MASSIVE_PAIRS ? 1 : RRHS > FEW_RRHS ? 2 :                                      \
     CHAINS > FEW_CHAINS ? 3 : RRHS * N > FEW_CHAINS ? 4 : 5)
#define TRAITS                                                                                                        \
    (16 * SIZE_CLASS + 8 * (FAIR || A > 1) + 4 * (S > 1 && !FAIR) + 2 * (UNROLLED_PHASE_BITS > 0) + UNROLLED_MULTIVARIATE)

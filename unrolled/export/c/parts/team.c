/* ---- Threads that solve the same instances together. ----
 *
 * Each runs the whole solver on its own pieces, as if it were some more sides of the vectors. So they meet only where
 * sides do, and they take the same decisions because they add up the same numbers in the same order. */

/* What one thread shows the others. It can be one meeting ahead of them at most, so two letters take turns. */
#define LETTER_VECTORS 512
typedef struct {
    _Alignas(ALIGNMENT) unsigned meetings, is_asleep, stopped;
    _Alignas(ALIGNMENT) unsigned last_spin, backoff; /* in meetings; only wait_for uses these */
    _Alignas(ALIGNMENT) vf letters[2][LETTER_VECTORS];
} Mailbox;

#define TEAM_BYTES(threads) (ALIGNMENT - 1 + (size_t)(threads) * sizeof(Mailbox))

INLINE Mailbox *mailboxes(const unrolled_team *team) { return aligned(team->memory); }

#define READ(field) __atomic_load_n(&(field), __ATOMIC_SEQ_CST)
#define SWAP(field, value) __atomic_exchange_n(&(field), value, __ATOMIC_SEQ_CST)

/* Wake the threads that sleep. Whoever clears a thread's `is_asleep` for it owes it one post. */
static void wake_team(const unrolled_team *team) {
    Mailbox *boxes = mailboxes(team);
    FOR(rank, team->threads) if (READ(boxes[rank].is_asleep) && SWAP(boxes[rank].is_asleep, 0))
        team->post(team->semaphores[rank]);
}

/* Once one thread has stopped, none waits any more, and all end with UNROLLED_STOPPED. */
INLINE void stop_team(const unrolled_team *team) {
    if (team) SWAP(mailboxes(team)->stopped, 1), wake_team(team);
}
INLINE int has_stopped(const unrolled_team *team) { return team && READ(mailboxes(team)->stopped); }

INLINE int is_awaited(const unrolled_team *team, const Mailbox *own, const Mailbox *other) {
    return READ(other->meetings) == own->meetings - 1 && !has_stopped(team);
}

/* Wait until the `other` thread has come to this one's meeting, or the team has stopped.
 *
 * A thread that has a core comes while this one spins. One that has none may need this very core. So each time that
 * spinning was in vain, twice as many meetings go by before it is tried again. */
static void wait_for(const unrolled_team *team, Mailbox *own, const Mailbox *other) {
    enum { SPINS = 1 << 17, MOST_BACKOFF = 255 };
    if (!is_awaited(team, own, other)) return;
    if (own->meetings - own->last_spin >= own->backoff) {
        for (int spins = 0; spins < SPINS && is_awaited(team, own, other); spins++) continue;
        own->backoff = is_awaited(team, own, other) ? (2 * own->backoff + 1) & MOST_BACKOFF : 0;
        own->last_spin = own->meetings;
    }
    while (is_awaited(team, own, other)) if (team->semaphores) {
        SWAP(own->is_asleep, 1);
        if (is_awaited(team, own, other) || !SWAP(own->is_asleep, 0)) team->wait(team->semaphores[team->rank], 1);
    }
}

enum { SUM, MAXIMUM, SUM_OF_DOUBLES };

INLINE vf combine_two(int kind, vf a, vf b) {
    return kind == SUM ? a + b : kind == MAXIMUM ? vmax(a, b) : (vf)((vd)a + (vd)b);
}

/* Replace each of `count` vectors by that `kind` of result over all threads. */
static void combine_threads(int kind, vf *x, int count, const unrolled_team *team) {
    Mailbox *boxes = mailboxes(team), *own = boxes + team->rank;
    for (; count > 0 && !has_stopped(team); x += LETTER_VECTORS, count -= LETTER_VECTORS) {
        unsigned meeting = own->meetings + 1;
        int length = SMALLER(count, LETTER_VECTORS);
        memcpy(own->letters[meeting % 2], x, length * sizeof(vf));
        SWAP(own->meetings, meeting), wake_team(team);
        FOR(rank, team->threads) {
            wait_for(team, own, boxes + rank);
            if (has_stopped(team)) return;
            const vf *letter = boxes[rank].letters[meeting % 2];
            if (rank) FOR(i, length) x[i] = combine_two(kind, x[i], letter[i]);
            else memcpy(x, letter, length * sizeof(vf));
        }
    }
}

"""What is sharing users' data worth? Coordinated cells, clusters and full cooperation, against the transmit power."""

import matplotlib.pyplot as plt
import numpy as np

import unrolled

schemes = {
    7: "full cooperation: all 7 base stations serve each user",
    3: "clusters: its 3 strongest serve it",
    1: "coordination: its strongest serves it, and the others avoid it",
}
draws, powers_dbm = 4, np.array([0, 10, 20, 30])
cells = unrolled.scenario("multi_cell", draws, users=14, rrhs=7, antennas=2, seed=0)

# Every drop at every power is one batch.
sweep = cells.replace(h=cells.h.repeat(len(powers_dbm), 1, 1, 1), power_dbm=powers_dbm.repeat(draws)[:, None])

figure, panel = plt.subplots(layout="constrained")
reports = {}
for serving, name in schemes.items():
    problem = sweep.replace(serving=serving)  # or booleans [K, R], for sets of your own
    reports[serving] = report = unrolled.evaluate(problem, unrolled.solve(problem)).numpy()
    panel.plot(powers_dbm, report.sum_rate.reshape(-1, draws).mean(1), "o-", label=name)

panel.set(xlabel="power $P$ of each base station (dBm)", ylabel="sum rate (bit/s/Hz)", xticks=powers_dbm)
panel.set_title(f"$K = 14$ users in $R = 7$ cells with $M = 2$ antennas each\n{draws} drops, unlimited fronthaul")
panel.legend(fontsize=9)
figure.savefig("coordination.png")
plt.show()

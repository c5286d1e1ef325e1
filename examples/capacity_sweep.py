"""How much fronthaul is worth having? The sum rate against each RRH's capacity, at three SNRs."""

import matplotlib.pyplot as plt
import numpy as np

import unrolled

draws, capacities = 8, np.array([1, 2, 4, 6, 8, 12, 16])
h = unrolled.random_channels(draws, users=4, rrhs=2, antennas=10, seed=0)

# Limits may differ by instance, so the whole sweep is one batch: every channel at every capacity.
sweep = unrolled.Problem(h.repeat(len(capacities), 1, 1, 1), rf_chains=2, capacity=capacities.repeat(draws)[:, None])

figure, panel = plt.subplots(layout="constrained")
sum_rates = {}
for snr_db in (20, 10, 0):
    problem = sweep.replace(snr_db=snr_db)
    report = unrolled.evaluate(problem, unrolled.solve(problem)).numpy()
    sum_rates[snr_db] = report.sum_rate.reshape(-1, draws).mean(1)
    panel.plot(capacities, sum_rates[snr_db], "o-", label=rf"SNR $P/\sigma^2 = {snr_db}$ dB")

panel.plot(capacities, sweep.rrhs * capacities, "k:", label="all that the fronthaul carries, $RC$")
panel.set(xlabel="fronthaul capacity $C$ of each RRH (bit/s/Hz)", ylabel="sum rate (bit/s/Hz)")
panel.set_title(f"$K = 4$ users, $R = 2$ RRHs with $M = 10$ antennas and $N = 2$ RF chains\n{draws} one-ring channels")
panel.legend()
figure.savefig("capacity_sweep.png")
plt.show()

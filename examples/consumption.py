"""How much fronthaul pays if each bit draws power? Energy efficiency with amplifier losses and a costly fronthaul."""

import matplotlib.pyplot as plt
import torch

import unrolled

draws, capacity, prices = 2, 12.0, torch.tensor([0.1, 0.3, 1.0, 3.0, 10.0])
h = unrolled.random_channels(draws, users=4, rrhs=2, antennas=10, seed=0).repeat(len(prices), 1, 1, 1)
problem = unrolled.Problem(h, rf_chains=2, power=20.0, capacity=capacity)


def efficiency(report):
    """The rate over the power of amplifiers that are 30% efficient, of the fronthaul and of the circuits."""
    fronthaul = prices.repeat_interleave(draws) * report.fronthaul.sum(-1)
    return report.sum_rate / (report.power.sum(-1) / 0.3 + fronthaul + problem.circuit_power())


found = unrolled.optimize(problem, lambda c: efficiency(c.report), effort="instant")
reports = {"optimize, for this power model": found.report}
for objective in ("energy_efficiency", "sum_rate"):
    reports[f"solve, for {objective}"] = unrolled.evaluate(
        problem, unrolled.solve(problem.replace(objective=objective))
    )
efficiencies = {name: efficiency(report).view(-1, draws).mean(1) for name, report in reports.items()}
loads = found.report.fronthaul.view(len(prices), -1).mean(1)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
for name, values in efficiencies.items():
    left.semilogx(prices, values, "o-", label=name)
right.semilogx(prices, loads, "o-", label="load that optimize chooses")
right.axhline(capacity, color="k", linestyle=":", label="capacity, which solve fills")
right.set_ylim(0, 1.1 * capacity)
for panel, label in (left, "energy efficiency (bit/s/Hz per W)"), (right, "fronthaul of each RRH (bit/s/Hz)"):
    panel.set(xlabel="power of the fronthaul (W per bit/s/Hz)", ylabel=label, ylim=0)
    panel.legend(loc="best" if panel is left else "lower left")
figure.suptitle(f"$K = 4$ users, $R = 2$ RRHs with $M = 10$ antennas and $N = 2$ RF chains, {draws} one-ring channels")
figure.savefig("consumption.png")
plt.show()

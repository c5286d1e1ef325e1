"""Who gains and who pays? One cell-free drop under each objective, and the max-min design in full."""

import matplotlib.pyplot as plt
import numpy as np

import unrolled

objectives = {
    "sum_rate": "highest sum rate",
    "energy_efficiency": "highest energy efficiency",
    "proportional_fair": "proportional fairness",
    "max_min": "max-min fairness",
}
h = unrolled.cell_free_channels(1, users=8, rrhs=9, antennas=2, seed=0)
watts = {"user_circuit_power": 0.02, "chain_circuit_power": 0.02}
drop = unrolled.Problem(h, rf_chains=2, power_dbm=23, noise_dbm=-94, capacity=4, **watts)

figure, panel = plt.subplots(figsize=(8, 5), layout="constrained")
reports = {}
for place, (objective, name) in enumerate(objectives.items()):
    problem = drop.replace(objective=objective)
    design = unrolled.solve(problem)
    reports[objective] = report = unrolled.evaluate(problem, design).numpy()
    label = f"{name}: {report.rates.sum():.1f} bit/s/Hz from {1000 * report.power.sum():.0f} mW"
    panel.bar(np.arange(drop.users) + 0.2 * (place - 1.5), report.rates[0], 0.2, label=label)

panel.set(xlabel="user $k$", ylabel="rate (bit/s/Hz)")
panel.set_title(
    "A cell-free drop: $K = 8$ users, $R = 9$ RRHs with $M = N = 2$ antennas and RF chains\n"
    r"$P = 23$ dBm, $\sigma^2 = -94$ dBm, $C = 4$ bit/s/Hz"
)
figure.legend(loc="outside lower center", ncols=2, fontsize=9)
figure.savefig("cell_free.png")

unrolled.plot(problem, design, figure=plt.figure()).savefig("cell_free_max_min.png")
plt.show()

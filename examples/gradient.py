"""Which RRH should get the fronthaul? Gradient ascent through the solver shares out a fixed total."""

import matplotlib.pyplot as plt
import torch

import unrolled

total, losses_db = 12.0, torch.tensor([0.0, 10.0, 20.0])
h = unrolled.random_channels(8, users=4, rrhs=3, antennas=6, seed=0) * 10 ** (-losses_db[:, None] / 20)

shares = torch.zeros(3, requires_grad=True)
optimizer = torch.optim.Adam([shares], lr=0.3, betas=(0.5, 0.9), maximize=True)
capacities, sum_rates = [], []
for _ in range(4):
    capacity = total * shares.softmax(0)
    problem = unrolled.Problem(h, rf_chains=2, snr_db=10, capacity=capacity)
    sum_rate = unrolled.evaluate(problem, unrolled.solve(problem)).sum_rate.mean()
    optimizer.zero_grad()
    sum_rate.backward()  # the finished design moves with its limits; the search itself is not differentiated
    optimizer.step()
    capacities.append(capacity.tolist())
    sum_rates.append(sum_rate.item())

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
left.plot(capacities, "o-", label=[f"RRH with {loss:g} dB of path loss" for loss in losses_db])
left.set(xlabel="gradient step", ylabel="fronthaul capacity $C_r$ (bit/s/Hz)", xticks=range(len(capacities)))
left.legend()
right.plot(sum_rates, "ko-")
right.set(xlabel="gradient step", ylabel="mean sum rate (bit/s/Hz)", xticks=range(len(sum_rates)))
figure.suptitle(
    "$K = 4$ users, $R = 3$ RRHs with $M = 6$ antennas and $N = 2$ RF chains\n"
    rf"SNR $P/\sigma^2 = 10$ dB, $C_0 + C_1 + C_2 = {total:g}$ bit/s/Hz, {len(h)} one-ring channels"
)
figure.savefig("gradient.png")
plt.show()

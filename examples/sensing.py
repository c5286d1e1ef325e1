"""What does lighting a radar's targets cost in rate? The trade-off, and the beam patterns along it."""

import matplotlib.pyplot as plt
import torch

import unrolled

antennas, power = 16, 10.0
user_angles, target_angles = torch.tensor([-50.0, 5.0, 40.0]), torch.tensor([-20.0, 20.0])


def towards(degrees):
    """The channels `[1, T, R, M]` along lines of sight from one row of antennas, half a wavelength apart."""
    return torch.exp(1j * torch.pi * degrees.deg2rad().sin()[:, None] * torch.arange(antennas))[None, :, None]


# Bounds may differ by instance, so the whole trade-off is one batch.
levels, targets = torch.linspace(1, 71, 8)[:, None], towards(target_angles)
problem = unrolled.Problem(towards(user_angles).repeat(len(levels), 1, 1, 1), rf_chains=4, power=power, capacity=24.0)
lit = unrolled.Constraint(lambda c: c.received(targets).total, lower=levels)
found = unrolled.optimize(problem, constraints=[lit], effort="instant")
print(found)

angles = torch.linspace(-90, 90, 721)
patterns = 10 * (found.received(towards(angles)).total / power).log10()
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained", width_ratios=(2, 3))
left.plot(levels / power, found.report.sum_rate, "k.-")
left.set(xlabel="least gain towards each target (linear)", ylabel="sum rate (bit/s/Hz)", ylim=0)
for instance in (0, 4, 7):
    (line,) = right.plot(angles, patterns[instance], label=f"gain ≥ {levels[instance, 0] / power:.1f}")
    left.plot(levels[instance] / power, found.report.sum_rate[instance], "o", color=line.get_color())
right.plot(user_angles, [11] * 3, "kv", label="users")
right.plot(target_angles, [11] * 2, "r*", markersize=10, label="targets")
right.set(xlabel="azimuth (degrees)", ylabel="gain (dBi)", xlim=(-90, 90), ylim=(-20, 13))
right.legend(loc="center left", bbox_to_anchor=(1, 0.5))
figure.suptitle("One RRH with $M = 16$ antennas, $N = 4$ RF chains and $C = 24$ bit/s/Hz, at an SNR of 10 dB")
figure.savefig("sensing.png")
plt.show()

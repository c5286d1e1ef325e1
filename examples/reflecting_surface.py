"""How many elements does a reflecting surface need? Its phases are designed together with the RRHs."""

import matplotlib.pyplot as plt
import torch

import unrolled

torch.manual_seed(0)
draws, sizes = 2, torch.tensor([8, 16, 32, 64])


def fading(*shape):
    """The same Rayleigh draws for each size of the surface, as one batch."""
    return torch.randn(draws, *shape, dtype=torch.complex128).repeat(len(sizes), *[1] * len(shape))


direct, to_users, from_rrhs = 0.1 * fading(3, 2, 6), 0.1 * fading(3, 64), 0.3 * fading(64, 2, 6)
present = torch.arange(64) < sizes.repeat_interleave(draws)[:, None]


def through_surface(phases):
    """The channels `[B, K, R, M]` for the elements' `phases [B, 64]`."""
    return direct + torch.einsum("bl,bkl,blrm->bkrm", present * phases, to_users, from_rrhs)


problem = unrolled.Problem(direct, rf_chains=2, power=10.0, capacity=8.0)
found = unrolled.optimize(problem, x=unrolled.Phases(64), channel=through_surface, effort="instant")
untuned = problem.replace(h=through_surface(fading(64).sgn()))
reports = {"designed phases": found.report, "random phases": unrolled.evaluate(untuned, unrolled.solve(untuned))}
sum_rates = {name: report.sum_rate.view(-1, draws).mean(1) for name, report in reports.items()}

figure, panel = plt.subplots(layout="constrained")
for name, rates in sum_rates.items():
    panel.plot(sizes, rates, "o-", label=name)
panel.set(xlabel="elements of the surface", ylabel="sum rate (bit/s/Hz)", xticks=sizes, ylim=0)
panel.set_title(f"$K = 3$ users, $R = 2$ RRHs with $M = 6$ antennas and $N = 2$ RF chains\n{draws} Rayleigh channels")
panel.legend()
figure.savefig("reflecting_surface.png")
plt.show()

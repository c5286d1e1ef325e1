"""How near do phase shifters come to a digital receiver? Each user combines four antennas into one RF chain."""

import matplotlib.pyplot as plt
import torch

import unrolled

draws, users, antennas, snr_db = 2, 3, 4, torch.tensor([-10.0, -5.0, 0.0, 5.0])
h = unrolled.random_channels(draws, users, rrhs=2, antennas=8, user_antennas=antennas).repeat(len(snr_db), 1, 1, 1)
by_antenna = h.unflatten(1, (users, antennas))
system = {"rf_chains": 2, "capacity": 12.0, "power": 10 ** (snr_db.repeat_interleave(draws)[:, None] / 10)}


def combined(phases):
    """The channels behind the users' phase shifters `[B, K·A]`. A combiner of norm 1 leaves the noise as it is."""
    return torch.einsum("bka,bkarm->bkrm", phases.unflatten(1, (users, antennas)), by_antenna) / antennas**0.5


single = unrolled.Problem(by_antenna[:, :, 0], **system)
digital = unrolled.Problem(h, user_antennas=antennas, streams=1, **system)
found = unrolled.optimize(single, x=unrolled.Phases(users * antennas), channel=combined, effort="instant")
reports = {
    "four antennas, four RF chains": unrolled.evaluate(digital, unrolled.solve(digital)),
    "four antennas, phase shifters, one RF chain": found.report,
    "one antenna": unrolled.evaluate(single, unrolled.solve(single)),
}
sum_rates = {name: report.sum_rate.view(-1, draws).mean(1) for name, report in reports.items()}

figure, panel = plt.subplots(layout="constrained")
for (name, rates), style in zip(sum_rates.items(), ("s--", "o-", "^:"), strict=True):
    panel.plot(snr_db, rates, style, label=name)
panel.set(xlabel=r"SNR $P/\sigma^2$ (dB)", ylabel="sum rate (bit/s/Hz)", xticks=snr_db, ylim=0)
panel.set_title(f"$K = 3$ users, $R = 2$ RRHs with $M = 8$ antennas and $N = 2$ RF chains\n{draws} one-ring channels")
panel.legend(title="each user has")
figure.savefig("hybrid_receivers.png")
plt.show()

"""What is the last slot's design worth? On a fading channel, `instant` goes on from it with `start=`."""

import matplotlib.pyplot as plt
import numpy as np

import unrolled

slots, correlation = 200, 0.99
covariance = unrolled.random_covariances(16, users=4, rrhs=2, antennas=10, seed=0)
h, last = unrolled.draw_channels(covariance, seed=0), None
sum_rates = {"fast": [], "instant, from the last slot": [], "instant": []}
for slot in range(1, slots + 1):
    h = correlation * h + (1 - correlation**2) ** 0.5 * unrolled.draw_channels(covariance, seed=slot)
    problem = unrolled.Problem(h, rf_chains=2, snr_db=10, capacity=10)
    last = unrolled.solve(problem, effort="instant", start=last, backend="c")
    fast, instant = (unrolled.solve(problem, effort=effort, backend="c") for effort in ("fast", "instant"))
    for rates, design in zip(sum_rates.values(), (fast, last, instant), strict=True):
        rates.append(unrolled.evaluate(problem, design).sum_rate.mean().item())

figure, panel = plt.subplots(layout="constrained")
for name, rates in sum_rates.items():
    panel.plot(100 * np.divide(rates, sum_rates["fast"]), label=f"{name}: {np.mean(rates):.2f} bit/s/Hz")
panel.set(xlabel="slot", ylabel=f"sum rate over {len(h)} channels, percent of fast")
panel.set_title(
    "$K = 4$ users, $R = 2$ RRHs with $M = 10$ antennas and $N = 2$ RF chains\n"
    f"10 dB, $C = 10$ bit/s/Hz, correlation {correlation} from slot to slot"
)
figure.legend(loc="outside lower center")
figure.savefig("tracking.png")
plt.show()

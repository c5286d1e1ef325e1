"""Can the layers learn a goal that the solver does not have? Here it is 1.5 bit/s/Hz for every user."""

import matplotlib.pyplot as plt
import torch

import unrolled

target, system = 1.5, {"users": 3, "rrhs": 2, "antennas": 6}
torch.manual_seed(0)
net = unrolled.nn.UnrolledWMMSE(layers=2)
for layer in net.layers:
    # Any module from a user's 12 features to its 2 step sizes will do. Outputs of zero are the untrained ones.
    layer.step_sizes.user = torch.nn.Sequential(torch.nn.Linear(12, 8), torch.nn.Tanh(), torch.nn.Linear(8, 2))
    for values in layer.step_sizes.user[-1].parameters():
        torch.nn.init.zeros_(values)

held_out = unrolled.scenario("paper", 128, seed=0, snr_db=0, **system)
rates = {"untrained": unrolled.evaluate(held_out, net(held_out)).rates.detach()}

optimizer, losses = torch.optim.Adam(net.parameters(), lr=0.04), []
for step in range(1, 16):
    problem = unrolled.scenario("paper", 64, seed=step, snr_db=0, **system)
    report = unrolled.evaluate(problem, net(problem))
    loss = (target - report.rates).relu().square().mean()
    optimizer.zero_grad()
    loss.backward()
    torch.nn.utils.clip_grad_norm_(net.parameters(), 0.1)
    optimizer.step()
    losses.append(loss.item())

rates["trained"] = unrolled.evaluate(held_out, net(held_out)).rates.detach()

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
left.plot(range(1, len(losses) + 1), losses, "ko-")
left.set(xlabel="gradient step", ylabel="loss: mean squared shortfall", ylim=0)
for name, values in rates.items():
    right.ecdf(values.flatten(), label=name)
right.axvline(target, color="black", linestyle=":", label="target")
right.set(xlabel="a user's rate on held-out channels (bit/s/Hz)", ylabel="share of users below it")
right.legend()
figure.suptitle("Two layers; $K = 3$ users, $R = 2$ RRHs with $M = 6$ antennas and $N = 2$ RF chains, at 0 dB")
figure.savefig("own_loss.png")
plt.show()

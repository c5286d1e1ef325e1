"""Does the promised SINR arrive? A design for a 3GPP channel from Sionna, tested with symbols sent through Sionna.

It needs the extra: pip install '.[sionna]'
"""

import matplotlib.pyplot as plt
import sionna.phy
import torch
from sionna.phy.channel import ApplyOFDMChannel, cir_to_ofdm_channel, subcarrier_frequencies
from sionna.phy.channel.tr38901 import AntennaArray, UMi
from sionna.phy.mapping import QAMSource
from sionna.phy.utils import complex_normal

import unrolled

sionna.phy.config.seed, sionna.phy.config.precision, sionna.phy.config.device = 1, "double", "cpu"
carrier, subcarriers, symbols = 3.5e9, 8, 10000

# Two RRHs with eight antennas face each other across four users. Places are in metres.
rrhs = torch.tensor([[[0.0, 0, 10], [200, 0, 10]]]).double()
users = torch.tensor([[[50, 40, 1.5], [70, -50, 1.5], [130, 30, 1.5], [160, -35, 1.5]]]).double()
facing = torch.tensor([[[0, 0, 0], [torch.pi, 0, 0]]]).double()
handset, row = AntennaArray(1, 1, "single", "V", "omni", carrier), AntennaArray(1, 8, "single", "V", "38.901", carrier)
street = UMi(carrier, "low", handset, row, "downlink")
street.set_topology(users, rrhs, 0 * users, facing, 0 * users, in_state=torch.zeros(1, 4, dtype=torch.bool))
response = cir_to_ofdm_channel(subcarrier_frequencies(subcarriers, 360e3), *street(1, 1.0))  # [B, K, 1, R, M, 1, S]

# Sionna has y = Hx and unrolled has y = h^H x, hence the conjugate. Power and noise are those of one subcarrier.
h = response[:, :, 0, :, :, 0].permute(0, 4, 1, 2, 3).conj()  # [B, S, K, R, M]
problem = unrolled.Problem(h, rf_chains=2, power_dbm=-10, noise_dbm=-110, capacity=14, objective="proportional_fair")
design = unrolled.solve(problem)
promised = 2 ** unrolled.evaluate(problem, design).rates[0] - 1  # [S, K]

# RRH r sends F (V s + e). Its quantization error e is Gaussian with the design's covariance.
data = QAMSource(4)([subcarriers, 1, problem.users, symbols])
white = complex_normal([subcarriers, problem.rrhs, problem.rf_chains, symbols])
sent = design.rf[0] @ (design.digital[0] @ data + torch.linalg.cholesky(design.quantization[0]) @ white)
received = ApplyOFDMChannel()(sent.permute(1, 2, 3, 0)[None], response, problem.noise[0])

# Each user fits its gain to the known symbols. Whatever is left is interference and noise.
y, s = received[0, :, 0].permute(2, 0, 1), data[:, 0]  # [S, K, symbols]
signal = s * (y * s.conj()).sum(-1, keepdim=True) / s.abs().square().sum(-1, keepdim=True)
measured = signal.abs().square().mean(-1) / (y - signal).abs().square().mean(-1)

figure, panel = plt.subplots(figsize=(7, 5), layout="constrained")
for user in range(problem.users):
    (line,) = panel.plot(10 * promised[:, user].log10(), label=f"user {user}: promised by the design")
    panel.plot(10 * measured[:, user].log10(), "o", color=line.get_color(), label=f"user {user}: measured")
panel.set(xlabel="subcarrier", ylabel="SINR (dB)")
panel.set_title(
    "$K = 4$ users, $R = 2$ RRHs with $M = 8$ antennas and $N = 2$ RF chains\n"
    f"3GPP urban microcell at 3.5 GHz, $C = 14$ bit/s/Hz, {symbols} symbols of 16-QAM"
)
figure.legend(loc="outside lower center", ncols=2, fontsize=9)
figure.savefig("sionna_link.png")
plt.show()

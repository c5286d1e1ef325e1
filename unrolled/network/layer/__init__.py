"""One WMMSE layer. `update.py` puts its steps in order: view, receivers, step sizes, precoder, phases, quantization.

In a shape, `...` stands for the axes `[R, S, P, B]` of the RRHs, subcarriers, starts and instances.
"""

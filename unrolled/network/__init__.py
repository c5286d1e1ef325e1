"""The unrolled WMMSE network for the downlink of a cloud radio access network.

Read `module.py` first, then `layer/update.py` for one layer and `search.py` for what `solve` does with the layers.
`docs/method.md` derives the equations.

The sizes are K users, R RRHs with M antennas and N RF chains each, S subcarriers, and A antennas and D streams for each
user. Inside the network every array has its own axes first and then the same four, `[..., R, S, P, B]`, for the RRHs,
the subcarriers, the starts of a search and the instances of a batch. Shapes in comments leave those four out: the
precoder `[N, K, ...]` is really `[N, K, R, S, P, B]`, and `[...]` is one number for each RRH, subcarrier, start and
instance. An axis has length 1 where the value does not depend on it, so a user's rate `[K, ...]` is `[K, 1, S, P, B]`.
The samples of a channel's distribution take the place of subcarriers.
"""

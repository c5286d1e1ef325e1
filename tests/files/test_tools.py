"""Arrays of simulators whose shape allows two readings, and variables that only look related."""

import numpy as np
import pytest
from reading import load, reads

import unrolled


def drawn(*shape):
    return np.random.default_rng(3).normal(size=(*shape, 2)) @ [1, 1j]


@pytest.mark.parametrize(
    ("shape", "warning", "keys"),
    [
        ((3, 1, 4, 6, 2), "time samples", {}),
        ((3, 1, 4, 6, 2), None, {"antennas": 4, "rrhs": 1}),
        ((5, 1, 8, 1, 4), None, {}),
        ((5, 2, 16, 6, 4), None, {}),
        ((3, 2, 4, 6, 2), None, {"antennas": 4}),
        ((2, 3, 1, 4, 6, 2), None, {}),
    ],
)
def test_deepmimos_time_samples_are_instances(tmp_path, shape, warning, keys):
    np.save(tmp_path / "a.npy", array := drawn(*shape))
    h = np.einsum("rkamst->tskarm", array.reshape(-1, *shape[-5:])).conj()
    h = h.reshape(*h.shape[:2], -1, *h.shape[-2:])
    reads(tmp_path / "a.npy", h[:, 0] if shape[-2] == 1 else h, warning, layout="deepmimo", **keys)


def test_deepmimos_base_stations_stay_and_warn_if_they_could_be_users(tmp_path):
    np.save(tmp_path / "a.npy", drawn(3, 2, 4, 6, 2))
    problem, said = load(tmp_path / "a.npy", layout="deepmimo")
    assert (problem.rrhs, problem.antennas) == (3, 6) and "time samples" in said
    assert not load(tmp_path / "a.npy", layout="deepmimo", rrhs=3, antennas=6)[1]


@pytest.mark.parametrize("batch", [(2,), ()])
def test_sionnas_uplink_gives_the_reciprocal_downlink(tmp_path, batch):
    np.save(tmp_path / "a.npy", array := drawn(*batch, 2, 8, 3, 2, 1, 5))
    h = np.einsum("brmkats->bskarm", array.reshape(-1, *array.shape[-6:])).conj()
    reads(tmp_path / "a.npy", h.reshape(-1, 5, 6, 2, 8), layout="sionna_uplink")
    assert "file.layout=sionna_uplink" in load(tmp_path / "a.npy", layout="sionna")[1]
    assert not load(tmp_path / "a.npy", layout="sionna", user_antennas=8)[1]


@pytest.mark.parametrize(
    ("shape", "related"), [((7,), False), ((3, 1), False), ((5, 9), False), ((), False), ((5, 1), True), ((3, 5), True)]
)
def test_delays_matter_only_if_they_fit_the_channel(tmp_path, shape, related):
    np.savez(tmp_path / "a.npz", H=drawn(3, 8, 5), tau=np.full(shape, 1e-7))
    assert ("path delays" in load(tmp_path / "a.npz", layout="kms")[1]) == related


def test_the_channel_is_named_before_stacked_precoders(tmp_path):
    np.savez(tmp_path / "a.npz", **{name: drawn(8) for name in ("W1", "W2", "h1", "h2")})
    with pytest.raises(unrolled.InputError, match=r"all of '\[h1,h2\]'.*all of '\[W1,W2\]'"):
        load(tmp_path / "a.npz")

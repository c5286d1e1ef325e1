import numpy as np
import pytest
import torch

import unrolled
from unrolled.channels.scenarios import SCENARIOS


@pytest.mark.parametrize("name", SCENARIOS)
@pytest.mark.parametrize("subcarriers", [None, 2])
def test_every_scenario_takes_user_antennas(name, subcarriers):
    problem = unrolled.scenario(
        name, 2, users=3, antennas=np.int64(16), user_antennas=2, streams=1, subcarriers=subcarriers
    )
    assert (problem.users, problem.user_antennas, problem.streams, problem.h.shape[-3]) == (3, 2, 1, 6)
    assert not torch.isclose(problem.h[..., 0, :, :], problem.h[..., 1, :, :], atol=0).any()


def test_a_users_antennas_share_its_geometry_and_path_loss():
    covariance = unrolled.random_covariances(2, 3, 2, 4, user_antennas=2)
    assert torch.equal(covariance, unrolled.random_covariances(2, 3, 2, 4).repeat_interleave(2, 1))
    one, two = (
        unrolled.cell_free_channels(2, 3, 2, 8, subcarriers=200, user_antennas=each).abs().square().mean((1, 4))
        for each in (1, 2)
    )
    torch.testing.assert_close(two, one.repeat_interleave(2, 1), rtol=0.2, atol=0)


def test_a_clustered_link_has_a_receive_array_and_the_rank_of_its_paths():
    h = unrolled.clustered_channels(2, 3, 2, 8, user_antennas=4, paths=2, subcarriers=3, path_loss_db=20)
    links = h.unflatten(2, (3, 4)).transpose(3, 4)
    assert (torch.linalg.matrix_rank(links, rtol=1e-10) == 2).all()
    single = unrolled.clustered_channels(2, 3, 2, 8, paths=2, subcarriers=3, path_loss_db=20)
    torch.testing.assert_close(links[..., 0, :], single)


@pytest.mark.parametrize("each", [0, 1.5, 65, "two"])
def test_a_bad_number_of_user_antennas_is_named(each):
    with pytest.raises(unrolled.InputError, match=r"user_antennas is .* from 1 to 64"):
        unrolled.scenario("paper", user_antennas=each)

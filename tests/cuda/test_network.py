import pytest

from tests.priors.test_network import distance_to_pytorch

pytestmark = [pytest.mark.cuda, pytest.mark.gpu]


@pytest.mark.parametrize("shape", [(1, 16, 24), (5, 16, 16), (8, 72, 136)])
def test_network_matches_pytorch(gpu, shape):
    assert distance_to_pytorch(gpu, shape, True, peak=2000) < 1e-4

"""The imaging model through CuPy."""

import pytest

from tests.physics.contract import KINDS, check_contract

pytestmark = [pytest.mark.cuda, pytest.mark.gpu]


@pytest.mark.parametrize("kind", KINDS)
def test_contract(gpu, kind):
    check_contract(kind, gpu.xp)

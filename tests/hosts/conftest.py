import os

import pytest


@pytest.fixture(autouse=True, scope="session")
def private_kernel():
    """These cases mount, export and restart things, which must not happen on a real machine."""
    if not os.environ.get("IN_PRIVATE_KERNEL"):
        pytest.skip("run these with scripts/test-hosts")

import pytest


@pytest.fixture(autouse=True)
def all_of_linalg_is_private(as_in_a_kernel):
    pass

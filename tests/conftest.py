import pytest
import torch
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def compiler_started():
    """The first `torch.compile` of a process turns the default for validation off. It happens
    here, so that no test depends on whether another came before it."""
    torch.compile(lambda x: x, backend="eager")


@pytest.fixture(autouse=True)
def validating(compiler_started):
    torch.distributions.Distribution.set_default_validate_args(True)

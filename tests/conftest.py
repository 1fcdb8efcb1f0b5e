import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def blogfeedback_path():
    path = os.environ.get("FUNEMU_BLOGFEEDBACK")
    if not path:
        pytest.skip("set FUNEMU_BLOGFEEDBACK to the archive to run this test")
    return Path(path).resolve()

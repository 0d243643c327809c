import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of real recordings and MIDI files."""
    folder = os.environ.get("NOTEMILL_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("NOTEMILL_DATA does not name a folder")
    return Path(folder).resolve()

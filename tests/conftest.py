import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("AQDAQ_REAL_DATA")
    if not folder:
        pytest.skip("AQDAQ_REAL_DATA does not name the folder of real measurements")
    return Path(folder)

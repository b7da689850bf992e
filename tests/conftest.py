from pathlib import Path

import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=50,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

DATA = Path(__file__).parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def reference_data():
    """Read a real series that may not be redistributed, or skip without it."""

    def read(name):
        if not (DATA / name).exists():
            pytest.skip(f"{name} is not available")
        return pd.read_csv(DATA / name, index_col=0, parse_dates=True)

    return read

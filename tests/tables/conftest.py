from pathlib import Path

import pandas as pd
import pytest

FOLDER = Path(__file__).parents[1] / "fixtures" / "failing_tables"


@pytest.fixture
def d():
    """120 plots: rain, ph, soil (mostly loam), sprayed (mostly yes) and bed."""
    return pd.read_csv(FOLDER / "plots.csv").drop(columns="y")


@pytest.fixture
def y():
    return pd.read_csv(FOLDER / "plots.csv").y


@pytest.fixture
def named(d):
    """Rain and pH, standardised, under other names."""
    Z = d[["rain", "ph"]].apply(lambda column: (column - column.mean()) / column.std())
    return lambda *names: Z.set_axis(pd.Index(list(names)), axis=1)

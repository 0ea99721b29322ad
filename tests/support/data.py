"""Reference data that the project may not carry."""

import csv
import os
from pathlib import Path

import numpy as np
import pytest

_DEFAULT = Path(__file__).resolve().parents[3] / "shared" / "data"


def reference_path(name):
    path = Path(os.environ.get("SMCJAX_REFERENCE_DATA", _DEFAULT)) / name
    if not path.exists():
        pytest.skip(f"{name} is not bundled: set SMCJAX_REFERENCE_DATA to a folder that has it")
    return path


def reference_table(name):
    """The numeric columns of `name`.csv, by their headings."""
    with reference_path(f"{name}.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    table = {}
    for heading in rows[0]:
        try:
            table[heading] = np.array([float(row[heading] or "nan") for row in rows])
        except ValueError:
            continue
    return table

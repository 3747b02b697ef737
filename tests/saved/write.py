"""Add the files of the current format that are missing.

Run `PYTHONPATH=tests python tests/saved/write.py`.
Files that exist are never rewritten: they stand for what users have saved.
"""

from pathlib import Path

import jax
import numpy as np

import jfda
from jfda._saving import VERSION

import conftest  # noqa: F401 (it turns on x64)
import table
from common import T
from test_saving import CURVES

folder = Path(__file__).parent / f"v{VERSION}"
folder.mkdir(exist_ok=True)
for name, curves in CURVES.items():
    if not (folder / f"{name}.npz").exists():
        jfda.save(folder / f"{name}.npz", curves)
for row in table.rows():
    if not (folder / f"{row.name}.npz").exists():
        fit = row.fit(row.data(0), T)
        jfda.save(folder / f"{row.name}.npz", fit)
        np.savez(folder / f"{row.name}.outputs.npz", *jax.tree.leaves(row.outputs(fit)))

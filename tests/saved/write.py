"""Add a file of the current format for each fit that has none, and record what it answers.

Run `PYTHONPATH=tests python tests/saved/write.py`.
It also lists this version's records. Files of fits that exist are never rewritten: they stand for
what users have saved.
"""

import dataclasses
import json
from pathlib import Path

import jax
import numpy as np

import jfda
from jfda._saving.records import RECORDS
from jfda._saving.upgrades import VERSION

import conftest  # noqa: F401 (it turns on x64)
import table
from common import T
from saved.uses import PLAIN, RARE, USES

here = Path(__file__).parent
folder = here / f"v{VERSION}"
folder.mkdir(exist_ok=True)
fields = {tag: [f.name for f in dataclasses.fields(record)] for tag, record in RECORDS.items()}
lines = [f"{json.dumps(tag)}: {json.dumps(names)}" for tag, names in fields.items()]
(folder / "records.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")

rows = {row.name: row for row in table.rows()}
makers = {name: lambda row=row: row.fit(row.data(0), T) for name, row in rows.items()}
makers |= RARE | {name: lambda item=item: item for name, item in PLAIN.items()}

for name, make in makers.items():
    path = folder / f"{name}.npz"
    outputs, uses = path.with_suffix(".outputs.npz"), path.with_suffix(".uses.npz")
    if not path.exists():
        jfda.save(path, make())
    if name in rows and not outputs.exists():
        np.savez(outputs, *jax.tree.leaves(rows[name].outputs(jfda.load(path))))
    if name in USES and not uses.exists():
        answers = jax.tree.leaves_with_path(USES[name](jfda.load(path)))
        np.savez(uses, **{jax.tree_util.keystr(key): value for key, value in answers})

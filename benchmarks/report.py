"""From the figures of workloads to text, and to the tables of the manual and the README."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

Figures = dict[str, Any]

#: The rows of the manual's table. Other workloads run when they are named, or with --others.
MANUAL = """
smooth-small fpca-small glm-small logistic-small
smooth smooth-gaps robust-smooth constrained-smooth generalized-smooth
fpca fpca-gaps fpca-sparse derivative-fpca penalized-fpca multilevel-fpca
register register-elastic depth
glm-loo glm-large flars mixed-model multilevel-regression
streaming-fpca read-wide read-long
""".split()  # noqa: SIM905
README = "fpca-small", "smooth", "fpca", "multilevel-fpca", "register-elastic", "mixed-model"

#: A page's table lies between these comments.
MARKED = re.compile(r"(?s)(<!-- python -m benchmarks --write -->\n).*?(<!-- end -->)")


def rounded(value: float, unit: str = "s") -> str:
    """Two digits, since a second run seldom repeats more."""
    value = float(f"{value:.2g}")
    return f"{value:,.0f} {unit}" if value >= 10 else f"{value:#.2g} {unit}"


def describe(found: Figures) -> str:
    lines = [
        f"{found['name']}: {found['title']}",
        f"  jfda: script {found['first_script']:.3g} s at first and {found['script']:.3g} s later, "
        f"warm {found['warm']:.3g} s, memory {found['megabytes']:.0f} MB",
    ]
    if base := found.get("baseline"):
        lines.append(
            f"  on the device {base['ours']:.3g} s, and {base['name']} {base['theirs']:.3g} s: "
            f"{base['ours'] / base['theirs']:.2f} x as long"
        )
    for peer in found["peers"]:
        if peer["absent"]:
            lines.append(f"  {peer['name']}: absent")
            continue
        lines.append(
            f"  {peer['name']}: script {peer['script']:.3g} s, warm {peer['warm']:.3g} s"
            + f" (extrapolated from {peer['share']:.3g} of the work)" * (peer["share"] != 1)
            + f": warm, jfda is {peer['warm'] / found['warm']:.3g} x as fast; "
            + f"answers {'agree' if peer['agrees'] else 'DISAGREE'} ({peer['difference']:.1e})"
        )
    return "\n".join(lines)


def _cells(found: Figures) -> dict[str, str]:
    cells = {
        "Workload": found["title"],
        "First script": rounded(found["first_script"]),
        "Script": rounded(found["script"]),
        "Warm": rounded(found["warm"]),
        "Memory": rounded(max(found["megabytes"], 0), "MB"),
    }
    if ran := [peer for peer in found["peers"] if not peer["absent"] and peer["agrees"]]:
        peer = min(ran, key=lambda peer: peer["warm"])
        mark = "\\*" * (peer["share"] != 1)
        cells |= {
            "Peer": peer["name"],
            "Its script": rounded(peer["script"]) + mark,
            "Its warm call": rounded(peer["warm"]) + mark,
        }
    return cells


def table(rows: Sequence[Figures], brief: bool = False) -> str:
    columns = ["Workload", "First script", "Script", "Warm", "Memory"]
    columns = [c for c in columns if not (brief and c in ("First script", "Memory"))]
    columns += ["Peer", "Its script", "Its warm call"]
    body = [[_cells(found).get(column, "") for column in columns] for found in rows]
    lines = ["| " + " | ".join(cells) + " |" for cells in [columns, *body]]
    return "\n".join([lines[0], "|---" * len(columns) + "|", *lines[1:]])


def replace_table(page: Path, text: str) -> None:
    changed, count = MARKED.subn(lambda m: f"{m[1]}\n{text}\n\n{m[2]}", page.read_text("utf-8"))
    if count != 1:
        raise SystemExit(f"{page} needs one pair of comments around its table: {MARKED.pattern}")
    page.write_text(changed, "utf-8")

"""Execute the notebooks, or those named, and write nothing. An error or a FitWarning fails."""

import argparse
import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

HERE = Path(__file__).resolve().parent
STRICT = "import warnings, jfda; warnings.simplefilter('error', jfda.FitWarning)"


def execute(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(STRICT))
    no_history = ["--HistoryManager.enabled=False"]
    NotebookClient(notebook, timeout=300, extra_arguments=no_history).execute()


def main() -> int:
    known = {path.stem: path for path in sorted(HERE.glob("*.ipynb"))}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"paths, or any of: {', '.join(known)}")
    paths = [known.get(name, Path(name)) for name in parser.parse_args().names or known]
    for path in paths:
        if not path.is_file():
            parser.error(f"there is no notebook {path}. Give a path, or one of {', '.join(known)}")

    failed = False
    for path in paths:
        start = time.perf_counter()
        try:
            execute(path)
        except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
            failed = True
            print(f"{path.name}: FAILED\n{error}", flush=True)
        else:
            print(f"{path.name}: ok in {time.perf_counter() - start:.0f} s", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())

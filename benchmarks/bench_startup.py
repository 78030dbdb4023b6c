"""From command to answer, beside importing statsmodels alone."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from measure import seconds, table

BUDWORM = Path(__file__).resolve().parent.parent / "examples" / "budworm.csv"


def python(*arguments):
    subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL)


def stagewise(line):
    python("-m", "stagewise", *(BUDWORM if word == "FILE" else word for word in line.split()))


if __name__ == "__main__":
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package is compiled.
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["STAGEWISE_DB"] = f"{scratch}/lab.db"
        stagewise("study new budworm --scale log10 --range 1 128")
        stagewise("study record budworm FILE")
        base = seconds(lambda: python("-c", "import statsmodels.api"), 7)
        lines = "--help", "plan FILE --scale log10 --n 60", "study plan budworm --n 60"
        times = {line: seconds(lambda line=line: stagewise(line), 7) for line in lines}
    rows = [[f"`stagewise {line}`", f"{t:.2f}", f"{t / base:.2f}"] for line, t in times.items()]
    table(
        f"Importing statsmodels.api takes {base:.2f} s.", ["command", "seconds", "times that"], rows
    )

"""Stands in for your solver: it reads an input file, and prints its result as Fortran would."""

import sys
from pathlib import Path

job = Path(sys.argv[1])
words = job.read_text().split()
data = dict(zip(words[::2], map(float, words[1::2]), strict=True))
deflection = data["LOAD"] * data["SPAN"] ** 3 / (48 * data["STIFFNESS"])
number = f"{deflection:.6E}".replace("E", "D")
job.with_suffix(".out").write_text(f" MIDSPAN DEFLECTION = {number}\n")

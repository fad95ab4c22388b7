"""Stands in for your solver: it reads an input file, and prints its result as Fortran would."""

import sys
from pathlib import Path

job = Path(sys.argv[1])
data = {name: float(value) for name, value in map(str.split, job.read_text().splitlines())}
deflection = data["LOAD"] * data["SPAN"] ** 3 / (48 * data["STIFFNESS"])
number = f"{deflection:.6E}".replace("E", "D")
job.with_suffix(".out").write_text(f" MIDSPAN DEFLECTION = {number}\n")

"""Measure every figure of the manual, one script after another.

python benchmarks/all.py [script ...] [--nist FOLDER] [--rscript PATH]

By default it runs all of them, which takes about twenty minutes.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
SHARED = ("all", "tables", "timing")

if __name__ == "__main__":
    scripts = sorted(path.stem for path in HERE.glob("*.py") if path.stem not in SHARED)
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scripts", nargs="*", default=scripts, help=", ".join(scripts))
    parser.add_argument("--nist", help="the folder of NIST's .dat files, which `accuracy` needs")
    parser.add_argument("--rscript", help="an R that has fixest, for `panels`")
    given = parser.parse_args()
    # The arguments of each run of a script.
    runs = {
        "accuracy": [[given.nist]] if given.nist else [],
        "panels": [["--rscript", given.rscript] if given.rscript else []],
        "peers": [["--slow"]],
        "streams": [[], ["billion"]],
    }
    # These settings pin OpenBLAS to older kernels.
    environment = {
        k: v for k, v in os.environ.items() if k not in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")
    }
    failed = []
    for name in given.scripts:
        print(f"\n## {name}", flush=True)
        if runs.get(name) == []:
            print("Skipped. Give --nist FOLDER.")
        for arguments in runs.get(name, [[]]):
            command = [sys.executable, HERE / f"{name}.py", *arguments]
            if subprocess.run(command, env=environment).returncode:
                failed.append(name)
    sys.exit(f"These did not finish: {', '.join(failed)}" if failed else 0)

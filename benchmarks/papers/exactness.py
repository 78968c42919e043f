"""The statements that the test suite checks against CVXPY and closed forms."""

import subprocess
import sys
from pathlib import Path

from benchmarks.papers.bench import Row

CLAIMS = {
    "Each method matches CVXPY to 1e-5": "not agree and not dual and not contracts",
    "Sequential ADMM, ADMM and PAPC agree on one SMRE problem": "agree",
    "ADMM's iterates are those of Douglas-Rachford on the dual": "dual",
}


def run(bench):
    root = Path(__file__).resolve().parents[2]
    for claim, selection in CLAIMS.items():
        command = [
            sys.executable,
            "-m",
            "pytest",
            "-q",
            "tests/solvers",
            "tests/problems",
            "-k",
            selection,
        ]
        done = subprocess.run(command, cwd=root, capture_output=True, text=True)
        summary = done.stdout.strip().splitlines()[-1].split(",")[0]
        yield Row(claim, "", f"tests: {summary}", done.returncode == 0, required=True)

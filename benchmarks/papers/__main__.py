"""Rerun the source texts' experiments: python -m benchmarks.papers -o FOLDER [--quick]

Writes the figures and `table.md`. Exits with 1 if a required statement fails. An empirical claim
that does not reproduce is marked in the table, and is no failure.
"""

import argparse
import sys
from pathlib import Path

from benchmarks.papers import (
    aspelmeier,
    demanet_zhang,
    exactness,
    lecture,
    luke_shefi,
    penton_machado,
)
from benchmarks.papers.bench import Bench

SOURCES = {
    "CVXPY": exactness,
    "Luke and Shefi": luke_shefi,
    "Aspelmeier et al.": aspelmeier,
    "Pentón Machado": penton_machado,
    "Lecture": lecture,
    "Demanet and Zhang": demanet_zhang,
}
VERDICTS = {True: "yes", False: "**no**", None: "other data"}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FOLDER")
    parser.add_argument(
        "--quick", action="store_true", help="smaller images, for a few minutes in all"
    )
    parser.add_argument("--only", default="", help="part of a source's name")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    bench = Bench(arguments.output, arguments.quick)
    lines, passed = ["| Source | Claim | Paper | Ours | Reproduces |", "|" + " --- |" * 5], True
    print(*lines, sep="\n")
    for source, module in SOURCES.items():
        for row in module.run(bench) if arguments.only.lower() in source.lower() else ():
            verdict = VERDICTS[None if row.reproduced is None else bool(row.reproduced)]
            lines.append(f"| {source} | {row.claim} | {row.paper} | {row.ours} | {verdict} |")
            passed &= bool(row.reproduced) or not row.required
            print(lines[-1], flush=True)
    (arguments.output / "table.md").write_text("\n".join(lines) + "\n", "utf-8")
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())

"""Train the networks from scratch and write their weights. Run it again to resume."""

import argparse
import shutil
from pathlib import Path

import torch

from training.export import SHIPPED
from training.reader import trainer as reader
from training.reader.recipe import RECIPE as READER_RECIPE
from training.recipe import RECIPE
from training.trainer import Trainer


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m training", description=__doc__)
    parser.add_argument("--only", choices=("prior", "reader"), help="the reader finds the PSF")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--folder", type=Path, default=Path("build/training"), help="of checkpoints"
    )
    parser.add_argument("--start", type=Path, help="weights from the prior's first phases")
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("-o", "--output", type=Path, help="in place of the shipped file")
    arguments = parser.parse_args()
    if arguments.output and not arguments.only:
        parser.error("there are two networks, so --output needs --only")
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    if arguments.only != "reader":
        trainer = Trainer(RECIPE, arguments.seed, arguments.folder)
        if arguments.start:
            try:
                trainer.adopt(arguments.start)
            except (OSError, ValueError) as error:
                parser.error(str(error))
        weights = trainer.run(arguments.device)
        shutil.copyfile(weights, arguments.output or SHIPPED)
    if arguments.only != "prior":
        weights = reader.train(READER_RECIPE, arguments.seed, arguments.folder)
        shutil.copyfile(weights, arguments.output or reader.SHIPPED)


if __name__ == "__main__":
    main()

"""Train the learned prior from scratch and write its weights. Run it again to resume."""

import argparse
import shutil
from pathlib import Path

import torch

from training.export import SHIPPED
from training.recipe import RECIPE
from training.trainer import Trainer


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m training", description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--folder", type=Path, default=Path("build/training"), help="of checkpoints"
    )
    parser.add_argument("--start", type=Path, help="weights from this recipe's first phases")
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--plain", action="store_true", help="use PyTorch's layers alone on a CPU")
    parser.add_argument("-o", "--output", type=Path, default=SHIPPED)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    trainer = Trainer(RECIPE, arguments.seed, arguments.folder)
    if arguments.start:
        try:
            trainer.adopt(arguments.start)
        except (OSError, ValueError) as error:
            parser.error(str(error))
    quick = arguments.device == "cpu" and not arguments.plain and bool(shutil.which("g++"))
    shutil.copyfile(trainer.run(arguments.device, quick), arguments.output)


if __name__ == "__main__":
    main()

"""The command line that the examples share."""

import argparse
from pathlib import Path
from typing import Any, TypeVar

import torch

T = TypeVar("T")


class Options:
    """`--size`, `--output` and `--seed`."""

    def __init__(self, description: str | None) -> None:
        parser = argparse.ArgumentParser(description=description)
        sizes = "tiny only checks that it runs; full is the size of the paper, where there is one"
        parser.add_argument(
            "--size", choices=["tiny", "default", "full"], default="default", help=sizes
        )
        parser.add_argument(
            "--output", type=Path, default=Path("output"), help="folder for figures"
        )
        parser.add_argument("--seed", type=int, default=0)
        self.arguments = parser.parse_args()
        torch.manual_seed(self.arguments.seed)

    def pick(self, tiny: T, default: T, full: T | None = None) -> T:
        """Return the value for the size that `--size` chose."""
        values = {"tiny": tiny, "default": default, "full": default if full is None else full}
        return values[self.arguments.size]

    def save(self, figure: Any, name: str) -> None:
        """Save a figure, and print its path."""
        self.arguments.output.mkdir(parents=True, exist_ok=True)
        figure.savefig(path := self.arguments.output / f"{name}.png", dpi=100)
        print(f"saved {path}")

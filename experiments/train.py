"""``dms-torch train``, under its first name."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence

from dms_torch.cli import train, training_arguments


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.train", None, training_arguments.TRAIN)
    training_arguments.add_train_options(parser)
    try:
        train.run(parser.parse_args(argv))
    except (ValueError, OSError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()

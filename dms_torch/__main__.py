"""``python -m dms_torch`` is the ``dms-torch`` command, in the form that torchrun takes."""

import sys

from dms_torch.cli import main

if __name__ == "__main__":
    sys.exit(main())

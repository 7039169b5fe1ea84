import json

import pytest

from dms_torch.cli import main


@pytest.fixture
def run(capsys):
    """Run ``dms-torch denoise``, and return its status, its records or lines, and its stderr."""

    def run(*arguments, command="denoise"):
        try:
            status = main([command, *arguments])
        except SystemExit as exit:
            status = exit.code
        out, err = (text.splitlines() for text in capsys.readouterr())
        return status, [json.loads(x) for x in out] if "--json" in arguments else out, err

    return run

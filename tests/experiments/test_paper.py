"""Continuous integration runs all of ``--quick``. These tests cover what that cannot show."""

import csv
from pathlib import Path

import pytest
import torch

from experiments import measures
from experiments.paper import rival
from experiments.paper.__main__ import main

ONE_PART = ["-o", "out", "--quick", "--only", "trof", "--device", "cpu"]


def test_finished_work_is_kept_but_not_mixed_with_other_settings(monkeypatch, capsys):
    main(ONE_PART)
    assert "the ellipse is generated" in capsys.readouterr().out
    table = Path("out/trof.csv").read_text()
    assert all(float(row["SNR"]) > 22 for row in csv.DictReader(table.splitlines()))
    Path("out/trof.csv").unlink()
    monkeypatch.setattr(rival, "_solve", None)
    main(ONE_PART)
    assert Path("out/trof.csv").read_text() == table
    with pytest.raises(SystemExit, match="other settings"):
        main([*ONE_PART, "--seed", "1"])


def test_missing_data_says_where_to_get_it():
    with pytest.raises(SystemExit, match="fetch https://"):
        main(["-o", "out", "--only", "bsd"])


def test_the_measures_by_hand():
    clean = torch.full((1, 1, 2, 2), 0.1)
    assert float(measures.psnr(clean + 0.01, clean)) == pytest.approx(40)
    assert float(measures.snr(clean + 0.01, clean)) == pytest.approx(20)
    masks = torch.tensor([[[1, 1, 1, 0]], [[0, 1, 1, 1]]]).bool()
    assert measures.jaccard(*masks) == 0.5

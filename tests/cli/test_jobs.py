from pathlib import Path

import pytest

from dms_torch.cli.jobs import plan
from dms_torch.io.folders import other_files


def touch(*names):
    for name in names:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).touch()


def targets(*arguments, **options):
    jobs = plan([Path(name) for name in arguments[:-1]], arguments[-1], (), **options)
    return [job.target.as_posix() for job in jobs]


def test_a_tree_is_mirrored_and_a_rerun_does_not_read_its_own_output():
    touch(
        "in/a.png", "in/x/a.png", "in/x/y/b.czi", "in/x/c.txt", "in/.hidden/d.png", "in/out/a.png"
    )
    touch("in/x/e.zarr/zarr.json", "in/x/e.zarr/0.png", "in/x/f.nii.gz")
    assert targets("in", "out") == ["out/a.png"]
    names = ["a.png", "x/a.png", "x/e.zarr", "x/f.nii.gz", "x/y/b.ome.tif"]
    assert targets("in", "in/out", recursive=True) == [f"in/out/{name}" for name in names]
    assert other_files([Path("in")], recursive=True) == [Path("in/x/c.txt")]


def test_a_link_to_a_parent_is_not_followed_round():
    touch("in/x/a.png")
    try:
        Path("in/x/loop").symlink_to("..", target_is_directory=True)
    except OSError:
        pytest.skip("links need a privilege here")
    assert targets("in", "out", recursive=True) == ["out/x/a.png"]
    with pytest.raises(ValueError, match="pass --recursive"):
        targets("in", "out")


def test_a_zarr_is_one_file_and_no_output_lies_in_or_around_an_input():
    touch("a.zarr/.zgroup", "a.zarr/inner.tif", "b.zarr/zarr.json")
    assert targets("a.zarr", "b.zarr/") == ["b.zarr"]
    for source, output in [
        ("a.zarr", "a.zarr"),
        ("a.zarr", "a.zarr/0.zarr"),
        ("a.zarr/inner.tif", "a.zarr"),
    ]:
        with pytest.raises(ValueError, match="overwrite the input"):
            targets(source, output)


def test_the_map_of_a_volume_is_of_its_own_format():
    touch("a.nii.gz")
    (job,) = plan([Path("a.nii.gz")], "b.nii.gz", ("contours",))
    assert job.outputs(stack=True) == [Path("b.nii.gz"), Path("b.contours.nii.gz")]

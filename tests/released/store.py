"""Store what a user of a release might have. Run it with that release first on the path:

    python tests/released/store.py COMMIT

It writes COMMIT.tar.xz beside itself, in which results.pt has what each stored thing gave then.
"""

import json
import sys
import tarfile
import tempfile
import warnings
from pathlib import Path

import numpy as np
import torch

import dms_torch as dms


def store(folder):
    torch.manual_seed(0)
    clean = dms.ellipses(48).image[None]
    noisy, photons = clean + 0.05 * torch.randn_like(clean), 100 + 3 * torch.poisson(30 * clean)
    batch = torch.cat([noisy, 2 * noisy.flip(-1)])
    dms.write_image(folder / "picture.png", (200 * noisy[0]).clamp(0, 255).byte())
    out = dms.denoise(noisy)
    callables = {
        "plan": (out.solver, noisy),
        "plan of a batch": (dms.denoise(batch).solver, batch),
        "plan of channels last": (
            dms.denoise(noisy[0].movedim(0, -1), channel_axis=-1).solver,
            noisy[0].movedim(0, -1),
        ),
        "plan of the network": (dms.denoise(noisy, model="unrolled").solver, noisy),
        "SLPAM": (dms.SLPAM(2, 0.01, penalty=dms.QuadraticPenalty()), noisy),
        "DifferentiatedSLPAM": (dms.DifferentiatedSLPAM(2, 0.01), noisy),
        "DMSLayer": (dms.DMSLayer(2.0, 0.01, penalty=dms.L1Penalty()), noisy),
        "UnrolledDMS": (dms.UnrolledDMS(stages=2, filters=4, width=4).eval(), noisy),
        "Denoiser": (dms.Denoiser("dms"), noisy),
    }
    optimizer = dms.SugarOptimizer()
    values = {
        "Denoised": out,
        "Phantom": dms.losange(16),
        "Picture": dms.read_image(folder / "picture.png"),
        "SugarOptimizer": optimizer,
        "Tuning": optimizer.tune(noisy, 0.05),
        "Risk": dms.stein_risk(noisy, 1, 0.01, 0.05),
        "Grid": dms.grid_search(noisy, 0.05, [1, 2], [0.01]),
        "Solution": callables["SLPAM"][0](noisy),
        "DifferentiatedSolution": callables["DifferentiatedSLPAM"][0](noisy),
        "UnrolledSolution": callables["UnrolledDMS"][0](noisy),
    }
    if hasattr(dms, "fit"):
        volume = dms.cells((8, 16, 16), 3).image + 0.05 * torch.randn(1, 8, 16, 16)
        mask = torch.rand(48, 48) > 0.2
        instrument = dms.Microscope(correlation="optics", row_sigma=1.0, outliers=1e-3)
        real = dms.simulate_noise(dms.cells((96, 96)).image[None], instrument, seed=0)[0]
        plans = {
            "plan of photons": (dms.fit(photons), photons),
            "plan of a blur and a mask": (dms.fit(noisy, blur=1.0, mask=mask), noisy),
            "plan of a volume": (dms.fit(volume, spacing=(2, 1, 1)), volume),
            "plan of real noise": (dms.fit(real, model="unrolled"), real),
        }
        callables |= plans
        callables["DMSLayer with a blur"] = dms.DMSLayer(2.0, 0.01, blur=1.0, mask=mask), noisy
        for name in [*plans, "plan"]:
            callables[name][0].save(folder / f"{name}.safetensors")
            torch.save(callables[name][0].state_dict(), folder / f"{name}.state")
        noise = plans["plan of real noise"][0].noise
        (folder / "noise.json").write_text(json.dumps(noise.to_dict()))
        values |= {"NoiseModel": noise, "Microscope": instrument, "Camera": dms.Camera()}
        values["Scene"] = dms.Scene(np.ones((1, 1, 2, 4, 4), "u1"))
    results = {}
    for name, (module, data) in callables.items():
        with torch.no_grad():
            result = module(data, 0.05) if name == "Denoiser" else module(data).image
        results[name] = data, result
        torch.save(module, folder / f"{name}.pt")
    torch.save(values, folder / "values.pt")
    torch.save(results, folder / "results.pt")


def anonymous(member):
    member.mtime, member.uid, member.gid, member.uname, member.gname = 0, 0, 0, "", ""
    return member


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        store(Path(scratch))
        with tarfile.open(Path(__file__).with_name(f"{sys.argv[1]}.tar.xz"), "w:xz") as archive:
            for path in sorted(Path(scratch).iterdir()):
                archive.add(path, path.name, filter=anonymous)

import copy
import weakref
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import dms_torch as dms
from dms_torch.solver import adjoint
from dms_torch.solver.results import Solution
from tests.scenes import add_noise, noisy_scene, psnr, scene, torchrun
from tests.solver.cases import CASES, case


def loss_of(out):
    return out.image.square().sum() + out.edges.square().sum()


def leaves(*tensors):
    return [x.double().requires_grad_() for x in tensors]


@pytest.mark.parametrize(
    "options", [{}, {"shared_edges": False}, {"penalty": dms.QuadraticPenalty()}]
)
@pytest.mark.parametrize("shape", [(), (2,), (2, 1, 4, 5)], ids=["one", "per image", "maps"])
@pytest.mark.parametrize("to_input", [False, True])
def test_gradcheck(options, shape, to_input):
    layer = dms.DMSLayer(1, 1, iterations=7, **options)
    noisy = noisy_scene(2, 2, 4, 5).requires_grad_(to_input)
    beta, lam = leaves(1 + torch.rand(shape), 0.02 + 0.02 * torch.rand(shape))
    assert gradcheck(lambda *x: layer(*x)[:3], (noisy, beta, lam), eps=1e-8, fast_mode=True)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("maps", [False, True])
def test_gradcheck_with_each_fidelity_and_lattice(name, maps):
    noisy, options = case(name)
    layer, shape = dms.DMSLayer(1, 1, iterations=5, **options), noisy[:, :1].shape if maps else 2
    inputs = leaves(noisy, 1 + torch.rand(shape), 0.02 + 0.02 * torch.rand(shape))
    assert gradcheck(lambda *x: layer(*x)[:3], inputs, eps=1e-8, fast_mode=True)


def test_second_derivatives():
    layer = dms.DMSLayer(1, 1, iterations=3, penalty=dms.QuadraticPenalty())
    inputs = leaves(noisy_scene(1, 1, 3, 4), torch.tensor(2.0), torch.tensor(0.05))
    assert gradgradcheck(lambda *x: layer(*x)[:2], inputs, fast_mode=True)


@pytest.mark.parametrize("solver", [dms.SLPAM, dms.DifferentiatedSLPAM])
@pytest.mark.parametrize("backend", ["auto", "numba", "torch"])
def test_no_back_end_drops_a_gradient(solver, backend):
    inputs = leaves(noisy_scene(2, 1, 6, 7), torch.tensor([0.3, 2]), torch.tensor(0.01))

    def loss(noisy, beta, lam):
        return loss_of(solver(beta, lam, backend=backend)(noisy))

    expected = torch.func.grad(loss, argnums=(0, 1, 2))(*inputs)
    assert_close(torch.autograd.grad(loss(*inputs), inputs), expected)


@pytest.mark.parametrize("to_input", [False, True])
def test_what_is_saved_does_not_grow_with_the_iterations(to_input):
    def saved(iterations):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.numel()), print):
            dms.DMSLayer(2, 0.01, iterations=iterations)(noisy_scene().requires_grad_(to_input))
        return sum(sizes)

    assert saved(5) == saved(50) > 0


def test_the_reverse_pass_holds_about_the_square_root_of_the_states(monkeypatch):
    alive, peak, step = weakref.WeakValueDictionary(), [], adjoint.step_running

    def watched(*arguments):
        state = step(*arguments)
        alive[len(peak)] = state.image
        peak.append(len(alive))
        return state

    monkeypatch.setattr(adjoint, "step_running", watched)
    layer = dms.DMSLayer(2, 0.01, iterations=100, backend="torch")
    loss_of(layer(noisy_scene().requires_grad_())).backward()
    assert 10 <= max(peak) <= 22


def test_training_lowers_the_error_and_keeps_the_values_positive():
    layer, losses = dms.DMSLayer(0.2, 0.002, iterations=15), []
    optimizer = torch.optim.Adam(layer.parameters(), lr=0.3)
    for _ in range(15):
        optimizer.zero_grad()
        losses.append((layer(noisy_scene(2)).image - scene(2)).square().mean())
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < 0.6 * losses[0]
    nn.init.constant_(layer.log_beta, -1e4)
    assert layer.beta > 0


@pytest.mark.parametrize("to_input", [False, True])
def test_backward_can_be_repeated(to_input):
    layer = dms.DMSLayer(2, 0.01)
    loss = loss_of(layer(noisy_scene().requires_grad_(to_input)))
    loss.backward(retain_graph=True)
    once = layer.log_lam.grad.clone()
    loss.backward()
    assert_close(layer.log_lam.grad, 2 * once)


def test_state_dict_deepcopy_and_to():
    layer, other, noisy = dms.DMSLayer(2, 0.01), dms.DMSLayer(5, 0.5), noisy_scene()
    other.load_state_dict(layer.state_dict())
    assert_close(other(noisy), layer(noisy))
    twin = copy.deepcopy(layer).to(torch.float64)
    assert twin.log_beta.dtype == torch.float64 != layer.log_beta.dtype
    assert_close(twin(noisy).image, layer(noisy).image, atol=1e-5, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_and_autocast(dtype):
    convolution, layer = nn.Conv2d(1, 1, 1), dms.DMSLayer(2, 0.01)
    with torch.autocast("cpu", dtype):
        features = convolution(noisy_scene().float())
        out = layer(features)
    assert_close(out.image, layer(features.float()).image.to(dtype))
    out.image.float().square().mean().backward()
    for grad in (convolution.weight.grad, layer.log_beta.grad):
        assert grad.isfinite().all()
        assert grad.any()


@pytest.mark.parametrize("to_input", [False, True])
def test_it_compiles_to_one_graph(to_input):
    layer, noisy = dms.DMSLayer(2, 0.01), noisy_scene(2).float().requires_grad_(to_input)
    inputs = [*layer.parameters(), *[noisy] * to_input]
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    assert_close(*(torch.autograd.grad(loss_of(f(noisy)), inputs) for f in (compiled, layer)))


@pytest.mark.parametrize("name", ["plain", "volume, blur, mask"])
def test_an_exported_layer_can_be_saved_and_trained(name):
    noisy, options = case(name)
    layer = dms.DMSLayer(2, 0.01, iterations=4, **options)
    torch.export.save(torch.export.export(layer, (noisy,)), "layer.pt2")
    grads = []
    for module in (torch.export.load("layer.pt2").module(), layer):
        out = module(noisy.requires_grad_())
        assert isinstance(out, Solution)
        inputs = noisy, module.log_beta, module.log_lam
        grads.append(torch.autograd.grad(loss_of(out) + out.energy.sum(), inputs))
    assert_close(*grads)


def test_data_parallel_averages_the_gradients(tmp_path):
    script = tmp_path / "parallel.py"
    script.write_text(
        """
import torch, dms_torch as dms
torch.distributed.init_process_group("gloo")
torch.manual_seed(0)
noisy, rank = torch.rand(2, 1, 8, 8), torch.distributed.get_rank()
alone = dms.DMSLayer(2, 0.1)
shared = torch.nn.parallel.DistributedDataParallel(dms.DMSLayer(2, 0.1))
for _ in range(2):
    alone(noisy).image.square().mean().backward()
    shared(noisy[[rank]]).image.square().mean().backward()
torch.testing.assert_close(shared.module.log_beta.grad, alone.log_beta.grad)
torch.distributed.barrier()
torch.distributed.destroy_process_group()
"""
    )
    run = torchrun(script)
    assert run.returncode == 0, run.stderr


def test_the_iterations_can_be_changed():
    layer = dms.DMSLayer(2, 0.01)
    layer.iterations = 3
    assert layer(noisy_scene()).iterations == 3


def test_a_constant_map_equals_a_number():
    layer, noisy = dms.DMSLayer(2, 0.01).double(), noisy_scene(2)
    maps = (value.expand(2, 1, 24, 24) for value in (layer.beta, layer.lam))
    assert_close(layer(noisy, *maps), layer(noisy))


def test_a_rough_map_is_stable():
    beta = 10 ** (4 * torch.rand(1, 1, 24, 24) - 2)
    few, many = (dms.DMSLayer(1, 0.01, iterations=n)(noisy_scene(), beta).energy for n in (5, 200))
    assert many < few


def test_it_starts_from_a_tuning():
    tuning = dms.SugarOptimizer().tune(noisy_scene().float(), 0.05)
    layer = dms.DMSLayer.from_tuning(tuning)
    assert_close((layer.beta, layer.lam), (tuning.beta[0], tuning.lam[0]))


def test_a_layer_runs_the_iterations_that_its_tuning_was_scored_at():
    tuning = SimpleNamespace(beta=torch.tensor([1.0, 4]), lam=torch.ones(2), iterations=(10, 40))
    assert dms.DMSLayer.from_tuning(tuning).iterations == 20


def test_a_layer_from_a_tuning_iterates_enough_for_strong_smoothing():
    clean = dms.losange(48).image[None]
    noisy = add_noise(clean, 0.1)
    tuning = dms.SugarOptimizer().tune(noisy, 0.1)
    tuned = psnr(dms.SLPAM(tuning.beta, tuning.lam)(noisy).image, clean)
    assert psnr(dms.DMSLayer.from_tuning(tuning)(noisy).image, clean) > tuned - 0.2
    assert psnr(dms.DMSLayer.from_tuning(tuning, iterations=20)(noisy).image, clean) < tuned - 2


@pytest.mark.parametrize(
    ("beta", "cause"), [(torch.ones(1, 1, 5, 5), "map of shape"), (-torch.ones(1), "positive")]
)
def test_bad_values_are_refused(beta, cause):
    with pytest.raises(ValueError, match=cause):
        dms.DMSLayer(1, 0.01)(noisy_scene(), beta)


@pytest.mark.parametrize("shape", [(12, 12), (2, 1, 12, 12)])
def test_a_layer_starts_from_what_denoise_found(shape):
    out = dms.denoise(0.1 * torch.randn(shape, generator=torch.Generator().manual_seed(0)), 0.1)
    assert out.iterations.min() <= dms.DMSLayer.from_tuning(out).iterations <= out.iterations.max()
    with pytest.raises(TypeError, match="no beta and lam"):
        dms.DMSLayer.from_tuning(out.image)


@pytest.mark.parametrize("kind", [dms.DMSLayer, dms.SLPAM])
def test_a_state_holds_the_blur_and_the_mask(kind):
    noisy, options = torch.rand(1, 1, 12, 12), {"max_iter": 3} if kind is dms.SLPAM else {}
    saved = kind(2.0, 0.01, blur=1.0, mask=torch.rand(12, 12) > 0.3, **options)
    for other in ({"blur": torch.ones(3, 3)}, {}):
        loaded = kind(1.0, 0.1, **other, **options)
        torch.nn.Sequential(loaded).load_state_dict(torch.nn.Sequential(saved).state_dict())
        assert_close(loaded(noisy), saved(noisy))
    sharp = kind(2.0, 0.01).state_dict()
    with pytest.raises(RuntimeError, match=r'Missing key.*"blur", "mask"'):
        loaded.load_state_dict(sharp)
    sharp._metadata[""]["version"] = 1  # which stored neither
    loaded.load_state_dict(sharp)
    assert_close(loaded(noisy), saved(noisy))

import numpy as np
import pytest
import torch
from torch import nn
from torch.distributions import Normal

import torchmlpf as ml

DATA = ml.Observations([0.1, 0.2], dt=1.0)


class Walk(ml.Diffusion):
    sigma, start = 0.1, torch.zeros(1)

    def initial(self):
        return self.start

    def drift(self, t, x):
        return 0.0

    def diffusion(self, t, x):
        return self.sigma

    def observation(self, t, x):
        return Normal(x, 1.0)


@pytest.mark.parametrize("value", [2, 2.0, np.float32(2), np.array(2.0), torch.tensor(2.0)])
def test_a_parameter_is_a_tensor_however_it_was_given(value):
    assigned = Walk()
    assigned.sigma = value
    for model in (Walk(sigma=value), assigned):
        assert isinstance(model.sigma, torch.Tensor) and model.state_dict()["sigma"] == 2
    assert Walk.sigma == Walk().sigma.item() == 0.1


def test_instances_share_nothing():
    class Learned(Walk):
        sigma, net = nn.Parameter(torch.tensor(1.0)), nn.Linear(1, 1)

    first, second = Learned(), Learned()
    assert [name for name, _ in first.named_parameters()] == ["sigma", "net.weight", "net.bias"]
    with torch.no_grad():
        for tensor in first.state_dict().values():
            tensor.fill_(7)
    assert all((tensor != 7).all() for tensor in second.state_dict().values())


def test_a_run_leaves_the_model_as_it_was(engine):
    model = Walk()
    ml.particle_filter(model, DATA, 0, 10, params={"sigma": [1.0, 2.0]}, engine=engine, seed=0)
    assert model.sigma.item() == 0.1 and repr(model) == "Walk(sigma=0.1, start=<(1,)>)"


def test_a_misspelt_name_lists_the_right_ones():
    with pytest.raises(ValueError, match=r"'sigm'.*sigma, start"):
        Walk(sigm=1.0)


@pytest.mark.parametrize("value", ["0.1", None, [[1], [2, 3]]])
def test_a_parameter_must_be_numeric(value):
    with pytest.raises(TypeError, match="parameter sigma"):
        Walk(sigma=value)


@pytest.mark.parametrize("value", [float("nan"), [1.0, None]])
def test_a_parameter_must_not_be_nan(value):
    with pytest.raises(ValueError, match="parameter sigma"):
        Walk(sigma=value)


def test_a_parameter_must_not_hide_a_modules_own_attribute():
    with pytest.raises(TypeError, match=r"'drift'.*Rename"):

        class Clash(Walk):
            drift = 0.5


@pytest.mark.parametrize("method", ["initial", "drift", "diffusion", "observation"])
def test_a_missing_method_is_named(method):
    lacking = type("Lacking", (Walk,), {method: getattr(ml.Diffusion, method)})
    with pytest.raises(NotImplementedError, match=f"Define `{method}"):
        ml.particle_filter(lacking(), DATA)


@pytest.mark.parametrize(
    ("method", "body", "message"),
    [
        ("initial", lambda self: torch.zeros(2, 2), r"shape \(2, 2\)"),
        ("initial", lambda self: torch.tensor([torch.nan]), "finite state"),
        ("drift", lambda self, t, x: x.expand(*x.shape[:-1], 3), "one value per state component"),
        ("drift", lambda self, t, x: x[..., 0], "one value per state component"),
        ("drift", lambda self, t, x: None, "must return a tensor"),
        ("observation", lambda self, t, x: x, "must return a torch Distribution"),
    ],
)
def test_a_wrong_return_value_is_explained(engine, method, body, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ml.particle_filter(type("Wrong", (Walk,), {method: body})(), DATA, engine=engine)


def test_the_class_is_not_taken_for_a_model():
    with pytest.raises(TypeError, match="Call it first"):
        ml.particle_filter(Walk, DATA)


def test_a_diffusion_may_have_a_parameter_called_jump():
    kind, data = ml.models.OrnsteinUhlenbeck, ml.Observations([0.1, 0.4], dt=0.5)
    models = kind(), type("Named", (kind,), {"jump": 0.5})()
    plain, named = (ml.particle_filter(model, data, 0, 50, seed=0) for model in models)
    assert named.log_likelihood == plain.log_likelihood

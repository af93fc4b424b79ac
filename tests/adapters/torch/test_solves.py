"""Factorisations and solves under autograd and torch's transformations."""

import pytest
import torch

import fmm_backends as fmm
from fmm_backends.scopes import hooks
from tests.support import gaussian

NATIVE, N = fmm.Policy(engine="native"), 40
tl = torch.linalg
CALLS = {
    "cholesky": lambda a, _: tl.cholesky(a @ a.mT),
    "lu": lambda a, _: tl.lu_factor(a)[0],
    "solve": tl.solve,
    "inv": lambda a, _: tl.inv(a),
    "det": lambda a, _: tl.det(a),
    "slogdet": lambda a, _: tl.slogdet(a)[1],
    "solve_triangular": lambda a, b: tl.solve_triangular(a, b, upper=True),
    "cholesky_solve": lambda a, b: torch.cholesky_solve(b, a.tril()),
    "lu_solve": lambda a, b: tl.lu_solve(*tl.lu_factor(a), b),
}


def operands(*batch):
    a = torch.from_numpy(gaussian(*batch, N, N, dtype="float64")) / N + torch.eye(N)
    return a, torch.from_numpy(gaussian(*batch, N, 7, dtype="float64"))


def gradients(function, a, b):
    a, b = a.detach().requires_grad_(), b.detach().requires_grad_()
    first = torch.autograd.grad(function(a, b).square().sum(), a, create_graph=True)[0]
    return first, torch.autograd.grad(first.square().sum(), a)[0]


TRANSFORMS = {
    "backward": gradients,
    "backward, column-major": lambda f, a, b: gradients(f, a.mT, b),
    "forward": lambda f, a, b: torch.func.jvp(f, (a, b), (a.square(), b)),
    "vmap": lambda f, a, b: torch.vmap(f)(a, b),
    "inference": lambda f, a, b: torch.inference_mode()(f)(a, b),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize("name", CALLS)
def test_it_is_taken_and_agrees_with_torch(name, transform):
    with fmm.enable(NATIVE) as report:
        ours = TRANSFORMS[transform](CALLS[name], *operands(2))
    theirs = TRANSFORMS[transform](CALLS[name], *operands(2))
    tolerance = 100 * N * 2**-53
    for x, y in zip(ours, theirs, strict=True):
        assert (x - y).abs().max() <= tolerance * y.abs().max()
    assert {x.engine for x in report.linalg if x.operation == name} == {"native"}


def test_every_operator_has_passed_its_test():
    with fmm.enable():
        assert "but not" not in hooks.state("torch")


def test_a_lazily_negated_matrix_is_left_to_torch():
    a, b = operands()
    negated = torch.complex(a, a).conj().imag
    with fmm.enable(NATIVE) as report:
        ours = tl.solve_triangular(negated, b, upper=True)
    assert [x.engine for x in report.linalg] == ["framework"]
    assert torch.equal(ours, tl.solve_triangular(negated, b, upper=True))


def test_bad_pivots_get_torchs_own_error():
    a, b = operands()
    with fmm.enable(NATIVE) as report, pytest.raises(RuntimeError, match=r"[Pp]ivots"):
        tl.lu_solve(a, torch.zeros(N, dtype=torch.int32), b)
    assert [x.engine for x in report.linalg if x.operation == "lu_solve"] == ["framework"]

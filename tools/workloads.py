"""Ordinary programs that know nothing of this package. The benchmarks link to this file.

Each function sets a program up and returns a call that runs it. `shrink` divides its sizes, and
replaces a pretrained model by one random layer.
"""

from collections.abc import Callable
from importlib import import_module
from itertools import pairwise
from pydoc_data.topics import topics
from typing import Any

import numpy as np

Program = Callable[[], Any]

DISTILGPT2 = "distilbert/distilgpt2"
BERT = "google-bert/bert-base-uncased"
SMOLLM2 = "HuggingFaceTB/SmolLM2-135M-Instruct"


def load(
    name: str, sequences: int = 8, length: int = 256, kind: str = "AutoModel"
) -> tuple[Any, Callable[[], Any]]:
    """The model, from Hugging Face, and a call that gives its last hidden state or its logits.

    The text is the Python language reference, which every Python ships.
    """
    torch, transformers = map(import_module, ("torch", "transformers"))
    transformers.logging.set_verbosity_error()
    model = getattr(transformers, kind).from_pretrained(name).eval()
    words = " ".join(topics.values()).split()[: sequences * length]
    tokens = transformers.AutoTokenizer.from_pretrained(name)(" ".join(words))["input_ids"]
    ids = torch.tensor(tokens[: sequences * length]).view(sequences, length)
    return model, torch.inference_mode()(lambda: model(ids)[0])


def random_layer(dtype: str) -> Callable[[], Any]:
    """A stand-in that needs no download."""
    torch = import_module("torch")
    torch.manual_seed(0)
    layer = torch.nn.TransformerEncoderLayer(768, 12, dtype=getattr(torch, dtype)).eval()
    x = torch.randn(64, 768, dtype=getattr(torch, dtype))
    forward: Callable[[], Any] = torch.inference_mode()(lambda: layer(x))
    return forward


def _gaussian(*shape: int, dtype: str = "float32") -> Any:
    return np.random.default_rng(shape).standard_normal(shape).astype(dtype)


def prefill(shrink: int = 1) -> Program:
    """SmolLM2-135M reads 512 tokens, in bfloat16 as it loads."""
    if shrink > 1:
        return random_layer("bfloat16")
    return load(SMOLLM2, 1, 512, "AutoModelForCausalLM")[1]


def bert(shrink: int = 1) -> Program:
    """BERT-base encodes 8 texts of 256 tokens, in float32."""
    return random_layer("float32") if shrink > 1 else load(BERT)[1]


def _mlp_data(shrink: int) -> tuple[list[Any], Any, Any]:
    widths = [784, 4096 // shrink, 4096 // shrink, 10]
    weights = [_gaussian(i, j) * (2 / i) ** 0.5 for i, j in pairwise(widths)]
    return weights, _gaussian(2048 // shrink, 784), np.arange(2048 // shrink) % 10


def mlp_torch(shrink: int = 1) -> Program:
    """A training step of a 784–4096–4096–10 ReLU network on a batch of 2048, in torch."""
    torch = import_module("torch")
    weights, x, labels = _mlp_data(shrink)
    weights = [torch.from_numpy(w).requires_grad_() for w in weights]

    def step() -> Any:
        logits = ((torch.from_numpy(x) @ weights[0]).relu() @ weights[1]).relu() @ weights[2]
        loss = torch.nn.functional.cross_entropy(logits, torch.from_numpy(labels))
        gradients = torch.autograd.grad(loss, weights)
        return [w.detach() - 0.01 * g for w, g in zip(weights, gradients, strict=True)][1]

    return step


def mlp_jax(shrink: int = 1) -> Program:
    """The same step under `jax.jit`."""
    jax = import_module("jax")

    def loss(weights: list[Any], x: Any, labels: Any) -> Any:
        logits = jax.nn.relu(jax.nn.relu(x @ weights[0]) @ weights[1]) @ weights[2]
        return -(jax.nn.log_softmax(logits) * jax.nn.one_hot(labels, 10)).sum(1).mean()

    def update(weights: list[Any], x: Any, labels: Any) -> Any:
        return jax.tree.map(lambda w, g: w - 0.01 * g, weights, jax.grad(loss)(weights, x, labels))

    step, data = jax.jit(update), jax.device_put(_mlp_data(shrink))
    return lambda: jax.block_until_ready(step(*data))[1]


def muon(shrink: int = 1) -> Program:
    """Muon's five Newton–Schulz steps on a 1024×4096 float32 gradient, in torch."""
    gradient = import_module("torch").from_numpy(_gaussian(1024 // shrink, 4096 // shrink))

    def orthogonalise() -> Any:
        x = gradient / gradient.norm()
        for _ in range(5):
            a = x @ x.T
            x = 3.4445 * x + (-4.775 * a + 2.0315 * a @ a) @ x
        return x

    return orthogonalise


def covariance(shrink: int = 1) -> Program:
    """`torch.cov` of 2048 float32 features over 20,000 samples."""
    torch = import_module("torch")
    samples = torch.from_numpy(_gaussian(20_000 // shrink, 2048 // shrink))
    return lambda: torch.cov(samples.T)


def cosine_similarity(shrink: int = 1) -> Program:
    """scikit-learn's, between 10,000 and 12,000 float32 embeddings of length 768."""
    x, y = (_gaussian(count // shrink, 768) for count in (10_000, 12_000))
    return lambda: import_module("sklearn.metrics.pairwise").cosine_similarity(x, y)


def markov_power(shrink: int = 1) -> Program:
    """The 16th power of a dense float64 transition matrix on 2,500 states."""
    n = 2500 // shrink
    transitions = np.random.default_rng(0).dirichlet(np.ones(n), n)
    return lambda: np.linalg.matrix_power(transitions, 16)


def change_of_basis(shrink: int = 1) -> Program:
    """Qᵀ·A·Q for float64 matrices of side 3,000."""
    a = _gaussian(3000 // shrink, 3000 // shrink, dtype="float64")
    q = np.linalg.qr(a[::-1])[0]
    return lambda: q.T @ a @ q


def gaussian_process(shrink: int = 1) -> Program:
    """2,000 draws at 4,000 points: a kernel matrix, its Cholesky factor, and one product."""
    points = np.linspace(0, 10, 4000 // shrink)
    noise = _gaussian(len(points), 2000 // shrink, dtype="float64")

    def draw() -> Any:
        kernel = np.exp(-0.5 * (points[:, None] - points) ** 2) + 1e-6 * np.eye(len(points))
        return np.linalg.cholesky(kernel) @ noise

    return draw


def _regression(samples: int, features: int) -> tuple[Any, Any]:
    x = _gaussian(samples, features, dtype="float64")
    return x, np.sin(x @ _gaussian(features, dtype="float64") / features**0.5)


def kernel_ridge(shrink: int = 1) -> Program:
    """scikit-learn's `KernelRidge` fits 4,000 samples of 50 features, and predicts 1,000."""
    x, y = _regression(4000 // shrink, 50)
    model = import_module("sklearn.kernel_ridge").KernelRidge(kernel="rbf")
    return lambda: model.fit(x, y).predict(x[::4] + 0.1)


def gp_regressor(shrink: int = 1) -> Program:
    """`GaussianProcessRegressor` with a fixed kernel fits 4,000 samples, and predicts 1,000."""
    x, y = _regression(4000 // shrink, 5)
    model = import_module("sklearn.gaussian_process").GaussianProcessRegressor(
        alpha=0.01, optimizer=None
    )
    return lambda: model.fit(x, y).predict(x[::4] + 0.1, return_std=True)[1]


def _correlated(samples: int, features: int) -> tuple[Any, Any]:
    x, y = _regression(samples, features)
    return x + x[:, :5] @ _gaussian(5, features, dtype="float64") + 3, y


def least_squares(shrink: int = 1) -> Program:
    """scikit-learn's `LinearRegression` fits 50,000 samples of 200 correlated features."""
    x, y = _correlated(50_000 // shrink, 200 // shrink)
    model = import_module("sklearn.linear_model").LinearRegression()
    return lambda: model.fit(x, y).coef_


def pca(shrink: int = 1) -> Program:
    """scikit-learn's `PCA`, by a full SVD, of 20,000 samples of 500 correlated features."""
    x, _ = _correlated(20_000 // shrink, 500 // shrink)
    model = import_module("sklearn.decomposition").PCA(svd_solver="full")
    return lambda: model.fit(x).explained_variance_


def newton(shrink: int = 1) -> Program:
    """Four Newton steps of a logistic regression on 6,000 samples of 1,500 features, in NumPy."""
    x, y = _regression(6000 // shrink, 1500 // shrink)

    def fit() -> Any:
        beta = np.zeros(x.shape[1])
        for _ in range(4):
            p = 1 / (1 + np.exp(-x @ beta))
            hessian = (x.T * (p * (1 - p))) @ x + 10 * np.eye(len(beta))
            beta -= np.linalg.solve(hessian, x.T @ (p - (y > 0)) + 10 * beta)
        return beta

    return fit


def kalman(shrink: int = 1) -> Program:
    """Two steps of a Kalman filter with 2,000 states and 1,000 observations, in NumPy."""
    n, m = 2000 // shrink, 1000 // shrink
    f = 0.9 * np.eye(n) + 0.1 * _gaussian(n, n, dtype="float64") / n**0.5
    h = _gaussian(m, n, dtype="float64") / n**0.5
    start = np.cov(_gaussian(n, 2 * n, dtype="float64"))

    def run() -> Any:
        p = start
        for _ in range(2):
            p = f @ p @ f.T + 0.1 * np.eye(n)
            seen = h @ p
            p = p - seen.T @ np.linalg.solve(seen @ h.T + np.eye(m), seen)
        return p

    return run


def gaussian_mixture(shrink: int = 1) -> Program:
    """Two EM steps of scikit-learn's, with four components, on 20,000 samples of 512 features."""
    x = _gaussian(20_000 // shrink, 512 // shrink, dtype="float64")
    x += 0.1 * _gaussian(4, x.shape[1])[np.arange(len(x)) % 4]
    options = {"max_iter": 2, "tol": 1e9, "init_params": "random", "random_state": 0}
    model = import_module("sklearn.mixture").GaussianMixture(4, **options)
    return lambda: model.fit(x).covariances_


def transformer_step(shrink: int = 1) -> Program:
    """A training step of a GELU transformer layer of width 1,024 on 8×256 tokens, in torch."""
    torch, width = import_module("torch"), 1024 // shrink
    torch.manual_seed(0)
    layer = torch.nn.TransformerEncoderLayer(width, 16, 4 * width, 0.0, "gelu", batch_first=True)
    x, y = torch.randn(2, 8, 256 // shrink, width)

    def step() -> Any:
        loss = torch.nn.functional.mse_loss(layer(x), y)
        return torch.autograd.grad(loss, [*layer.parameters()])[0]

    return step


def path_counts(shrink: int = 1) -> Program:
    """The paths of length three in a random graph on 800 nodes, in NumPy's int64."""
    edges = (np.random.default_rng(0).random((800 // shrink, 800 // shrink)) < 0.02).astype(int)
    return lambda: np.linalg.matrix_power(edges, 3)


def four_index_einsum(shrink: int = 1) -> Program:
    """Two-electron integrals over 64 orbitals go to a new basis, by four plain `np.einsum`s."""
    n = max(8, 64 // shrink)
    integrals, basis = _gaussian(n, n, n, n, dtype="float64"), _gaussian(n, n, dtype="float64")

    def transform() -> Any:
        x = integrals
        for subscripts in ("pqrs,pi->iqrs", "iqrs,qj->ijrs", "ijrs,rk->ijks", "ijks,sl->ijkl"):
            x = np.einsum(subscripts, x, basis)
        return x

    return transform


PROGRAMS: dict[str, Callable[..., Program]] = {
    program.__name__: program
    for program in (
        prefill,
        bert,
        mlp_torch,
        mlp_jax,
        muon,
        covariance,
        cosine_similarity,
        markov_power,
        change_of_basis,
        gaussian_process,
        kernel_ridge,
        gp_regressor,
        least_squares,
        pca,
        newton,
        kalman,
        gaussian_mixture,
        transformer_step,
        path_counts,
        four_index_einsum,
    )
}


# These replace a plain loop or an emulated dtype, and so say nothing of what a float user gains.
SPECIAL = ("prefill", "path_counts", "four_index_einsum")

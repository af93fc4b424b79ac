"""torch and JAX on a GPU, against the same call with no scope. Ten calls are queued at a time.

At the small size they run on the CPU, in Triton's interpreter.
"""

import importlib
from functools import partial

import numpy as np

import fmm_backends as fmm

from . import timing
from .common import SMALL, checked, largest_error, needs, relative

DEVICE = "cpu" if SMALL else "cuda"


class _OnACard:
    unit = "of stock time"

    def setup(self, *_):
        needs("torch", "triton", engine="triton")
        self.torch = importlib.import_module("torch")
        if not (SMALL or self.torch.cuda.is_available()):
            raise NotImplementedError("it needs a GPU")

    def operands(self, shape, dtype="float32"):
        m, k, n = (8, 128, 8) if SMALL else map(int, shape.split("x"))
        options = {"dtype": getattr(self.torch, dtype), "device": DEVICE}
        return self.torch.randn(m, k, **options), self.torch.randn(k, n, **options)

    def race(self, work, **options):
        queued = timing.queued(work, DEVICE, 1 if SMALL else timing.QUEUED)
        return relative(checked(_policy(**options), queued, options.get("levels", 0)), queued)


def _policy(accuracy="accurate", **options):
    return fmm.Policy(accuracy, engine="triton" if SMALL else "auto", **options)


class Products(_OnACard):
    params = ([*(f"{n}x{n}x{n}" for n in (2048, 4096, 8192, 16384)), "8192x768x3072"],)
    param_names = ("shape",)

    def track_accurate(self, shape):
        a, b = self.operands(shape)
        return self.race(lambda: a @ b)

    def track_fast(self, shape):
        a, b = self.operands(shape)
        return self.race(lambda: a @ b, accuracy="fast")


class Kinds(_OnACard):
    SHAPE = "8192x8192x8192"

    def track_complex(self):
        a, b = self.operands(self.SHAPE, "complex64")
        return self.race(lambda: a @ b)

    def track_symmetric(self):
        x, _ = self.operands(self.SHAPE)
        return self.race(lambda: x @ x.T)

    def track_all_redone(self):
        a, b = self.operands(self.SHAPE)
        a[:, 0] = np.inf
        return self.race(lambda: a @ b)

    def track_left_alone(self):
        a, b = self.operands("64x64x64")
        work = timing.queued(lambda: a @ b, DEVICE, 1000)
        return relative(timing.under("accurate", work), work)

    def track_error(self):
        a, b = self.operands(self.SHAPE)
        a = a.repeat(2 if SMALL else 1, 1)
        results = checked(_policy(), lambda: a @ b, 0)(), a @ b
        ours, stock = (largest_error(*(x.cpu().numpy() for x in (a, b, c))) for c in results)
        return ours / stock

    track_error.unit = "of stock error"


class Levels(_OnACard):
    params = (["float64", "float32"], [8192, 16384], [1, 2])
    param_names = ("dtype", "side", "levels")

    def track_forced(self, dtype, side, levels):
        a, b = self.operands(f"{side}x{side}x{side}", dtype)
        return self.race(lambda: a @ b, accuracy="fast" if SMALL else "accurate", levels=levels)


class Models(_OnACard):
    """With random weights."""

    def model(self, name, **small):
        transformers = importlib.import_module("transformers")
        config = transformers.AutoConfig.for_model(name, **small if SMALL else {})
        kind = transformers.AutoModel if name == "bert" else transformers.AutoModelForCausalLM
        return kind.from_config(config).to(DEVICE)

    def tokens(self, *shape):
        return self.torch.randint(100, (1, 4) if SMALL else shape, device=DEVICE)

    def track_bert_inference(self):
        sizes = {"hidden_size": 12, "intermediate_size": 8, "num_hidden_layers": 0}
        model, tokens = self.model("bert", **sizes).eval(), self.tokens(128, 256)
        return self.race(self.torch.no_grad()(lambda: model(tokens)))

    def track_gpt2_training(self):
        model, tokens = (
            self.model("gpt2", n_embd=12, n_layer=0, vocab_size=100),
            self.tokens(8, 1024),
        )
        return self.race(lambda: model(tokens, labels=tokens).loss.backward())


class Jax:
    """Against XLA's full float32, and against its own emulations, which promise less."""

    params = (["highest", "BF16_BF16_F32_X6", "TF32_TF32_F32_X3"],)
    param_names = ("rival",)
    unit = "of stock time"

    def setup(self, _):
        needs("jax", kernel="split")
        self.jax = importlib.import_module("jax")
        if not SMALL and self.jax.default_backend() != "gpu":
            raise NotImplementedError("it needs a GPU")

    def track_highest(self, rival):
        jax, side = self.jax, 8 if SMALL else 8192
        a, b = jax.random.normal(jax.random.key(0), (2, side, side))

        def contestant(precision):
            product = jax.jit(partial(jax.numpy.matmul, precision=precision))
            return lambda: jax.block_until_ready([product(a, b) for _ in range(timing.QUEUED)])

        policy = fmm.Policy(kernel="split" if SMALL else "auto")
        checked(policy, ours := contestant("highest"), 0)()  # only its compilation is recorded
        return relative(timing.under(policy, ours), contestant(rival))

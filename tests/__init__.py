import importlib
import os
import shutil

# Triton reads this as it is imported. Its kernels are interpreted, unless torch has a card.
if not (shutil.which("nvidia-smi") and importlib.import_module("torch").cuda.is_available()):
    os.environ.setdefault("TRITON_INTERPRET", "1")

# Compiling takes far longer than these small graphs run. XLA's own passes stay, but not LLVM's.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")

import importlib
import os
import shutil

# Triton reads this as it is imported. Its kernels are interpreted, unless torch has a card.
if not (shutil.which("nvidia-smi") and importlib.import_module("torch").cuda.is_available()):
    os.environ.setdefault("TRITON_INTERPRET", "1")

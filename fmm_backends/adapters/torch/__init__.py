"""PyTorch: a hook under its matrix products, and the operator `torch.ops.fmm.matmul`.

Importing this package defines the operator and changes nothing else.
"""

# Now, and not in the middle of the first portable product.
import array_api_compat.torch  # noqa: F401

from fmm_backends.adapters.torch.explicit import matmul
from fmm_backends.adapters.torch.hook import follow, follow_default, install
from fmm_backends.adapters.torch.product import device_of

__all__ = ["device_of", "follow", "follow_default", "install", "matmul"]

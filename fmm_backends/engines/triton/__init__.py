"""The engine for torch's tensors on NVIDIA's GPUs.

backend    its offers, which `prices` makes from shapes alone
driver     runs a plan on a device's `stream`, and times it there
card       the device as `engines.cards` tests it
split      float32 and complex64 from float16 pieces
levels     a tree, from its `tables`, with the guard's passes in `scanner`
launching  the kernels' shapes for each kind of card
kernels/   the Triton source
"""

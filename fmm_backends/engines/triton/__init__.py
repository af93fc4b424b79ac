"""The engine for torch's tensors on NVIDIA's GPUs.

backend   its offers, for which neither torch nor Triton is imported
driver    runs a plan on a device's stream, and times it there
card      the device as `engines.cards` tests it, and the kernels' shapes for it
split     float32 and complex64 from float16 pieces
levels    a tree, with its guard
scanner   the guard's passes
kernels/  the Triton source
"""

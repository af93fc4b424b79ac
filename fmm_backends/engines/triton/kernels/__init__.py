"""The Triton source. Every index that is multiplied by a stride has 64 bits.

In a comparison, write a tensor before a `constexpr` factor, or Triton 3.8's interpreter fails.
"""

"""The Triton source. Every index that is multiplied by a stride has 64 bits."""

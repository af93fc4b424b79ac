"""The experiments of the paper, and the precise product that judges them."""

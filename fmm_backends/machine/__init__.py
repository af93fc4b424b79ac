"""The machine and the process: processor, cores, memory, signals, and the rates that price them."""

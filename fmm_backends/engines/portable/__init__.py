"""Any tree on any array API library: the reference for the others, and the way to any device."""

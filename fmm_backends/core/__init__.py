"""Rules, trees, bounds, scaling, policies and plans, with no knowledge of any framework."""

"""Where a policy is in force: scopes, their workers, and the installing of hooks."""

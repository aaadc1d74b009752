"""A trial: its rows, its protocol, and how a table becomes one."""

"""The tables. Any module here with `run(quick: bool) -> None` is found by its name."""

"""The tests. As a regular package, it is found before any `tests` that a dependency installs."""

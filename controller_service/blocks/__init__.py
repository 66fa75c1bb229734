"""Function blocks: each is a record of settings, a record of state and a pure step."""

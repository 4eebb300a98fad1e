"""The `lmpc` command: parse, call the library, print. Commands import the library on use."""

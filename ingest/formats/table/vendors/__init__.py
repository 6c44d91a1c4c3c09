"""What we know of particular vendors' files. It is all data, in TOML.

- `recognition` has what needs no flag, from recognised.toml.
- `presets` reads the saved sets of read options that --vendor names: those in `saved`, or a user's file.
- `applying` turns a preset into read options, with those of the layout that a file has.
- `advice` names the flag where a file needed it, from telltales.toml.
"""

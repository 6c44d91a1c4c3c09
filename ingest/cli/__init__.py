"""The `ticklake` command: parse flags, call the library, and show the answer.

`main` lists the commands, which are in `commands/` and `shell/`. `flags` has the flags that they share,
`config` reads a job file, and `show` prints. A command imports the library only when it runs, so that
`--help` is quick.
"""

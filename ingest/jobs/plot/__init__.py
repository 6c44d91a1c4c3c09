"""Charts of what a lake holds.

`job` checks a request and saves its chart. `candles` and `books` choose what to show, with the help of
`widths`, and fetch it through `queries`. `drawing`, `heat` and `timeline` draw it, and alone need matplotlib.
"""
